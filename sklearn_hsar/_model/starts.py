"""Where local searches start. Coordinates are the transform's: stretched rho, and v."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
from scipy.ndimage import maximum_filter

from .._search.multistart import NEAR_BOUND
from .._typing import Array, Sparse
from .covariance import CovarianceParameters
from .likelihood import Likelihood, Point
from .moments import match_moments
from .objective import Objective
from .transform import Transform

# Stretched rho, and the level of log theta.
USUAL = 1.8, 2.53
# Stretched values of rho, each taken with both signs.
_FINE = np.array([0.3, 0.8, 1.4, 2.1, 3.0, 4.2, 6.0, 8.5])
COARSE = np.array([0.8, 3.0, 5.0, 8.0])
# Noise alone seldom raises a maximum this far above least squares.
CLEAR_HEIGHT = 5.5
# At a lower v, the shocks hardly show.
LEAST_FIELD = 0.3


def moran_z(likelihood: Likelihood) -> float:
    """Of the least-squares residuals."""
    W, residual = likelihood.covariance.W, likelihood.incidence.scale(likelihood.ols_residual, -1)
    padded = likelihood.incidence.unweighted().pad(residual / (np.abs(residual).max() or 1.0))
    return moran_z_of(W, padded)


def moran_z_of(W: Sparse, residuals: Array) -> float:
    """Scaled by its own terms, so that outliers cannot fake it."""
    deviation = np.sqrt(2 * residuals**2 @ (W.power(2) @ residuals**2))
    return float(residuals @ (W @ residuals) / deviation) if deviation else 0.0


def first(objective: Objective, sign: float, warm: CovarianceParameters | None) -> Point:
    """Moderate dependence, unless a large H-SEM's residuals clearly reach further."""
    likelihood, x = objective.likelihood, None
    if warm is not None:
        x = objective.transform.locate(warm)
    elif likelihood.known_noise is not None:
        x = _beyond_known_noise(objective, np.copysign(USUAL[0], sign))
    elif sign > 0 and objective.has_estimates and not likelihood.mean.spills_over:
        x = match_moments(objective)
    usual = objective.transform.at_level(np.copysign(USUAL[0], sign), USUAL[1])
    return objective.at(usual if x is None else x)


def for_terms(objective: Objective) -> Point:
    """At rho = 0, with variances from the residuals' spread between and within the levels."""
    residual, ratios = objective.likelihood.ols_residual, []
    for design in objective.likelihood.covariance.designs:
        totals = design.power(2).sum(axis=0)
        between = np.sum((design.T @ residual)[totals > 0] ** 2 / totals[totals > 0])
        count = np.count_nonzero(totals)
        within = (residual @ residual - between) / max(residual.size - count, 1)
        ratios.append(max(between / within - count, count / 4) / totals.sum() if within > 0 else 1)
    params = objective.transform.params(np.array([0.0, 0.5]))._replace(terms=tuple(ratios))
    return objective.at(objective.transform.locate(params))


def _beyond_known_noise(objective: Objective, a: float) -> Array:
    """With the variance that the noise leaves unexplained. A moderate field doubles sigma2_e."""
    likelihood, transform = objective.likelihood, objective.transform
    excess = np.mean(likelihood.ols_residual**2) / likelihood.known_noise - 1
    theta = max(excess, 0.1) * likelihood.n / likelihood.incidence.totals.sum() / 2
    rho = transform.params(np.array([a, 0.0])).rho
    return transform.locate(CovarianceParameters(rho, 1 / (1 + theta), theta / (1 + theta)))


def along_ridge(objective: Objective, top: Point, places: Array) -> Iterator[Point]:
    """Peaks, other than ``top``, of the profile over rho: a value and one Newton step in v each."""
    likelihood, transform = objective.likelihood, objective.transform
    floor, height = likelihood.null_value, max(top.value - likelihood.null_value, 0)
    # Along a ridge, the level of log theta rises by about half of the stretched rho. Near least
    # squares, a rival is at the level that so many observations can just detect.
    own, *rises = np.maximum(np.abs([top.x[0], *places]), 3) / 2
    base = transform.level(top.x) - own if height > CLEAR_HEIGHT else np.log(35 / likelihood.n**0.5)
    profile = {top.x[0]: (top.value, top.x), 0.0: (floor, top.x)}
    for a, rise in zip(places, rises, strict=True):
        for level in np.logaddexp(0, base + rise - np.array([0, 2, 4])):
            point = objective.at(transform.at_level(a, level))
            if point.value > floor - 1 or (a < 0 and height > 2):
                break
        promising = point.value > floor + height / 2 - 1
        profile[a] = _newton_step(objective, point, 1) if promising else (point.value, point.x)
    values, found = zip(*(profile[a] for a in sorted(profile)), strict=True)
    is_peak = np.array(values) > maximum_filter(values, 3) - 0.05
    for k in np.argsort(values)[::-1]:
        if is_peak[k] and found[k] is not top.x and values[k] > floor + height / 2:
            yield objective.at(found[k])


