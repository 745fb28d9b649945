"""The distribution of responses given the observed ones, at the fitted rho and variances."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from .._linalg.patterns import invert_order
from .._typing import Array, Sparse
from . import effects as terms
from .model import Model

# Up to this many new locations, solves are cheaper than another selected inversion.
_FEW_LOCATIONS = 300
# Numbers in one block of draws over all units.
_BLOCK = 4_000_000


@dataclasses.dataclass
class Query:
    """The rows to predict. Each is a fitted unit, or -1 - k for new location k."""

    units: Array
    changed_X: Array | None  # All units' covariates, when they are not the fitted ones.
    new_X: Array
    new_weights: Sparse
    offsets: Array | None = None  # Of the rows' covariates from those of their units.
    # For each further term, the rows' levels. New level k is -1 - k.
    levels: list[Array] = dataclasses.field(default_factory=list)
    # What the new locations' shocks take from the field, through the errors' own lag.
    through_errors: Sparse | None = None

    def carried(self, rho: float) -> Sparse:
        """A new location's field is this times the fitted units', plus white noise."""
        own = rho * self.new_weights
        return own if self.through_errors is None else own + self.through_errors

    def gather(self, fitted: Array, new: Array) -> Array:
        rows, is_new = fitted[np.maximum(self.units, 0)], self.units < 0
        rows[is_new] = new[-1 - self.units[is_new]]
        return rows


def parts(model: Model, query: Query) -> dict[str, Array]:
    """The trend, the field and each further term of each row, which add up to its mean."""
    estimate, workspace = model.estimate, model.workspace
    trend = estimate.trend
    if query.changed_X is not None:
        with workspace.in_use():
            trend = workspace.trend(estimate.rho, query.changed_X, estimate.beta)
    return {
        "trend": _trend_at(model, query, trend, estimate.beta),
        "field": field_at(query, estimate.rho, estimate.field),
        **dict(zip(term_parts(model), _at_rows(query, terms.means(model)), strict=True)),
    }


def term_parts(model: Model) -> list[str]:
    return [f"term {k}" for k in range(len(model.terms))]


def _at_rows(query: Query, effects: list[Array]) -> list[Array]:
    return [terms.at_levels(own, levels) for own, levels in zip(effects, query.levels, strict=True)]


def _trend_at(model: Model, query: Query, trend: Array, beta: Array) -> Array:
    """From the trend of all units. In H-SAM, new locations take some from their neighbours."""
    weights, workspace, basis = query.new_weights, model.workspace, model.basis
    new = np.zeros((0, *beta.shape[1:]))
    if weights.shape[0]:
        X = model.problem.X if query.changed_X is None else query.changed_X
        rho, is_local = model.estimate.rho, model.problem.local_column is not None
        spilling = (
            trend - workspace.local_effects(X, beta) if is_local or workspace.level.any() else trend
        )
        new = basis.apply(query.new_X) @ beta + rho * sum(
            workspace.mean.feedback(weights, spilling)
        )
        # A new island looks to an average neighbour, even if no fitted unit had to.
        if (lacking := workspace.average - workspace.level).any():
            new[np.diff(weights.indptr) == 0] += rho / (1 - rho) * lacking @ beta
    rows = query.gather(trend, new)
    if query.offsets is not None:
        rows += basis.apply_to_changes(query.offsets) @ beta
    return rows


def field_at(query: Query, rho: float, field: Array) -> Array:
    """From the field of all units. New locations read theirs from their neighbours."""
    has_new = query.new_weights.shape[0] > 0
    return query.gather(field, query.carried(rho) @ field if has_new else field[:0])


def trend_variance(model: Model) -> Array:
    """Of the fitted trend, at each observation's unit."""
    with model.workspace.in_use():
        trend = model.workspace.trend(model.estimate.rho, model.problem.X, model.beta_root())
    return np.square(trend[model.problem.observations.units]).sum(axis=1)


def _coefficient_effects(model: Model, query: Query) -> Array:
    """R, such that R R' is the covariance that uncertain coefficients add to the predictions."""
    estimate, workspace, root = model.estimate, model.workspace, model.beta_root()

    def fitted_parts() -> list[Array]:
        trend, observations = (
            workspace.trend(estimate.rho, model.problem.X, root),
            model.problem.observations,
        )
        seen = trend[observations.units]
        if observations.offsets is not None:
            seen += model.basis.apply_to_changes(observations.offsets) @ root
        return [np.ascontiguousarray(trend), *workspace.smooth_all(estimate.params, -seen)]

    trend, field, *of_terms = model.remember("coefficient effects", fitted_parts)
    return sum(_at_rows(query, of_terms), effects_at(model, query, root, trend, field))


