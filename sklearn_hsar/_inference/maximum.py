"""The search for the global maximum: one climb where the data are decisive, else a survey."""

import numpy as np
from scipy.ndimage import maximum_filter

from .._linalg.spectrum import RhoRange
from .._model.likelihood import Likelihood, Point
from .._model.start import starting_point
from .._model.transform import Transform
from .._search.local import Climb, Settings
from .._typing import Array

# With fewer observations than this, second optima are common and a fine survey is cheap.
FEW_OBSERVED = 200
# Standard deviations by which neighbouring residuals must correlate to settle the sign of rho.
_CLEAR_SIGN = 4.0
# Standard errors of a and of log theta beyond which the likelihood counts as flat.
_FLAT = np.array([0.4, 0.8])
# The a beyond which rounding, which grows towards rho's bound, can pass for a slope.
_NEAR_BOUND = 7.0


def maximise(
    likelihood: Likelihood, rho_range: RhoRange, measurement_error: bool, settings: Settings
) -> list[Climb]:
    """Set the likelihood's transform, and return the local maxima found, best first."""
    sign = _clear_sign(likelihood) if likelihood.n >= FEW_OBSERVED else 0
    # The exact lower end of rho can be costly, and a clearly positive rho does not need it.
    lower = rho_range.safe_lower if sign > 0 or likelihood.ols_is_exact else rho_range.lower
    likelihood.transform = Transform(lower, rho_range.upper, measurement_error)
    if likelihood.ols_is_exact:
        point = likelihood.at(likelihood.transform.clip(np.zeros(2)))
        return [Climb(likelihood, settings, point, n_iter=1, converged=True)]
    summits = []
    if sign:
        start = likelihood.at(starting_point(likelihood, sign))
        first = Climb(likelihood, settings, start).run()
        out_of_time = not first.converged and first.n_iter == settings.max_iter
        # Negative dependence between neighbours can mask a broad trend that fits better.
        if out_of_time or first.point.exact or (sign > 0 and _is_decisive(first)):
            return [first]
        if rho_range.lower != lower:
            likelihood.transform = Transform(rho_range.lower, rho_range.upper, measurement_error)
            first.point = likelihood.at(likelihood.transform.locate(first.point.params))
        summits.append(first.polish())
    settings.report("surveying the likelihood for other maxima")
    return _survey(likelihood, settings, summits)


def _clear_sign(likelihood: Likelihood) -> int:
    """The sign of Moran's statistic of the least-squares residuals, or 0 if it is in doubt."""
    covariance, residual = likelihood.covariance, likelihood.ols_residual
    if likelihood.ols_is_exact:
        return 0
    padded = covariance.pad(residual / np.abs(residual).max())
    # Scaled by its own terms, so that outliers cannot fake it.
    spread = np.sqrt(2 * padded**2 @ (covariance.W.power(2) @ padded**2))
    statistic = padded @ (covariance.W @ padded)
    return int(np.sign(statistic)) if abs(statistic) > _CLEAR_SIGN * spread else 0


def _is_decisive(climb: Climb) -> bool:
    transform, a = climb.likelihood.transform, climb.point.x[0]
    if not climb.converged or not 0 < a < transform.upper[0]:
        return False
    information = climb.information[np.ix_(transform.free, transform.free)]
    curvatures, axes = np.linalg.eigh(information)
    if curvatures[0] <= 0:
        return False
    errors = np.sqrt(axes**2 @ (1 / curvatures))
    return bool(np.all(errors < (_FLAT / [1, transform.span(a)])[transform.free]))


def survey_grid(transform: Transform, fine: bool) -> tuple[Array, Array]:
    steps = np.array([0.3, 0.8, 1.4, 2.1, 3.0, 4.2, 6.0, 8.5] if fine else [0.6, 1.6, 2.8, 4.6])
    a = np.concatenate([-steps[::-1], steps])
    if fine:
        a = np.concatenate([transform.lower[:1], a, transform.upper[:1]])
    return a, np.linspace(0, 1, 8 if fine else 4) if transform.free[1] else np.ones(1)


