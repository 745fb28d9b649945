"""Responses that are missing not at random."""

from .regressor import SelectionRegressor

__all__ = ["SelectionRegressor"]
