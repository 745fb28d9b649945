"""The distribution of responses given the observed ones, at the fitted rho and variances."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._linalg.patterns import invert_order
from .._typing import Array, Sparse
from .model import Model

# Up to this many new locations, solves are cheaper than another selected inversion.
_FEW_LOCATIONS = 16
# Numbers in one block of draws over all units.
_BLOCK = 4_000_000


@dataclass
class Query:
    """The rows to predict: each is a fitted unit, or -1 for the next new location."""

    units: Array
    changed_X: Array | None  # All units' covariates, when they are not the fitted ones.
    new_X: Array
    new_weights: Sparse

    def gather(self, fitted: Array, new: Array) -> Array:
        rows = fitted[self.units]
        rows[self.units < 0] = new
        return rows


def mean(model: Model, query: Query) -> Array:
    estimate, workspace = model.estimate, model.workspace
    trend = estimate.trend
    if query.changed_X is not None:
        with workspace.in_use():
            trend = workspace.trend(estimate.rho, query.changed_X, estimate.beta)
    return _combine(model, query, trend, estimate.field, estimate.beta)


def _combine(model: Model, query: Query, trend: Array, field: Array, beta: Array) -> Array:
    """Trend plus field on the query's rows. New locations read both from their neighbours."""
    weights, workspace = query.new_weights, model.workspace
    spilling = trend - workspace.local_effects(model.problem.X, beta)
    borrowed = weights @ field + workspace.mean.feedback(weights, spilling)
    new = model.basis.apply(query.new_X) @ beta + model.estimate.rho * borrowed
    return query.gather(trend + field, new)


def _coefficient_effects(model: Model, query: Query) -> Array:
    """G, such that G G' is the covariance that uncertain coefficients add to the predictions."""
    estimate, workspace, root = model.estimate, model.workspace, model.beta_root()

    def fitted_parts() -> tuple[Array, Array]:
        trend = workspace.trend(estimate.rho, model.problem.X, root)
        return trend, -workspace.smooth(estimate.params, trend)

    trend, field = model.remember("coefficient effects", fitted_parts)
    if query.changed_X is not None:
        trend = workspace.trend(estimate.rho, query.changed_X, root)
    return _combine(model, query, trend, field, root)


def std(model: Model, query: Query) -> Array:
    """Of a new observation: the field, the coefficients and the measurement error."""
    estimate = model.estimate
    with model.workspace.in_use():
        effects = _coefficient_effects(model, query)
        fitted, new = np.zeros(estimate.field.size), np.zeros(len(query.new_X))
        if estimate.signal and new.size:
            new = _new_field_variance(model, query.new_weights)
        if estimate.signal and new.size < query.units.size:
            fitted = model.remember("field variance", lambda: _field_variance(model))
    share = estimate.signal * query.gather(fitted, new) + estimate.noise
    return np.sqrt(estimate.sigma2 * share + np.einsum("ij,ij->i", effects, effects))


def _field_variance(model: Model) -> Array:
    covariance = model.workspace.covariance
    return covariance.conditional_variance(model.estimate.params)[invert_order(covariance.units)]


def _new_field_variance(model: Model, weights: Sparse) -> Array:
    workspace, params = model.workspace, model.estimate.params
    m, n = weights.shape
    if m <= _FEW_LOCATIONS or model.problem.solver == "direct":
        step = max(_BLOCK // (4 * n), 1)
        blocks = [_lag_variance(model, weights[i : i + step]) for i in range(0, m, step)]
        return 1 + params.rho**2 * np.concatenate(blocks)
    # As unobserved units of a larger graph, which nobody looks to.
    extended = sparse.hstack(
        [sparse.vstack([model.problem.W, weights]), sparse.csr_array((n + m, m))], format="csr"
    )
    is_observed = np.append(workspace.is_observed, np.zeros(m, dtype=bool))
    covariance = workspace.new_covariance(sparse.csr_array(extended), is_observed)
    return covariance.conditional_variance(params)[invert_order(covariance.units)[n:]]


def _lag_variance(model: Model, weights: Sparse) -> Array:
    """The conditional variance of the field's weighted sums, over sigma2_e."""
    covariance, params = model.workspace.covariance, model.estimate.params
    root = covariance.solve_filter(
        params.rho, weights.toarray().T[covariance.units], transposed=True
    )
    cross = covariance.take(covariance.solve_filter(params.rho, root))
    explained = params.signal * (cross * covariance.solve(params, cross)[0]).sum(axis=0)
    return np.maximum((root**2).sum(axis=0) - explained, 0)


def draw(model: Model, query: Query, n_samples: int, rng: np.random.Generator) -> Array:
    """Joint draws of new observations: a draw from the prior, less what kriging finds of it."""
    estimate, workspace = model.estimate, model.workspace
    n, m = estimate.field.size, query.units.size
    noise, signal = np.sqrt(estimate.sigma2 * np.array([estimate.noise, estimate.signal]))
    draws = np.empty((m, n_samples))
    with workspace.in_use():
        covariance, effects = workspace.covariance, _coefficient_effects(model, query)
        position = invert_order(covariance.units)
        step = max(_BLOCK // max(n, m), 1)
        for start in range(0, n_samples, step):
            k = min(step, n_samples - start)
            # Random numbers go by the order of W, so that every solver gives the same draws.
            shocks = signal * rng.standard_normal((n, k))
            field = covariance.solve_filter(estimate.rho, shocks[covariance.units])[position]
            field -= workspace.smooth(estimate.params, field + noise * rng.standard_normal((n, k)))
            new = estimate.rho * (query.new_weights @ field)
            new += signal * rng.standard_normal(new.shape)
            draws[:, start : start + k] = (
                query.gather(field, new)
                + effects @ rng.standard_normal((effects.shape[1], k))
                + noise * rng.standard_normal((m, k))
            )
    return draws + mean(model, query)[:, None]


def leave_one_out(model: Model) -> tuple[Array, Array]:
    """Each observed response's mean and standard deviation given the others; NaN elsewhere."""

    def compute() -> tuple[Array, Array]:
        estimate, y = model.estimate, model.problem.y
        covariance = model.likelihood.covariance
        units = covariance.units[covariance.observed]
        w = covariance.solve(estimate.params, (y - estimate.trend)[units])[0]
        precision = covariance.precision_diagonal(estimate.params)
        prediction, deviation = np.full((2, y.size), np.nan)
        prediction[units] = y[units] - w / precision
        deviation[units] = np.sqrt(estimate.sigma2 / precision)
        return prediction, deviation

    return model.remember("leave one out", compute)
