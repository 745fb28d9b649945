"""Confidence intervals for all parameters."""

import numpy as np
from scipy import stats

from .._typing import Array
from .model import Model
from .profile import profile_intervals
from .robust import covariance_of_type


def normal_interval(center: Array, error: Array, level: float) -> Array:
    half = stats.norm.isf((1 - level) / 2) * error
    return np.column_stack([center - half, center + half])


def confidence_intervals(
    model: Model, level: float, method: str, verbose: int = 0, cov_type: str = "model"
) -> Array:
    errors = np.sqrt(covariance_of_type(model, cov_type).diagonal())
    intervals = normal_interval(model.parameters().as_array(), errors, level)
    if method == "profile":
        intervals[model.rho_at :] = profile_intervals(model, level, verbose).intervals
    return intervals
