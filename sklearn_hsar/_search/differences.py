"""First and second derivatives of the concentrated fit by central differences."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._model.likelihood import Likelihood, Point
from .._typing import Array

# Added to the information, this keeps steps short along directions that the data leave open.
_LEAST_INFORMATION = np.diag([1.0, 25.0])
# Points that share a rho follow each other, so that they share a factor of A.
_MOVES: list[tuple[int, ...]] = [(0, 1), (0, -1), (1, 0), (1, 1), (-1, 0), (-1, -1)]
# With this many observations the likelihood is so nearly quadratic that one corner is enough.
_ONE_CORNER = 5000


def conjugate_axes(information: Array, free: Array) -> Array:
    """Columns about one standard error long: along the ridge, and along v alone.

    Differences on these axes are as accurate along a narrow ridge as across it.
    """
    (aa, av), (_, vv) = information + _LEAST_INFORMATION
    vv = max(vv, _LEAST_INFORMATION[1, 1])
    slope = -av / vv if free[1] else 0.0
    length = max(aa + slope * av, _LEAST_INFORMATION[0, 0]) ** -0.5
    return np.array([[length, 0.0], [slope * length, vv**-0.5]])[:, free]


class Stencil:
    """Fits on up to seven points around ``point``, moving only the ``free`` coordinates."""

    def __init__(
        self, likelihood: Likelihood, point: Point, information: Array, free: Array
    ) -> None:
        transform = likelihood.transform
        self.step = min(max(point.rounding**0.25, 2e-3), 0.1)
        self.axes = self.step * conjugate_axes(information, free)
        reach = np.abs(self.axes).sum(axis=1)
        middle = np.minimum(np.maximum(point.x, transform.lower + reach), transform.upper - reach)
        self._shift = np.linalg.lstsq(self.axes, point.x - middle, rcond=None)[0]
        moves = [(1,), (-1,)] if free.sum() == 1 else _MOVES[: 5 + (likelihood.n < _ONE_CORNER)]
        self._center = likelihood.at(middle) if self._shift.any() else point
        self._around = {
            move: likelihood.at(transform.clip(middle + self.axes @ move)) for move in moves
        }
        self._along: list[tuple[int, ...]] = [(1,)] if free.sum() == 1 else [(1, 0), (0, 1)]

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(p.value) for p in (self._center, *self._around.values()))

    def _pair(self, move: tuple[int, ...]) -> tuple[Point, Point]:
        return self._around[move], self._around[tuple(-k for k in move)]

    def slopes(self, quantity: Callable[[Point], Any]) -> Array:
        """The derivatives of any quantity of the fit along the axes, in the last dimension."""
        pairs = map(self._pair, self._along)
        return np.stack([(quantity(ahead) - quantity(behind)) / 2 for ahead, behind in pairs], -1)

    def curvature(self) -> Array:
        """Minus the Hessian of the log-likelihood along the axes."""
        drop = {move: self._center.value - point.value for move, point in self._around.items()}
        bends = [drop[move] + drop[tuple(-k for k in move)] for move in self._along]
        if len(bends) == 1:
            return np.array([bends])
        mixed = np.mean([drop[k, k] - drop[k, 0] - drop[0, k] for k in (1, -1) if (k, k) in drop])
        return np.array([[bends[0], mixed], [mixed, bends[1]]])

    def quadratic_model(self) -> tuple[Array, Array]:
        """The gradient at ``point`` and minus the Hessian, by a and v."""
        curvature = self.curvature()
        gradient = self.slopes(lambda p: p.value) - curvature @ self._shift
        inverse = np.linalg.pinv(self.axes)
        return gradient @ inverse, inverse.T @ curvature @ inverse
