"""First and second derivatives by differences, and the covariance that they give."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from itertools import combinations, product
from typing import Any

import numpy as np

from .._typing import Array
from .objective import Objective, Point

# Added to the information, this keeps steps short along directions that the data leave open. The
# second coordinate has the shortest range.
_LEAST_INFORMATION, _LEAST_OF_SECOND = 1.0, 25.0
# A curvature below this share of the one expected is none.
_FLAT = 1e-5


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


class Stencil(ABC):
    """Points around ``point`` that move the ``free`` coordinates, by ``step`` standard errors."""

    step: float
    axes: Array
    center: Point

    @staticmethod
    def around(objective: Objective, point: Point, information: Array, free: Array) -> "Stencil":
        kind = _Gradients if objective.has_gradients else _Values
        return kind(objective, point, information, free)

    @abstractmethod
    def slopes(self, quantity: Callable[[Any], Any]) -> Array:
        """The derivatives of any quantity of the fit along the axes, in the last dimension."""

    @abstractmethod
    def curvature(self) -> Array:
        """Minus the Hessian along the axes."""

    @abstractmethod
    def _gradient(self) -> Array:
        """At the point, along the axes."""

    def derivatives(self) -> tuple[Array, Array]:
        """The gradient at the point and minus the Hessian."""
        inverse = np.linalg.pinv(self.axes)
        return self._gradient() @ inverse, inverse.T @ self.curvature() @ inverse

    def passed_on(self, quantity: Callable[[Any], Any]) -> Array | None:
        """R, such that R R' is the covariance that the maximum's place gives this quantity.

        None unless the function is measurably curved in every free direction.
        """
        bends, axes = np.linalg.eigh(self.curvature())
        if bends.min(initial=np.inf) <= max(10 * self.center.rounding, _FLAT * self.step**2):
            return None
        return self.slopes(quantity) @ axes / np.sqrt(bends)


def _require_finite(points: Iterable[Point]) -> None:
    if not all(np.isfinite(point.value) for point in points):
        raise np.linalg.LinAlgError("The function is not finite nearby.")


class _Gradients(Stencil):
    """Forward differences of the gradient, where that comes with each value."""

    def __init__(self, objective: Objective, point: Point, information: Array, free: Array) -> None:
        x, lower, upper = point.x, objective.lower, objective.upper
        self.step, self.center = 0.01, objective.near(point, x)
        moves = self.step * conjugate_axes(information, free).T
        ends = np.clip([x + moves, x - moves], lower, upper)
        # On the side that a bound shortens less.
        is_back = np.diff(np.abs(ends - x).sum(axis=2), axis=0).T > 1e-12
        places = np.where(is_back, ends[1], ends[0])
        self._around = [objective.near(self.center, place) for place in places]
        self.axes = (places - x).T
        _require_finite([self.center, *self._around])

    def slopes(self, quantity: Callable[[Any], Any]) -> Array:
        values = np.stack([quantity(point) for point in (self.center, *self._around)], -1)
        return values[..., 1:] - values[..., :1]

    def curvature(self) -> Array:
        hessian = self.axes.T @ self.slopes(lambda point: point.gradient)
        return -(hessian + hessian.T) / 2

    def _gradient(self) -> Array:
        return self.center.gradient @ self.axes


class _Values(Stencil):
    """Central differences along each axis and each pair. Many observations need one corner only."""

    def __init__(self, objective: Objective, point: Point, information: Array, free: Array) -> None:
        lower, upper = objective.lower, objective.upper
        self.step = min(max(point.rounding**0.25, 2e-3), 0.1)
        self.axes = self.step * conjugate_axes(information, free)
        reach = np.abs(self.axes).sum(axis=1)
        middle = np.minimum(np.maximum(point.x, lower + reach), upper - reach)
        self._shift = np.linalg.lstsq(self.axes, point.x - middle, rcond=None)[0]
        self._along = range(self.axes.shape[1])
        self._sides = (1,) if objective.is_costly else (-1, 1)
        moves: list[tuple[int, tuple[int, ...]]] = [(s, (i,)) for s in (-1, 1) for i in self._along]
        moves += product(self._sides, combinations(self._along, 2))
        self.center = objective.near(point, middle) if self._shift.any() else point
        self._around: dict[tuple[int, tuple[int, ...]], Point] = {}
        # Points that share their first coordinate follow each other, so that they can share work.
        for sign, move in sorted(moves, key=lambda m: (0 in m[1]) * (2 - m[0])):
            x = middle + sign * self.axes[:, move].sum(axis=1)
            self._around[sign, move] = objective.near(point, np.clip(x, lower, upper))
        _require_finite([self.center, *self._around.values()])

    def slopes(self, quantity: Callable[[Any], Any]) -> Array:
        pairs = ((self._around[1, (i,)], self._around[-1, (i,)]) for i in self._along)
        return np.stack([(quantity(ahead) - quantity(behind)) / 2 for ahead, behind in pairs], -1)

    def _fall(self, sign: int, *move: int) -> float:
        return float(self.center.value - self._around[sign, move].value)

    def curvature(self) -> Array:
        bends = np.diag([self._fall(1, i) + self._fall(-1, i) for i in self._along])
        for i, j in combinations(self._along, 2):
            twists = [
                self._fall(s, i, j) - self._fall(s, i) - self._fall(s, j) for s in self._sides
            ]
            bends[i, j] = bends[j, i] = np.mean(twists)
        return bends

    def _gradient(self) -> Array:
        return self.slopes(lambda p: p.value) - self.curvature() @ self._shift
