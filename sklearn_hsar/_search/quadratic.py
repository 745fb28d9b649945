"""The quadratic model of the likelihood that guides a climb until that stops making headway.

Its curvature is the average information, corrected by how the gradient has changed. A large
problem starts on estimated gradients, and spares factorisations in the exact ones that follow.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._model.likelihood import Likelihood, Point
from .._model.objective import LogDetSlope
from .._model.probes import MANY_OBSERVED, TraceProbes
from .._typing import Array

# An estimated gradient can promise about this much at the maximum itself.
_ESTIMATE_NOISE = 2.0
# At worst, the error of an interpolated slope may cost these shares: of a gain that later steps
# can make good, and of one that ends the climb.
_SLOPE_LOSS, _LAST_SLOPE_LOSS = 1e-1, 1e-2
# Over a step in a and v as short as this, the information changes too little to compute again.
_SHORT = np.array([0.1, 0.02])
# Standard deviations by which a gradient presses on the edge of no noise so that it will stay so.
_PRESSED = 2.0
# The least cosine between a step and the gradient's miss for a stable correction of rank one.
_ALIGNED = 0.3


class _Model(NamedTuple):
    x: Array
    gradient: Array
    curvature: Array


class CheapModel:
    """``promise`` is the gain that a gradient and curvature offer, and ``enough`` ends a climb."""

    def __init__(self, likelihood: Likelihood, start: Point) -> None:
        large = likelihood.n >= MANY_OBSERVED and not start.exact
        self.information = np.zeros((2, 2))
        self._likelihood = likelihood
        self._probes = TraceProbes(likelihood) if large else None
        self._slope = LogDetSlope(likelihood) if large else None
        self._last: _Model | None = None

    @property
    def is_estimated(self) -> bool:
        return self._probes is not None

    @property
    def is_sparing(self) -> bool:
        """Whether the problem is large, and its gradients are exact by now."""
        return self._slope is not None and self._probes is None

    def stop_estimating(self) -> None:
        self._probes, self._last = None, None

    def at(
        self, point: Point, promise: Callable[[Array, Array], float], enough: float
    ) -> tuple[Array, Array]:
        likelihood, last = self._likelihood, self._last
        if self._slope is not None:
            self._slope.note(point)
        if self.is_sparing and last and np.all(np.abs(point.x - last.x) < _SHORT):
            curvature = last.curvature
        else:
            curvature = self.information = likelihood.information(point)
        scores = likelihood.scores(point)
        if self._probes is None:
            gradient = self._exact_gradient(point, scores, curvature, promise, enough)
        else:
            gradient = (
                scores - self._probes.log_det_gradient(point) / 2
            ) * likelihood.transform.free
        if last:
            curvature = _secant(curvature, point.x - last.x, last.gradient - gradient)
        # Set already, so that an exact gradient below reads the edge's pressure off the estimate.
        self._last = _Model(point.x, gradient, curvature)
        if self.is_estimated and promise(gradient, curvature) < _ESTIMATE_NOISE + enough:
            self._probes = None
            gradient = self._exact_gradient(point, scores, curvature, promise, enough)
            self._last = _Model(point.x, gradient, curvature)
        return gradient, curvature

    def _exact_gradient(
        self,
        point: Point,
        scores: Array,
        curvature: Array,
        promise: Callable[[Array, Array], float],
        enough: float,
    ) -> Array:
        likelihood, ((aa, av), (_, vv)) = self._likelihood, curvature
        # With no field the two log-determinants cancel exactly, which beats any interpolation.
        if self._slope is None or point.params.signal == 0 or vv <= 0:
            return (scores - likelihood.log_det_gradient(point) / 2) * likelihood.transform.free

        def measure_v() -> float:
            return (scores[1] - likelihood.log_det_slope(point, 1) / 2) * likelihood.transform.free[
                1
            ]

        pressure = self._pressure(point)
        by_v = pressure or measure_v()
        along_ridge = (
            aa if pressure or not likelihood.transform.free[1] else max(aa - av**2 / vv, 0.0)
        )

        def tolerance(slope: float) -> float:
            at_stake = promise(np.array([scores[0] - slope / 2, by_v]), curvature)
            loss = max(_SLOPE_LOSS * (at_stake - enough), _LAST_SLOPE_LOSS * enough)
            return float(np.sqrt(8 * loss * along_ridge))

        gradient = np.array([scores[0] - self._slope.slope(point, tolerance) / 2, by_v])
        if pressure and promise(gradient, curvature) <= enough:
            gradient[1] = measure_v()
        return gradient

    def _pressure(self, point: Point) -> float:
        """The slope in v that the last model predicts, if it clearly presses on v = 1. Else 0."""
        if self._last is None or not point.x[1] == self._last.x[1] == 1:
            return 0.0
        x, gradient, curvature = self._last
        slope = float(gradient[1] - curvature[1] @ (point.x - x))
        return slope if slope > _PRESSED * np.sqrt(curvature[1, 1]) else 0.0


def _secant(curvature: Array, step: Array, change: Array) -> Array:
    """Correct the curvature along the last step by how the gradient really changed.

    The average information errs mostly along the ridge, which a correction of rank one (SR1) finds
    from a single step. BFGS stands in where that is unstable.
    """
    expected = curvature @ step
    modelled, seen = step @ expected, step @ change
    # After a long step, the change says little about the curvature here.
    if abs(step[0]) > 0.5 or abs(step[1]) > 0.1 or not 0.1 * modelled < seen < 10 * modelled:
        return curvature
    miss = change - expected
    if (miss @ step) ** 2 > _ALIGNED**2 * modelled * abs(miss @ np.linalg.pinv(curvature) @ miss):
        corrected = curvature + np.outer(miss, miss) / (miss @ step)
        if np.linalg.eigvalsh(corrected)[0] > 0:
            return corrected
    return curvature - np.outer(expected, expected) / modelled + np.outer(change, change) / seen


def best_in_box(
    gradient: Array, curvature: Array, x: Array, lower: Array, upper: Array
) -> tuple[Array, float]:
    """Maximise a quadratic around x, concave or not, over a box. Return the point and the gain."""
    candidates = [x]
    if curvature[0, 0] > 0 and np.linalg.det(curvature) > 0:
        peak = x + np.linalg.solve(curvature, gradient)
        if np.all((lower <= peak) & (peak <= upper)):
            return peak, float(gradient @ (peak - x)) / 2
    for fixed, moving in ((0, 1), (1, 0)):
        for edge in (lower[fixed], upper[fixed]):
            places = [lower[moving], upper[moving]]
            if curvature[moving, moving] > 0:
                slope = gradient[moving] - curvature[moving, fixed] * (edge - x[fixed])
                peak = x[moving] + slope / curvature[moving, moving]
                places = [min(max(peak, lower[moving]), upper[moving])]
            candidates += [np.array([edge, at] if moving else [at, edge]) for at in places]
    steps = np.array(candidates) - x
    gains = steps @ gradient - ((steps @ curvature) * steps).sum(axis=1) / 2
    best = int(gains.argmax())
    return candidates[best], float(gains[best])