def effects_at(model: Model, query: Query, changes: Array, trend: Array, field: Array) -> Array:
    """What columns of changes in beta do to the rows, given what they do to all fitted units."""
    rho, workspace = model.estimate.rho, model.workspace
    if query.changed_X is not None:
        with workspace.in_use():
            trend = workspace.trend(rho, query.changed_X, changes)
    return _trend_at(model, query, trend, changes) + field_at(query, rho, field)


def latent_variance(model: Model, query: Query) -> Array:
    """Of each row without its measurement error: from the field and from the coefficients."""
    with model.workspace.in_use():
        effects = _coefficient_effects(model, query)
        return field_variance(model, query) + np.einsum("ij,ij->i", effects, effects)


def field_variance(model: Model, query: Query) -> Array:
    """With any further terms."""
    estimate = model.estimate
    with model.workspace.in_use():
        if model.terms or model.problem.dependences:
            carried = query.carried(estimate.rho)
            return terms.variance_of_rows(model, query.units, carried, query.levels)
        fitted, new = np.zeros(estimate.field.size), np.zeros(len(query.new_X))
        if estimate.signal and new.size:
            new = _new_field_variance(model, query.new_weights)
        if estimate.signal and query.units.max() >= 0:
            fitted = model.remember("field variance", lambda: _fitted_field_variance(model))
    return estimate.sigma2 * estimate.signal * query.gather(fitted, new)


def error_scale(model: Model, weights: Array) -> Array:
    """Of the measurement error of new observations with these weights."""
    return np.sqrt(model.sigma2_eps / weights)


def error_variance(model: Model, weights: Array) -> Array:
    """Of the same errors."""
    return model.noise.variance(model.sigma2_eps / weights)


def _fitted_field_variance(model: Model) -> Array:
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
    covariance = workspace.new_covariance(
        sparse.csr_array(extended), model.problem.observations.units
    )
    return covariance.conditional_variance(params)[invert_order(covariance.units)[n:]]


def draw(
    model: Model, query: Query, weights: Array, n_samples: int, rng: np.random.Generator
) -> Array:
    """Joint draws of new observations, less their means."""
    scale = error_scale(model, weights)[:, None]
    draws, start = np.empty((query.units.size, n_samples)), 0
    for latent in latent_draws(model, query, n_samples, rng):
        errors = model.noise.draw(rng, latent.shape)
        draws[:, start : start + latent.shape[1]] = latent + scale * errors
        start += latent.shape[1]
    return draws


def latent_draws(
    model: Model, query: Query, n_samples: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Blocks of draws of the rows' latent values less their means."""
    with model.workspace.in_use():
        effects = _coefficient_effects(model, query)
    for field in field_draws(model, query, n_samples, rng):
        yield field + effects @ rng.standard_normal((effects.shape[1], field.shape[1]))


def field_draws(
    model: Model, query: Query, n_samples: int, rng: np.random.Generator
) -> Iterator[Array]:
    """The same for the field and any further terms, by conditioning by kriging.

    If u and y are drawn from the prior, u - E[u | y] has the conditional covariance.
    """
    estimate, workspace, observations = model.estimate, model.workspace, model.problem.observations
    n, signal = estimate.field.size, np.sqrt(estimate.sigma2 * estimate.signal)
    weights = observations.weights_or_ones
    # Random numbers go by the order of W, so that every solver gives the same draws.
    slots = np.arange(weights.size) if observations.has_repeats else observations.units
    scales = np.sqrt(estimate.sigma2 * np.array(estimate.terms))
    step = max(_BLOCK // max(n, query.units.size), 1)
    for start in range(0, n_samples, step):
        k = min(step, n_samples - start)
        with workspace.in_use():
            field = workspace.field_from(estimate.params, signal * rng.standard_normal((n, k)))
            errors = rng.standard_normal((max(n, slots.size), k))[slots]
            seen = field[observations.units] + error_scale(model, weights)[:, None] * errors
            priors = [term.correlate(rng.standard_normal((term.size, k))) for term in model.terms]
            for scale, term, prior in zip(scales, model.terms, priors, strict=True):
                seen += scale * prior[term.levels]
            smoothed, *of_terms = workspace.smooth_all(estimate.params, seen)
        field -= smoothed
        new = query.carried(estimate.rho) @ field
        new += signal * rng.standard_normal(new.shape)
        rows = query.gather(field, new)
        for scale, prior, known, levels in zip(scales, priors, of_terms, query.levels, strict=True):
            unseen = scale * rng.standard_normal((max(-levels.min(), 0), k))
            rows += np.vstack([scale * prior - known, unseen[::-1]])[levels]
        yield rows
