"""A quadratic model and its maximum on a box."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._typing import Array
from .objective import Objective, Point

# The least cosine between a step and the model's miss for a stable correction of rank one.
_ALIGNED = 0.3


class Quadratic(NamedTuple):
    point: Point
    gradient: Array
    curvature: Array  # Minus the Hessian.
    information: Array  # What the curvature was made from.
    error: float = 0.0  # Of the first slope.

    def with_secant(self, last: "Quadratic", objective: Objective) -> "Quadratic":
        """Correct the information as ``last`` did, and then by SR1, or BFGS where that fails."""
        step, change = self.point.x - last.point.x, last.gradient - self.gradient
        carried = last.curvature - last.information
        B = (self.information + last.information) / 2 + carried
        expected = B @ step
        modelled, seen = step @ expected, step @ change
        # After a long step, the change says little about the curvature here.
        if (
            np.abs(step / objective.scale(self.point.x)).max() > 0.5
            or not 0 < 0.1 * modelled < seen < 10 * modelled
        ):
            return self
        miss = change - expected
        updates = [np.outer(change, change) / seen - np.outer(expected, expected) / modelled]
        if (miss @ step) ** 2 > _ALIGNED**2 * modelled * abs(miss @ np.linalg.pinv(B) @ miss):
            updates.insert(0, np.outer(miss, miss) / (miss @ step))
        for curvature in (self.information + carried + update for update in updates):
            if np.linalg.eigvalsh(curvature)[0] > 0:
                return self._replace(curvature=curvature)
        return self

    def slope_at(self, point: Point, others: Array, objective: Objective) -> tuple[float, float]:
        """The first slope and its error, by the parabola from here through the value there."""
        step, increase = point.x - self.point.x, point.value - self.point.value
        cubic = np.abs(step / objective.scale(point.x)).max() * (step @ self.curvature @ step) / 4
        slope = (2 * increase - self.gradient @ step - others @ step[1:]) / step[0]
        return slope, self.error + (cubic + point.rounding) / abs(step[0])

    def maximum_within(self, radius: float, objective: Objective) -> tuple[Array, float]:
        """The best point in the trust region, concave or not, and the increase there."""
        x, reach = self.point.x, radius * objective.scale(self.point.x)
        lower, upper = np.clip([x - reach, x + reach], objective.lower, objective.upper)
        best, most, seen = x, 0.0, set[bytes]()
        # A face of the box has NaN for each coordinate that moves on it.
        faces = [np.where(lower < upper, np.nan, lower)]
        while faces:
            peak, moves = self._peak(face := faces.pop()), np.isnan(face)
            if peak is None:
                edges = [(k, edge[k]) for k in np.flatnonzero(moves) for edge in (upper, lower)]
            else:
                # A concave model's best point is on some bound that its peak lies beyond.
                inside = np.minimum(np.maximum(peak, lower), upper)
                edges = [(k, inside[k]) for k in np.flatnonzero(moves & (inside != peak))]
                if not edges and (gain := self._increase(peak - x)) > most:
                    best, most = peak, gain
            for k, edge in edges:
                (smaller := face.copy())[k] = edge
                if smaller.tobytes() not in seen:
                    seen.add(smaller.tobytes())
                    faces.append(smaller)
        return best, most

    def _increase(self, step: Array) -> float:
        return float(step @ (self.gradient - self.curvature @ step / 2))

    def _peak(self, face: Array) -> Array | None:
        """The maximum on this face's plane, or None unless the model is concave there."""
        x, moves = self.point.x, np.isnan(face)
        peak = np.where(moves, x, face)
        if moves.any():
            slope = (self.gradient - self.curvature @ (peak - x))[moves]
            _, step, failed = lapack.dposv(self.curvature[moves][:, moves], slope)
            if failed:
                return None
            peak[moves] += step
        return peak


def damped_bfgs(curvature: Array, step: Array, change: Array, free: Array) -> Array:
    """After the gradient fell by ``change``. Powell's damping keeps it positive definite."""
    expected = curvature @ step
    change, modelled = np.where(free, change, expected), step @ expected
    if not modelled > 0:
        return curvature
    if (seen := step @ change) < 0.2 * modelled:
        change = expected + (change - expected) * 0.8 * modelled / (modelled - seen)
    gained = np.outer(change, change) / (step @ change)
    return curvature + gained - np.outer(expected, expected) / modelled
