"""An H-SEM for what a trend leaves of the sales."""

import numpy as np

from .._estimators import HSARRegressor, held_rho
from .._inference.model import Model
from .._linalg.backends import resolve_backend
from .._model.observations import Observations
from .._model.problem import Problem
from .._noise.gaussian import Gaussian
from .._noise.known import Known
from .._typing import Array, Sparse
from .folds import Folds
from .kriging import Independent
from .ridge import Ridge
from .stage import Training
from .terms import Design

# rho and the variances need only be roughly right.
ROUGH_TOL = 1e-4


def residual_problem(residuals: Observations, W: Sparse, spatial: HSARRegressor) -> Problem:
    """The trend is taken off, and is no covariate: its slope could read the prices back."""
    return Problem(
        "sem",
        W,
        np.zeros((W.shape[0], 1)),
        residuals,
        intercept=True,
        measurement_error=True,
        solver=spatial.solver,
        tol=ROUGH_TOL,
        max_iter=spatial.max_iter,
        held=held_rho(spatial),
    )


def fit_gaussian(problem: Problem, spatial: HSARRegressor, warm: Model | None = None) -> Model:
    """Gross errors are out of the problem already, so it needs no heavy tails."""
    noise = Known.asked_by(spatial) or Gaussian()
    return noise.fit(problem, resolve_backend(spatial.backend), warm=warm)


def field_under(trend: Array, training: Training, warm: Model | None) -> Model:
    """rho and the variances from what this trend leaves of the sales."""
    residuals = training.sales.observations(training.sales.y - trend)
    problem = residual_problem(residuals, training.W, training.spatial)
    return fit_gaussian(problem, training.spatial, warm)


def trend_without_field(design: Design, y: Array, weights: Array, folds: Folds) -> Array:
    """Out of fold, with no factors: those such as streets would take the field's place."""
    errors = Independent(weights)
    ridge = Ridge(design.without_factors(), y, errors, weights)
    return folds.held_out(ridge.fit(errors.among(train)).trend[~train] for train in folds.trains)
