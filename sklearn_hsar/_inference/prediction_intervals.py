"""Prediction intervals. Unlike standard deviations, they treat the variances as estimates."""

from functools import partial

import numpy as np
from scipy import stats

from .._model.likelihood import Point
from .._typing import Array
from . import predictions
from .model import Model

# Below this standard error of a ratio's logarithm, averaging over it moves an interval by under 1%.
_WELL_KNOWN = 0.2
# A ratio's density is found at so many points, within so many standard errors and such a distance.
_POINTS, _REACH, _FURTHEST = 15, 4.0, 5.0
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
    # At an unobserved unit, a new observation needs only the sum of the field's and the noise's
    # variances. All other rows need their split.
    is_observed = query.gather(model.workspace.is_observed, np.zeros(len(query.new_X), dtype=bool))
    needs_split = is_observed | np.isinf(weights) | (model.problem.held.sigma2_eps is not None)
    at_maximum = std**2 - added
    for axis in range(1 if needs_split.any() else 2, model.transform.n_variances):
        if fits := model.remember(("other fits", axis), partial(_other_fits, model, axis)):
            squares = np.mean([_squared_error(fit, query, mean, weights) for fit in fits], axis=0)
            latent = latent + np.maximum(squares - at_maximum, 0) * (needs_split | (axis > 1))
    half = model.noise.half_widths(latent, model.sigma2_eps / weights, level)
    half = half * widening(model, level)
    return {"mean": mean, "std": std, "lower": mean - half, "upper": mean + half}


def _squared_error(fit: Model, query: predictions.Query, mean: Array, weights: Array) -> Array:
    """What this fit expects of ``mean`` as a prediction of new observations."""
    bias = sum(predictions.parts(fit, query).values()) - mean
    noise = predictions.error_variance(fit, weights)
    return predictions.latent_variance(fit, query) + np.square(bias) + noise


def _other_fits(model: Model, axis: int) -> list[Model]:
    """At three quantiles of the restricted likelihood, along its ridge in a ratio of variances."""
    estimate, transform = model.estimate, model.transform
    is_rough = model.noise.is_approximate or not estimate.converged
    if not transform.free[axis] or estimate.exact or is_rough:
        return []
    information, ridge, at_top = (
        estimate.information,
        np.eye(estimate.x.size)[axis],
        estimate.x[axis],
    )
    ridge[0] = -information[0, axis] / (information[0, 0] + 1) * transform.free[0]
    error = max(information[axis] @ ridge, 1e-12) ** -0.5
    if error * (transform.span(estimate.x[0]) if axis == 1 else 1.0) < _WELL_KNOWN:
        return []
    reach = min(_REACH * error, _FURTHEST)
    ends = np.clip([at_top - reach, at_top + reach], 0, transform.upper[axis])
    edges = np.linspace(ends[0], ends[1], _POINTS + 1)

    def at(v: float) -> Point:
        return model.likelihood.at(transform.clip(estimate.x + (v - at_top) * ridge))

    values = np.array([_restricted(model, at(v)) for v in (edges[1:] + edges[:-1]) / 2])
    mass = np.r_[0, np.cumsum(np.exp(values - values.max()))]
    return [model.moved_to(at(v)) for v in np.interp(_QUANTILES * mass[-1], mass, edges)]


def _restricted(model: Model, point: Point) -> float:
    """The log-likelihood with the coefficients integrated out."""
    if model.problem.restricted or not np.isfinite(point.value):
        return point.value
    return float(point.value - np.linalg.slogdet(point.gram / point.sigma2)[1] / 2)