def at_zero_variances(objective: Objective, top: Point, information: Array) -> Iterator[Point]:
    """H-SAM's mean can settle rho and leave a second maximum where either variance is zero."""
    (a, v), ((aa, av), (_, vv)) = top.x[:2], information[:2, :2]
    # Only where the standard error of log theta is above 0.8.
    if aa > 0 and vv - av**2 / aa < (objective.transform.span(a) / 0.8) ** 2:
        edges = (objective.at([a - av / aa * (end - v), end]) for end in {0, 1} - {v})
        yield from (point for point in edges if point.value > top.value - 0.3)


def grid(transform: Transform, fine: bool) -> tuple[Array, Array]:
    steps = _FINE if fine else COARSE
    a = np.r_[transform.lower[0], -steps[::-1], steps, transform.upper[0]]
    count = steps.size + round(transform.widening / 1.5)
    v = np.linspace(0, transform.upper[1], count) if transform.free[1] else transform.upper[1:2]
    return a if transform.free[0] else transform.upper[:1], v


def on_grid(objective: Objective, fine: bool = True) -> list[Point]:
    a, v = grid(objective.transform, fine)
    if a.size > 1 and v.size > 1 and not objective.likelihood.mean.spills_over:
        # Without a field H-SEM is least squares at every rho, so look just inside.
        v[0] = v[1] / 5
    return _peaks([[objective.at([i, j]) for j in v] for i in a])


def over_two_lags(at: Callable[[float, float], Point]) -> list[Point]:
    """``at`` takes the stretched rho and lambda."""
    steps = np.r_[-_FINE[-3::-2], _FINE[1:-1]]
    return _peaks([[at(a, b) for b in steps] for a in steps])


def between_grid_points(objective: Objective, top: Point) -> Iterator[Point]:
    """Starts for the maxima that a grid can miss, given the best so far."""
    a, transform = top.x[0], objective.transform
    # A likelihood that is sharp in rho can hide two peaks in v between the grid's rows.
    row = [objective.at([a, j]) for j in grid(transform, fine=True)[1]]
    moved = [objective.at(_newton_step(objective, point, 0)[1]) for point in row]
    yield from _peaks([[max(pair, key=lambda p: p.value) for pair in zip(row, moved, strict=True)]])
    if abs(a) > NEAR_BOUND:
        yield objective.at(transform.at_level(np.sign(a) * 5, transform.level(top.x)))


def mean_settles_rho(objective: Objective, top: Point) -> bool:
    """Whether H-SAM's covariates show that nothing spills over, which rules out a distant rho."""
    likelihood = objective.likelihood
    if not likelihood.mean.spills_over or abs(top.value - likelihood.null_value) > CLEAR_HEIGHT:
        return False
    trends = (objective.at([a, 0.0]).value for a in (-COARSE[0], COARSE[0]))
    return all(value < likelihood.null_value - 5 * CLEAR_HEIGHT for value in trends)


def near_least_squares(objective: Objective, top: Point, settled: bool) -> Iterator[Point]:
    """Where little dependence shows, maxima with a variance of zero can hide anywhere."""
    if objective.likelihood.mean.spills_over and not settled:
        # With no field to smooth it, H-SAM's trend can peak narrowly in rho.
        peaks = _peaks([[objective.at([a, 0.0]) for a in np.linspace(-5, 5, 41)]])
        yield from (point for point in peaks if point.value > top.value - 2)
    if top.value < objective.likelihood.null_value + 1 and top.x[1] < 1:
        # Least squares is a level edge in v, but at rho = 0 there is a slope to follow.
        yield objective.at([0.0, 1.0])


def _newton_step(objective: Objective, point: Point, axis: int) -> tuple[float, Array]:
    """The predicted value and the place, after one step along one coordinate."""
    x, value = point.x.copy(), point.value
    with suppress(np.linalg.LinAlgError):
        curvature = objective.information(point)[axis, axis] + 0.1
        slope, reach = objective.slope(point, axis), objective.scale(x)[axis]
        x[axis] += np.clip(slope / curvature, -reach, reach)
        x = objective.transform.clip(x)
        step = x[axis] - point.x[axis]
        value += step * (slope - curvature * step / 2)
    return (value, x) if np.isfinite(value) else (point.value, point.x)


def _peaks(points: list[list[Point]]) -> list[Point]:
    """The points of a grid that no neighbour beats, best first."""
    values = np.array([[point.value for point in row] for row in points])
    # Diagonal neighbours don't count, so that each stretch of a slanting ridge gets a start.
    cross = np.array([[0, 1, 0], [1, 1, 1], [0, 1, 0]])
    is_peak = np.isfinite(values) & (values == maximum_filter(values, footprint=cross))
    return sorted((points[i][j] for i, j in np.argwhere(is_peak)), key=lambda point: -point.value)
