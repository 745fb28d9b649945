"""Residuals and columns times the inverse square root of V.

Under the model such residuals are independent with equal variances, whatever is missing. And the
symmetric root keeps each near its own observation, so it shows that one's variance.
"""

import numpy as np

from .._typing import Array
from .model import Model

# V^(-1/2) is the integral of 2 / pi inv(V + t^2) over t. In log t, these steps are right to 0.1%.
_STEP = 1.2
_ROOTS = np.exp(np.arange(-7, 12, _STEP))


def whitened(model: Model, columns: Array) -> Array:
    """Columns are scaled and ordered as the solver's observations. V + t^2 only has more noise."""
    params, covariance = model.estimate.params, model.likelihood.covariance
    if not (params.signal or any(params.terms)):
        return columns
    total = np.zeros(columns.shape)
    for t in _ROOTS:
        noisier, scale = params._replace(noise=params.noise + t**2).scaled(1.0, 1.0)
        part = covariance.solve(noisier, columns)[0] * (t / scale)
        total += part
        # Past V's largest eigenvalue, the rest is a geometric series.
        if np.abs(part * t - columns).max() <= 0.02 * np.abs(columns).max():
            total += part / np.expm1(_STEP)
            break
    return total * (2 / np.pi * _STEP)


def white_regression(model: Model) -> tuple[Array, Array, Array]:
    """The design, its derivative by rho times the coefficients, and the residuals."""

    def found() -> tuple[Array, Array, Array]:
        likelihood, estimate = model.likelihood, model.estimate
        has_row, values = estimated_rows(model), model.parameters().as_array()[: model.rho_at]

        def mean(rho: float) -> Array:
            beta = np.linalg.solve(model.to_original(rho)[has_row], values[has_row])
            return likelihood.design(rho) @ beta

        rho, step = (
            estimate.rho,
            1e-4 * min(estimate.rho_max - estimate.rho, estimate.rho - estimate.rho_min),
        )
        by_rho = (mean(rho + step) - mean(rho - step)) / (2 * step)
        observations, incidence = model.problem.observations, likelihood.incidence
        residuals = incidence.scale(observations.y[incidence.order]) - mean(rho)
        columns = np.column_stack([likelihood.design(rho), by_rho, residuals])
        sizes = np.abs(columns).max(axis=0).clip(1e-300)
        columns = whitened(model, columns / sizes) * sizes
        design = columns[:, :-2]
        return design, columns[:, -2], columns[:, -1] / np.sqrt(kept_shares(design))

    return model.remember("white regression", found)


def kept_shares(design: Array) -> Array:
    """One less the leverages: the share of each error's variance that its residual keeps."""
    return np.maximum(1 - np.square(np.linalg.qr(design)[0]).sum(axis=1), 1e-6)


def estimated_rows(model: Model) -> Array:
    """Which of the intercept and the coefficients are estimated."""
    return np.r_[model.problem.intercept, ~model.basis.redundant]
