"""A nonlinear trend under a spatial model."""

from .regressor import StackedTrendRegressor
from .summary import StackedSummary

__all__ = ["StackedSummary", "StackedTrendRegressor"]
