"""A nonlinear trend under a spatial model."""

from .regressor import StackedTrendRegressor

__all__ = ["StackedTrendRegressor"]
