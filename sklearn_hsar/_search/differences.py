"""First and second derivatives by central differences."""

from collections.abc import Callable
from itertools import combinations, product
from typing import Any

import numpy as np

from .._typing import Array
from .objective import Objective, Point

# Added to the information, this keeps steps short along directions that the data leave open. The
# second coordinate has the shortest range.
_LEAST_INFORMATION, _LEAST_OF_SECOND = 1.0, 25.0


def conjugate_axes(information: Array, free: Array) -> Array:
    """Columns about one standard error long. Each moves a coordinate, and lets later ones follow.

    Differences on these axes are as accurate along a narrow ridge as across it.
    """
    least = np.where(np.arange(free.size) == 1, _LEAST_OF_SECOND, _LEAST_INFORMATION)
    left, axes = information + np.diag(least), np.eye(free.size)
    for k in np.flatnonzero(free)[::-1]:
        bend = max(left[k, k], least[k])
        axes[:, :k] -= np.outer(axes[:, k], left[k, :k] / bend)
        axes[:, k] /= bend**0.5
        left = left - np.outer(left[k], left[k] / bend)
    return axes[:, free]


class Stencil:
    """Values around ``point``, along each axis and each pair, moving the ``free`` coordinates."""

    def __init__(self, objective: Objective, point: Point, information: Array, free: Array) -> None:
        lower, upper = objective.lower, objective.upper
        self.step = min(max(point.rounding**0.25, 2e-3), 0.1)
        self.axes = self.step * conjugate_axes(information, free)
        reach = np.abs(self.axes).sum(axis=1)
        middle = np.minimum(np.maximum(point.x, lower + reach), upper - reach)
        self._shift = np.linalg.lstsq(self.axes, point.x - middle, rcond=None)[0]
        self._along = range(self.axes.shape[1])
        moves = [(i,) for i in self._along] + list(combinations(self._along, 2))
        self._center = objective.near(point, middle) if self._shift.any() else point
        self._around: dict[tuple[int, tuple[int, ...]], Point] = {}
        # Points that share their first coordinate follow each other, so that they can share work.
        for sign, move in sorted(product((-1, 1), moves), key=lambda m: (0 in m[1]) * (2 - m[0])):
            x = middle + sign * self.axes[:, move].sum(axis=1)
            self._around[sign, move] = objective.near(point, np.clip(x, lower, upper))
        if not all(np.isfinite(p.value) for p in (self._center, *self._around.values())):
            raise np.linalg.LinAlgError("The function is not finite nearby.")

    def slopes(self, quantity: Callable[[Any], Any]) -> Array:
        """The derivatives of any quantity of the fit along the axes, in the last dimension."""
        pairs = ((self._around[1, (i,)], self._around[-1, (i,)]) for i in self._along)
        return np.stack([(quantity(ahead) - quantity(behind)) / 2 for ahead, behind in pairs], -1)

    def _bend(self, *move: int) -> float:
        return sum(self._center.value - self._around[sign, move].value for sign in (1, -1))

    def curvature(self) -> Array:
        """Minus the Hessian along the axes."""
        bends = np.diag([self._bend(i) for i in self._along])
        for i, j in combinations(self._along, 2):
            bends[i, j] = bends[j, i] = (self._bend(i, j) - bends[i, i] - bends[j, j]) / 2
        return bends

    def derivatives(self) -> tuple[Array, Array]:
        """The gradient at ``point`` and minus the Hessian."""
        curvature = self.curvature()
        gradient = self.slopes(lambda p: p.value) - curvature @ self._shift
        inverse = np.linalg.pinv(self.axes)
        return gradient @ inverse, inverse.T @ curvature @ inverse
