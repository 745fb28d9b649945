"""A local maximum of the surface: BFGS in a trust region, on a box (Nocedal and Wright 2006)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from .._model.starts import NEAR_BOUND
from .._model.transform import onto_bounds
from .._typing import Array
from .surface import LEAST_INFORMATION, SLOPE, A, Point, Surface

# The longest move of the slope's coordinate over which the last sites are a safe start.
_STRIDE = 0.6


@dataclass
class Maximum:
    point: Point
    curvature: Array  # About minus the Hessian, and positive definite.
    n_iter: int = 0
    converged: bool = False


def best_step(gradient: Array, curvature: Array, low: Array, high: Array) -> tuple[Array, float]:
    """Of the quadratic model within those limits, and the increase there."""
    step, free = np.zeros(gradient.size), low < high
    if free.any():
        root = np.linalg.cholesky(curvature[np.ix_(free, free)])
        target, limits = np.linalg.solve(root, gradient[free]), (low[free], high[free])
        step[free] = optimize.lsq_linear(root.T, target, limits, method="bvls").x
    return step, float(gradient @ step - step @ curvature @ step / 2)


class Search:
    def __init__(self, surface: Surface, report: Callable[[str], None]) -> None:
        self.surface, self._report = surface, report

    def at_slope(self, start: Maximum, coordinate: float, tol: float | None = None) -> Maximum:
        """The maximum with the slope held there, by way of the slopes in between."""
        origin, surface, found = start.point.x[SLOPE], self.surface, start
        count = int(abs(coordinate - origin) / _STRIDE) + 1
        for k, place in enumerate(np.linspace(origin, coordinate, count + 1)[1:], 1):
            point = surface.at(
                np.r_[found.point.x[:SLOPE], place], found.point.posterior.state, 0.1
            )
            found = Maximum(point, found.curvature)
            found = self.run(found, moves_slope=False, tol=tol if k == count else 1.0)
        return found

    def run(self, start: Maximum, moves_slope: bool, tol: float | None = None) -> Maximum:
        surface, point, curvature, radius = self.surface, start.point, start.curvature, 1.0
        tol, most = tol or surface.tol, surface.plain.problem.max_iter
        is_refined = False
        for n_iter in range(start.n_iter + 1, most + 1):
            reach = radius * surface.scale(point.x) * [1, 1, 1, moves_slope]
            low, high = np.clip([-reach, reach], surface.lower - point.x, surface.upper - point.x)
            step, predicted = best_step(point.gradient, curvature, low, high)
            accuracy, state = max(predicted, tol) / 100, point.posterior.state
            if point.posterior.residual > 10 * accuracy and not is_refined:
                point, is_refined = surface.at(point.x, state, accuracy), True
                continue
            length = float(np.abs(step / surface.scale(point.x)).max())
            # A small increase counts unless a tiny radius made it so. Near rho's bound it counts
            # anyway, since rounding there can pass for a slope.
            counts = length < 0.999 * radius or radius > 0.01 or abs(point.x[A]) > NEAR_BOUND
            if predicted < tol and counts:
                return Maximum(point, curvature, n_iter, point.posterior.residual < 10 * tol)
            if radius < 1e-6:
                return Maximum(point, curvature, n_iter)
            x = onto_bounds(point.x + step, surface.lower, surface.upper, 1e-12)
            try:
                trial = surface.at(x, state, accuracy / 3)
            except np.linalg.LinAlgError:
                radius = length / 4
                continue
            actual = trial.value - point.value + point.posterior.residual
            if trial.posterior.residual > predicted:
                radius = length / 4
                continue
            if actual > -3 * predicted or length < 0.3:
                change = (point.gradient - trial.gradient) * (low < high)
                curvature = _updated(curvature, step, change, low < high)
            if actual < 0.1 * predicted:
                radius = length / 2
            elif actual > 0.5 * predicted:
                radius = min(max(radius, 2 * length), 2.0)
            if actual > 0:
                point, is_refined = trial, False
                rho, sigma2_eps, sigma2_e, slope = point.posterior.structure
                self._report(
                    f"iteration {n_iter:3d}  log-likelihood {point.value:.6f}  slope {slope:.6g}  "
                    f"rho {rho:.6f}  sigma2_eps {sigma2_eps:.6g}  sigma2_e {sigma2_e:.6g}"
                )
        return Maximum(point, curvature, most)


def _updated(curvature: Array, step: Array, change: Array, free: Array) -> Array:
    """By BFGS, with Powell's damping to keep it positive definite."""
    expected = curvature @ step
    change, modelled = np.where(free, change, expected), step @ expected
    if (seen := step @ change) < 0.2 * modelled:
        change = expected + (change - expected) * 0.8 * modelled / (modelled - seen)
    updated = curvature + np.outer(change, change) / (step @ change)
    return updated - np.outer(expected, expected) / modelled + 1e-6 * LEAST_INFORMATION
