"""The distribution of responses given the observed ones, at the fitted rho and variances."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._linalg.patterns import invert_order
from .._typing import Array, Sparse
from .model import Model

# Up to this many new locations, solves are cheaper than another selected inversion.
_FEW_LOCATIONS = 300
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
    rows, weights, workspace = (
        trend[query.units] + field[query.units],
        query.new_weights,
        model.workspace,
    )
    if weights.shape[0]:
        borrowed = weights @ field
        if workspace.mean.spills_over:
            borrowed += weights @ (trend - workspace.local_effects(model.problem.X, beta))
        rows[query.units < 0] = (
            model.basis.apply(query.new_X) @ beta + model.estimate.rho * borrowed
        )
    return rows


def _coefficient_effects(model: Model, query: Query) -> Array:
    """G, such that G G' is the covariance that uncertain coefficients add to the predictions."""
    estimate, workspace, root = model.estimate, model.workspace, model.beta_root()

    def fitted_parts() -> tuple[Array, Array]:
        trend = workspace.trend(estimate.rho, model.problem.X, root)
        return trend, np.ascontiguousarray(-workspace.smooth(estimate.params, trend))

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
    covariance, params = model.workspace.covariance, model.estimate.params
    m, n = weights.shape
    position = model.remember("position", lambda: invert_order(covariance.units))
    own = sparse.csr_array((weights.data, position[weights.indices], weights.indptr), (m, n))
    is_sparse, n_pairs = model.problem.solver != "direct", np.sum(np.diff(own.indptr) ** 2.0)
    if is_sparse and (m > 4 * _FEW_LOCATIONS or n_pairs > _BLOCK):
        return _on_a_larger_graph(model, weights)
    variance = covariance.known_variance_of_sums(params, own)
    rest, step = np.flatnonzero(np.isnan(variance)), max(_BLOCK // n, 1)
    if is_sparse and rest.size > _FEW_LOCATIONS:
        return _on_a_larger_graph(model, weights)
    for start in range(0, rest.size, step):
        rows = rest[start : start + step]
        variance[rows] = covariance.variance_of_sums(params, own[rows])
    return 1 + params.rho**2 * variance


def _on_a_larger_graph(model: Model, weights: Sparse) -> Array:
    workspace, params = model.workspace, model.estimate.params
    m, n = weights.shape
    # As unobserved units of a larger graph, which nobody looks to.
    extended = sparse.hstack(
        [sparse.vstack([model.problem.W, weights]), sparse.csr_array((n + m, m))], format="csr"
    )
    is_observed = np.append(workspace.is_observed, np.zeros(m, dtype=bool))
    covariance = workspace.new_covariance(sparse.csr_array(extended), is_observed)
    return covariance.conditional_variance(params)[invert_order(covariance.units)[n:]]


def draw(model: Model, query: Query, n_samples: int, rng: np.random.Generator) -> Array:
    """Joint draws of new observations: conditioning by kriging."""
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
