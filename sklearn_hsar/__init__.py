"""Hierarchical spatial autoregressive regression with measurement error and missing responses."""

from . import datasets, exceptions, metrics, model_selection, outputs, plotting, simulation, weights
from ._estimators import HSACRegressor, HSAMRegressor, HSEMRegressor
from ._inference.impacts import Impacts
from ._inference.summary import Summary
from ._selection import SelectionRegressor
from ._stacking import StackedSummary, StackedTrendRegressor
from ._tables.reading import read_columns
from .model_selection._comparison import compare_models
from .model_selection._log_target import LogTargetRegressor

__version__ = "0.4.0"
__all__ = [
    "HSACRegressor",
    "HSAMRegressor",
    "HSEMRegressor",
    "Impacts",
    "LogTargetRegressor",
    "SelectionRegressor",
    "StackedSummary",
    "StackedTrendRegressor",
    "Summary",
    "compare_models",
    "datasets",
    "exceptions",
    "metrics",
    "model_selection",
    "outputs",
    "plotting",
    "read_columns",
    "simulation",
    "weights",
]
