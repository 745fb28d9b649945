"""Prediction intervals. Unlike standard deviations, they treat the variances as estimates."""

import numpy as np
from scipy import stats

from .._model.likelihood import Point
from .._typing import Array
from . import predictions
from .model import Model

# Below this standard error of log theta, averaging over it moves an interval by under 1%.
_WELL_KNOWN = 0.2
# The split's density is found at so many points, within so many standard errors.
_POINTS, _REACH = 15, 4.0
_QUANTILES = np.array([1, 3, 5]) / 6


def widening(model: Model, level: float) -> float:
    """The factor that makes a normal interval that of least squares: t on n - p, and no bias."""
    n, tail = model.n_observed, (1 - level) / 2
    degrees = max(n - model.basis.rank, 1)
    unbiased = 1.0 if model.problem.restricted else n / degrees
    return float(stats.t.isf(tail, degrees) / stats.norm.isf(tail) * unbiased**0.5)


def describe(
    model: Model,
    query: predictions.Query,
    mean: Array,
    weights: Array,
    level: float | None,
    added: Array | float = 0.0,
) -> dict[str, Array]:
    """The mean and standard deviation of new observations, and their interval at that level.

    ``added`` is a further variance of the true values.
    """
    latent = predictions.latent_variance(model, query) + added
    std = np.sqrt(latent + predictions.error_variance(model, weights))
    if level is None:
        return {"mean": mean, "std": std}
    # A new observation needs only the sum of two estimated variances. The rest need their split.
    needs_split = np.isinf(weights) | (model.problem.held.sigma2_eps is not None)
    if needs_split.any() and (fits := model.remember("splits", lambda: _other_splits(model))):
        squares = np.mean([_squared_error(fit, query, mean) for fit in fits], axis=0)
        latent = np.where(needs_split, squares + added, latent)
    half = model.noise.half_widths(latent, model.sigma2_eps / weights, level)
    half = half * widening(model, level)
    return {"mean": mean, "std": std, "lower": mean - half, "upper": mean + half}


def _squared_error(fit: Model, query: predictions.Query, mean: Array) -> Array:
    """What this fit expects of ``mean`` as a prediction of the true values."""
    bias = sum(predictions.parts(fit, query).values()) - mean
    return predictions.latent_variance(fit, query) + np.square(bias)


def _other_splits(model: Model) -> list[Model]:
    """At three quantiles of the restricted likelihood, along its ridge in the second coordinate."""
    estimate, transform = model.estimate, model.transform
    if not transform.free[1] or estimate.exact or model.noise.is_approximate:
        return []
    (aa, av), (_, vv) = estimate.information[:2, :2]
    ridge = np.eye(estimate.x.size)[1]
    ridge[0] = -av / (aa + 1) * transform.free[0]
    error = max(vv + av * ridge[0], 1e-12) ** -0.5
    if error * transform.span(estimate.x[0]) < _WELL_KNOWN:
        return []
    ends = np.clip(estimate.x[1] + _REACH * error * np.array([-1, 1]), 0, transform.upper[1])
    edges = np.linspace(ends[0], ends[1], _POINTS + 1)

    def at(v: float) -> Point:
        return model.likelihood.at(transform.clip(estimate.x + (v - estimate.x[1]) * ridge))

    values = np.array([_restricted(model, at(v)) for v in (edges[1:] + edges[:-1]) / 2])
    mass = np.r_[0, np.cumsum(np.exp(values - values.max()))]
    return [model.moved_to(at(v)) for v in np.interp(_QUANTILES * mass[-1], mass, edges)]


def _restricted(model: Model, point: Point) -> float:
    """The log-likelihood with the coefficients integrated out."""
    if model.problem.restricted or not np.isfinite(point.value):
        return point.value
    return float(point.value - np.linalg.slogdet(point.gram / point.sigma2)[1] / 2)
