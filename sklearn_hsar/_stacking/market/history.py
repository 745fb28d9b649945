"""Widening the index's forecasts, as far as forecasts from the sales' own past fell short."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ..._tables.days import YEAR
from ..._typing import Array
from .index import PriceIndex
from .prior import Movement

# Each trial forecasts the mean of the index between so many years ahead.
_HORIZON = 0.5, 1.1
_LEVEL, _NORMAL_END = 0.95, 1.96


def surprise(
    index: PriceIndex, usual: Movement, knots: Array, means: Array, variances: Array
) -> Movement:
    """What to add after the last sale. ``means`` are those of the sales around each knot.

    A calm past does not rule out a turn, so the future is at least as rough as a usual market.
    And booms end: the slope may change by as much as it was in the last year.
    """
    prior, pace = index.prior, float(np.ptp(index(index.knots[-1] - np.array([0, 365]))))
    errors = _past_errors(prior, knots, means, variances)
    times = max(np.quantile(np.abs(errors), _LEVEL) / _NORMAL_END, 1) if errors.size else 1.0

    def added(own: float, least: float) -> float:
        return float(np.sqrt(max(own * times, least) ** 2 - own**2))

    slope, walk = added(prior.slope, usual.slope), added(prior.walk, usual.walk)
    return replace(prior, drift=pace, slope=slope, walk=walk, season=0.0, noise=0.0)


def _past_errors(prior: Movement, knots: Array, means: Array, variances: Array) -> Array:
    """Standardised, of forecasts from each knot that has a year of sales on both sides."""
    noise = variances + prior.noise**2
    since_first = prior.variogram(knots[1:] - knots[0]) / 2
    covariance = prior.covariance(knots[1:], knots[1:]) + since_first + since_first[:, None]
    covariance += np.diag(noise[1:] + 1e-12 * since_first.sum()) + noise[0]
    years, errors = (knots[1:] - knots[0]) / YEAR, []
    if not (origins := np.flatnonzero((years >= 1) & (years + 1 <= years.max(initial=0)))).size:
        return np.zeros(0)
    # In order of time, the Cholesky factor gives what each knot adds to those before it.
    root = np.linalg.cholesky(covariance)
    news = linalg.solve_triangular(root, means[1:] - means[0], lower=True)
    for origin in origins:
        ahead = years - years[origin]
        weights = ((ahead >= _HORIZON[0]) & (ahead <= _HORIZON[1])) / noise[1:]
        if weights.any():
            unknown = (weights @ root)[origin + 1 :]
            errors.append(unknown @ news[origin + 1 :] / np.linalg.norm(unknown))
    return np.array(errors)
