"""Finding the gross errors, which no stage should learn from."""

import numpy as np

from .._inference import gross
from .._linalg.backends import resolve_backend
from .._model.observations import Observations
from .._noise.student import OUTLIER, Student
from .._typing import Array
from .kriging import Independent
from .residual_field import residual_problem, trend_without_field
from .ridge import Ridge
from .sales import Sales
from .stage import Training


def _trust(sizes: Array) -> Array:
    """From errors in scales: 1 for an ordinary one, falling to 0 for a gross one."""
    return np.clip((gross.GROSS - sizes) / (gross.GROSS - OUTLIER), 0, 1)


def _weights(prior: Array, trust: Array) -> Array:
    """A trace of weight keeps a distrusted sale in the fit, so that it is judged again."""
    return np.maximum(prior * trust, 1e-8 * prior.mean())


def robust_trust(training: Training, noise: Student) -> Array:
    """By a first spatial model with heavy tails. Sales with no place are judged without a field."""
    sales, spatial = training.sales, training.spatial
    usable, prior = sales.is_usable, sales.weights
    trust, is_nominal = _without_field(sales, noise.df)
    trend = trend_without_field(sales.own_design, sales.y, _weights(prior, trust), training.folds)
    usable &= ~is_nominal
    residuals = Observations.of_rows(sales.nodes, sales.y - trend, prior * usable)
    problem = residual_problem(residuals, training.W, spatial)
    model = noise.fit(problem, resolve_backend(spatial.backend))
    assert isinstance(model.noise, Student)
    trust[model.problem.observations.rows] = _trust(model.noise.error_sizes())
    trust[model.noise.nominal_rows] = 0.0
    return trust * sales.trust


def _without_field(sales: Sales, df: float) -> tuple[Array, Array]:
    """The trust after a few rounds of ridge regression, and the sales at a nominal price."""
    design, y, prior = sales.own_design.without_factors(), sales.y, sales.weights
    columns, errors = _few_columns(design.dense), y
    is_nominal = gross.screen(columns, y, sales.given, df)[1]
    for _ in range(4):
        center, scale = gross.center_and_scale(errors[~is_nominal])
        trust = _trust(np.abs(errors - center) / scale) * ~is_nominal
        # Distrusted as a whole, such a class could never earn a coefficient.
        trust[gross.are_a_real_class(columns, y, trust < 1)] = 1.0
        weights = _weights(prior, trust)
        ridge = Ridge(design, y, Independent(weights), weights)
        errors = ridge.leave_one_out_errors * np.sqrt(sales.given)
    return trust, is_nominal


def _few_columns(dense: Array) -> Array:
    """An intercept and the main axes of the design, as many as least squares can bear."""
    centered = dense - dense.mean(axis=0)
    axes = np.linalg.eigh(centered.T @ centered)[1][:, ::-1][:, : len(dense) // 10]
    return np.column_stack([np.ones(len(dense)), centered @ axes])
