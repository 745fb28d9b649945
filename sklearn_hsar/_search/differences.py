"""First and second derivatives by central differences."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._typing import Array
from .objective import Objective, Point

# Added to the information, this keeps steps short along directions that the data leave open.
_LEAST_INFORMATION = np.diag([1.0, 25.0])
# Points that share their first coordinate follow each other, so that they can share work.
_MOVES: list[tuple[int, ...]] = [(0, 1), (0, -1), (1, 0), (1, 1), (-1, 0), (-1, -1)]


def conjugate_axes(information: Array, free: Array) -> Array:
    """Columns about one standard error long: along the ridge, and along the second coordinate.

    Differences on these axes are as accurate along a narrow ridge as across it.
    """
    (aa, av), (_, vv) = information + _LEAST_INFORMATION
    vv = max(vv, _LEAST_INFORMATION[1, 1])
    slope = -av / vv if free[1] else 0.0
    length = max(aa + slope * av, _LEAST_INFORMATION[0, 0]) ** -0.5
    return np.array([[length, 0.0], [slope * length, vv**-0.5]])[:, free]


class Stencil:
    """Values on up to seven points around ``point``, moving only the ``free`` coordinates."""

    def __init__(self, objective: Objective, point: Point, information: Array, free: Array) -> None:
        lower, upper = objective.lower, objective.upper
        self.step = min(max(point.rounding**0.25, 2e-3), 0.1)
        self.axes = self.step * conjugate_axes(information, free)
        reach = np.abs(self.axes).sum(axis=1)
        middle = np.minimum(np.maximum(point.x, lower + reach), upper - reach)
        self._shift = np.linalg.lstsq(self.axes, point.x - middle, rcond=None)[0]
        moves = [(1,), (-1,)] if free.sum() == 1 else _MOVES
        self._center = objective.near(point, middle) if self._shift.any() else point
        self._around = {
            move: objective.near(point, np.clip(middle + self.axes @ move, lower, upper))
            for move in moves
        }
        if not all(np.isfinite(p.value) for p in (self._center, *self._around.values())):
            raise np.linalg.LinAlgError("The function is not finite nearby.")
        self._along: list[tuple[int, ...]] = [(1,)] if free.sum() == 1 else [(1, 0), (0, 1)]

    def _pair(self, move: tuple[int, ...]) -> tuple[Point, Point]:
        return self._around[move], self._around[tuple(-k for k in move)]

    def slopes(self, quantity: Callable[[Any], Any]) -> Array:
        """The derivatives of any quantity of the fit along the axes, in the last dimension."""
        pairs = map(self._pair, self._along)
        return np.stack([(quantity(ahead) - quantity(behind)) / 2 for ahead, behind in pairs], -1)

    def curvature(self) -> Array:
        """Minus the Hessian along the axes."""
        drop = {move: self._center.value - point.value for move, point in self._around.items()}
        bends = [drop[move] + drop[tuple(-k for k in move)] for move in self._along]
        if len(bends) == 1:
            return np.array([bends])
        mixed = np.mean([drop[k, k] - drop[k, 0] - drop[0, k] for k in (1, -1)])
        return np.array([[bends[0], mixed], [mixed, bends[1]]])

    def derivatives(self) -> tuple[Array, Array]:
        """The gradient at ``point`` and minus the Hessian."""
        curvature = self.curvature()
        gradient = self.slopes(lambda p: p.value) - curvature @ self._shift
        inverse = np.linalg.pinv(self.axes)
        return gradient @ inverse, inverse.T @ curvature @ inverse
