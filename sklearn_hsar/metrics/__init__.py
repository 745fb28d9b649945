"""Scores for responses with gaps."""

from ._scorers import observed_scorer

__all__ = ["observed_scorer"]
