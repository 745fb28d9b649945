"""A quadratic model in two coordinates."""

from typing import NamedTuple

import numpy as np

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

    def slope_at(self, point: Point, second: float, objective: Objective) -> tuple[float, float]:
        """The first slope and its error, by the parabola from here through the value there."""
        step, increase = point.x - self.point.x, point.value - self.point.value
        cubic = np.abs(step / objective.scale(point.x)).max() * (step @ self.curvature @ step) / 4
        slope = (2 * increase - self.gradient @ step - second * step[1]) / step[0]
        return slope, self.error + (cubic + point.rounding) / abs(step[0])

    def maximum_within(self, radius: float, objective: Objective) -> tuple[Array, float]:
        """The best point in the trust region, concave or not, and the increase there."""
        x, gradient, curvature = self.point.x, self.gradient, self.curvature
        reach = radius * objective.scale(x)
        lower, upper = np.clip([x - reach, x + reach], objective.lower, objective.upper)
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
