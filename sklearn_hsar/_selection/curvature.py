"""The Hessian at a maximum, and how everything else moves near it, from differences."""

import numpy as np

from .._typing import Array
from .search import Maximum, best_step
from .surface import LEAST_INFORMATION, SLOPE, A, Point, Surface, V

# The length of a step, in standard errors, and the accuracy that its gradient then needs.
_STEP, _ACCURACY = 0.01, 1e-10
# A curvature below this, over a moderate step, is none.
_FLAT = 1e-3


class Curvature:
    """Along the coordinates that are estimated and not on a boundary. The rest are held."""

    def __init__(self, surface: Surface, maximum: Maximum, moves_slope: bool) -> None:
        x, self._surface = maximum.point.x, surface
        self.center = center = surface.at(x, maximum.point.posterior.state, _ACCURACY)
        self.free = free = (surface.lower < x) & (x < surface.upper)
        free[A] &= not surface.is_rho_at_bound(x) and not surface.is_rho_idle(x)
        free[SLOPE] &= moves_slope
        guess = (maximum.curvature + LEAST_INFORMATION)[np.ix_(free, free)]
        # On these axes, differences are as accurate along a narrow ridge as across it.
        axes = np.zeros((free.sum(), 4))
        axes[:, free] = _STEP * np.linalg.inv(np.linalg.cholesky(guess))
        self.around = [self._step(axis) for axis in axes]
        self._moves = np.reshape([p.x - x for p in self.around], (-1, 4))[:, free]
        hessian = -self.slopes([p.gradient[free] for p in (center, *self.around)])
        self.matrix = (hessian + hessian.T) / 2
        scale = surface.scale(x)[free]
        least = np.linalg.eigvalsh(self.matrix * np.outer(scale, scale)).min(initial=np.inf)
        self.is_singular = bool(least < _FLAT)

    def _step(self, axis: Array) -> Point:
        x, surface = self.center.x, self._surface
        if not surface.lower[V] <= x[V] + axis[V] <= surface.upper[V]:
            axis = -axis
        ahead = np.clip(x + axis, surface.lower, surface.upper)
        return surface.at(ahead, self.center.posterior.state, _ACCURACY)

    def slopes(self, values: list[Array]) -> Array:
        """From a vector at the center and at each point around, a column for each coordinate."""
        changes = np.reshape(values[1:], (len(self.around), values[0].size)) - values[0]
        return np.linalg.solve(self._moves, changes).T

    def slope_error(self) -> float:
        """The standard error of the slope's coordinate, which is infinite where there is none."""
        if self.is_singular or not self.free[SLOPE]:
            return np.inf
        return float(np.linalg.inv(self.matrix)[-1, -1] ** 0.5)

    def restart(self, maximum: Maximum) -> Maximum | None:
        """With this curvature, if it shows that the search stopped short."""
        if self.is_singular:
            return None
        curvature, x = np.diag(np.diag(maximum.curvature)), self.center.x
        curvature[np.ix_(self.free, self.free)] = self.matrix
        low, high = (self._surface.lower - x) * self.free, (self._surface.upper - x) * self.free
        gain = best_step(self.center.gradient, curvature, low, high)[1]
        return Maximum(self.center, curvature, maximum.n_iter) if gain > self._surface.tol else None
