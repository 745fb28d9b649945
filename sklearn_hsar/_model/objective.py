"""The likelihood as the search sees it: a function of its coordinates, with its derivatives.

The gradient is ``scores`` less half that of log det V, which is the costly part.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import KroghInterpolator

from .._typing import Array
from .likelihood import Likelihood, Point
from .transform import Transform

# With fewer observations than the first, second maxima are common and a grid is cheap. From the
# second, or as many units, factorisations are worth sparing.
FEW_OBSERVED, MANY_OBSERVED = 200, 1000
_PROBES = 2
_TERM_STEP = 2.0


class Objective:
    has_gradients = False

    def __init__(self, likelihood: Likelihood, transform: Transform) -> None:
        self.likelihood, self.transform, likelihood.transform = likelihood, transform, transform
        self.lower, self.upper = self.transform.lower, self.transform.upper
        n, size = likelihood.n, max(likelihood.n, likelihood.covariance.units.size)
        self.is_costly = (
            n >= FEW_OBSERVED and size >= MANY_OBSERVED and likelihood.precision_share == 1
        )
        # With fewer observations, H-SEM starts within an estimate's noise of its maximum.
        self.has_estimates = self.is_costly and (n >= MANY_OBSERVED or likelihood.mean.spills_over)
        # Two probes say little of a term with few levels, and are not worked out for the shocks.
        self.has_estimates &= self.lower.size == 2
        self._scored: Point | None = None
        self._log_dets: dict[float, float] = {}  # Of A, by the first coordinate.

    def at(self, x: ArrayLike) -> Point:
        point = self.likelihood.at(self.transform.clip(np.asarray(x, dtype=float)))
        if self.has_estimates and point.params.signal and np.isfinite(point.value):
            self._log_dets[point.x[0]] = self.likelihood.covariance.filter_log_det(point.params.rho)
        return point

    def step(self, point: Point, x: Array, increase: float) -> Point:
        return self.at(x)

    def near(self, point: Point, x: Array) -> Point:
        return self.likelihood.at(x, point if self.is_costly else None)

    def scale(self, x: Array) -> Array:
        return np.array([1.0, 2 / self.transform.span(x[0]), *[_TERM_STEP] * (self.lower.size - 2)])

    def information(self, point: Point) -> Array:
        return self.likelihood.information(point)

    def slope(self, point: Point, axis: int) -> float:
        if not self.transform.free[axis]:
            return 0.0
        slope = self._scores(point)[axis] - self.likelihood.log_det_slope(point, axis) / 2
        if axis == 0 and point.x[0] in self._log_dets:
            # That found log det A a little further on, which sharpens later interpolations.
            ahead = point.x + self.likelihood.difference_steps(point) * [1, 0]
            rho = self.transform.params(ahead).rho
            self._log_dets[ahead[0]] = self.likelihood.covariance.filter_log_det(rho)
        return float(slope)

    def rough_slopes(self, point: Point) -> Iterator[tuple[float, float]]:
        """With the slope of log det A interpolated, which spares a factorisation."""
        a, step = point.x[0], self.likelihood.difference_steps(point)[0]
        nodes = sorted(self._log_dets, key=lambda node: abs(node - a))[:5]
        if len(nodes) > 2 and nodes[0] == a and point.params.signal:
            values = [self._log_dets[node] for node in nodes]
            slopes = [KroghInterpolator(nodes[:k], values[:k]).derivative(a) for k in (None, -1)]
            ahead = self.transform.params(np.array([a + step, point.x[1]]))
            change = self.likelihood.covariance.joint_log_det(ahead) - point.log_det - 2 * values[0]
            error = float(np.ptp(slopes)) * min(abs(nodes[-1] - a) / 2, 1)
            yield float(self._scores(point)[0] - change / step / 2 + slopes[0]), error

    def _scores(self, point: Point) -> Array:
        if self._scored is not point:
            self._last_scores, self._scored = self.likelihood.scores(point), point
        return self._last_scores

    @cached_property
    def probes(self) -> Array:
        """Seeded Rademacher probes: columns of +1 and -1 on the observations."""
        signs = np.random.default_rng(0).integers(2, size=(self.likelihood.n, _PROBES)) * 2.0 - 1
        # Assigned by rank, so that the order of the units and the scale of y don't change the path.
        probes = np.empty(signs.shape, order="F")
        probes[self.likelihood.residual_order] = signs
        return probes

    def estimated_gradient(self, point: Point) -> Array:
        """With Hutchinson's estimate of tr(inv(V) dV), which costs only solves."""
        traces = self.likelihood.trace_estimates(point, self.probes)
        return (self._scores(point) - traces / 2) * self.transform.free
