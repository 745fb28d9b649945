"""The quadratic model for each step, from derivatives of three grades.

1. ESTIMATED: a stochastic gradient, and the information as curvature. It never ends a search.
2. EXACT: the exact gradient, and the information with a secant correction.
3. DIFFERENCES: the gradient and the Hessian by central differences.
"""

from itertools import chain

import numpy as np

from .differences import Stencil
from .objective import Objective, Point
from .quadratic import Quadratic

ESTIMATED, EXACT, DIFFERENCES = range(3)
# An estimated gradient errs by under a standard error, which is about this increase.
_ESTIMATE_NOISE = 2.0
# Over a step this short, in ``scale``, the information and an active bound stay as they are.
_SHORT = 0.1


class Derivatives:
    def __init__(self, objective: Objective, tol: float, grade: int) -> None:
        self._objective, self._tol = objective, tol
        self.grade = max(grade, ESTIMATED if objective.has_estimates else EXACT)
        size = objective.lower.size
        self.information, self._informed_at = np.zeros((size, size)), np.full(size, np.inf)
        self._last: Quadratic | None = None

    def upgrade(self) -> bool:
        """Move to the next grade, if there is one."""
        before, self.grade, self._last = self.grade, min(self.grade + 1, DIFFERENCES), None
        return self.grade > before

    def quadratic_model(self, point: Point, radius: float) -> Quadratic | None:
        objective = self._objective
        moved = np.abs((point.x - self._informed_at) / objective.scale(point.x)).max()
        try:
            if self.grade != EXACT or moved > _SHORT or objective.has_gradients:
                self.information, self._informed_at = objective.information(point), point.x
            if self.grade == DIFFERENCES:
                return self._by_differences(point)
            model = Quadratic(point, np.zeros(point.x.size), self.information, self.information)
            if self.grade == ESTIMATED:
                gradient = objective.estimated_gradient(point)
                model = self._corrected(model._replace(gradient=gradient))
                if model.maximum_within(radius, objective)[1] < _ESTIMATE_NOISE + self._tol:
                    self.grade, model = EXACT, self._with_gradient(model, radius, model)
            else:
                model = self._corrected(self._with_gradient(model, radius, self._last))
            self._last = model
            return model
        except np.linalg.LinAlgError:
            return None

    def _corrected(self, model: Quadratic) -> Quadratic:
        if self._last is None or self._objective.has_gradients:
            return model
        return model.with_secant(self._last, self._objective)

    def _with_gradient(self, model: Quadratic, radius: float, last: Quadratic | None) -> Quadratic:
        """The first slope, which is the costly one, comes from the cheapest source that will do."""
        objective, point, curvature = self._objective, model.point, model.curvature
        others = np.array([self._slope(model, axis, last) for axis in range(1, point.x.size)])
        rough = objective.rough_slopes(point) if objective.has_estimates else iter(())
        if last and last.point.x[0] != point.x[0] and not objective.has_gradients:
            rough = chain([last.slope_at(point, others, objective)], rough)
        for first, error in rough:
            model = model._replace(gradient=np.append(first, others), error=error)
            x, increase = model.maximum_within(radius, objective)
            moves = 1 + np.flatnonzero(((objective.lower < x) & (x < objective.upper))[1:])
            cross = curvature[0, moves]
            along_ridge = (
                curvature[0, 0] - cross @ np.linalg.pinv(curvature[moves][:, moves]) @ cross
            )
            if error**2 < along_ridge * max(increase / 5, self._tol) / 10:
                return model
        return model._replace(gradient=np.append(objective.slope(point, 0), others), error=0.0)

    def _slope(self, model: Quadratic, axis: int, last: Quadratic | None) -> float:
        """A slope that points out of the box by several standard deviations will stay so."""
        x, bends = model.point.x, np.abs(model.curvature[axis])
        if last and last.point.x[axis] == x[axis] == self._objective.upper[axis]:
            step = np.abs(x - last.point.x)
            least = last.gradient[axis] - 2 * bends @ step
            if step.max() < _SHORT and least > 2.5 * bends[axis] ** 0.5:
                return float(least)
        return self._objective.slope(model.point, axis)

    def _by_differences(self, point: Point) -> Quadratic:
        objective, x = self._objective, point.x
        free, at_bound = objective.lower < objective.upper, np.zeros(x.size)
        outward = (x == objective.upper) * 1.0 - (x == objective.lower)
        for axis in (1 + np.flatnonzero(outward[1:])).tolist():
            # At an active bound, differences along it are all that count.
            if (slope := objective.slope(point, axis)) * outward[axis] > 0:
                free[axis], at_bound[axis] = False, slope
        if not free.any():
            return Quadratic(point, at_bound, np.zeros((x.size, x.size)), self.information)
        gradient, curvature = Stencil.around(objective, point, self.information, free).derivatives()
        return Quadratic(point, gradient + at_bound, curvature, self.information)
