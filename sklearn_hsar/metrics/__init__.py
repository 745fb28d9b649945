"""Scores for responses with gaps, and ratio studies."""

from ._ratios import ratio_study
from ._scorers import observed_scorer

__all__ = ["observed_scorer", "ratio_study"]