def _survey(likelihood: Likelihood, settings: Settings, summits: list[Climb]) -> list[Climb]:
    transform, fine = likelihood.transform, likelihood.n < FEW_OBSERVED
    a, v = survey_grid(transform, fine)

    def best() -> Point:
        return max((summit.point for summit in summits), key=lambda point: point.value)

    def climb_from(starts: list[Point]) -> None:
        for start in starts[: 8 if fine else 3]:
            if summits and not fine:
                # From so far down, a start would have to climb nearly as much as the best did.
                height = best().value - likelihood.ols_value
                if best().value - start.value > 4 + 0.75 * height:
                    continue
            if not any(summit.covers(start) for summit in summits):
                climb = Climb(likelihood, settings, start, measured=fine).run(summits)
                if not any(climb is summit for summit in summits):
                    summits.append(climb.polish())

    climb_from(_peaks([[_at(likelihood, i, j) for j in _levels(likelihood, v)] for i in a]))
    if not summits:
        raise ValueError(
            "The likelihood is not finite at any rho. Check W for extreme weights, and rescale "
            "y if its values are near the limits of floating point."
        )
    if v.size > 1 and not best().exact:
        top = best()
        if fine or likelihood.mean.spills_over:
            # A likelihood that is sharp in rho can hide two peaks in v between the grid's rows.
            climb_from(_peaks([[_crest(likelihood, top.x[0], j) for j in v]]))
        if fine and likelihood.mean.spills_over:
            # With no field to smooth it, H-SAM's trend can peak narrowly in rho.
            climb_from(_peaks([[_at(likelihood, i, 0.0) for i in np.linspace(-5, 5, 41)]]))
        if abs(top.x[0]) > _NEAR_BOUND:
            # Near rho's bound a ridge levels off, and its slope drowns in rounding.
            inner = np.sign(top.x[0]) * 5
            climb_from(
                [
                    _at(
                        likelihood,
                        inner,
                        top.x[1] * transform.span(top.x[0]) / transform.span(inner),
                    )
                ]
            )
        if best().value < likelihood.ols_value + 0.01:
            # Least squares is a level edge in v, but at rho = 0 there is a slope to follow.
            climb_from([_at(likelihood, 0.0, 1.0)])
    # Between summits that are as high, prefer one that is confirmed, then one that is precise.
    tie = settings.tol * likelihood.n + 10 * best().rounding

    def merit(summit: Climb) -> float:
        inside = abs(summit.point.x[0]) <= _NEAR_BOUND
        return summit.point.value + tie * summit.converged * (1 + inside)

    return sorted(summits, key=merit, reverse=True)


def _at(likelihood: Likelihood, a: float, v: float) -> Point:
    return likelihood.at(likelihood.transform.clip(np.array([a, v])))


def _levels(likelihood: Likelihood, v: Array) -> Array:
    """Without a spatial variance H-SEM is least squares at every rho, so look just inside."""
    return v if v.size == 1 or likelihood.mean.spills_over else np.maximum(v, v[1] / 5)


def _crest(likelihood: Likelihood, a: float, v: float) -> Point:
    """The better of (a, v) and one Newton step from it in a alone."""
    point = _at(likelihood, a, v)
    try:
        information = likelihood.information(point)
        slope = likelihood.scores(point)[0] - likelihood.log_det_slope(point, 0) / 2
    except np.linalg.LinAlgError:
        return point
    moved = _at(likelihood, a + np.clip(slope / (information[0, 0] + 0.1), -1, 1), v)
    return moved if moved.value > point.value else point


def _peaks(grid: list[list[Point]]) -> list[Point]:
    """The points of a grid that no neighbour beats, best first."""
    values = np.array([[point.value for point in row] for row in grid])
    # Diagonal neighbours don't count, so that each stretch of a slanting ridge gets a start.
    cross = np.array([[0, 1, 0], [1, 1, 1], [0, 1, 0]])
    is_peak = np.isfinite(values) & (values == maximum_filter(values, footprint=cross))
    return sorted((grid[i][j] for i, j in np.argwhere(is_peak)), key=lambda point: -point.value)
