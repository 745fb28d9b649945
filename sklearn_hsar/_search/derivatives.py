"""The quadratic model for each step, from derivatives of three grades.

1. ESTIMATED: a stochastic gradient, and the information as curvature. It never ends a search.
2. EXACT: the exact gradient, and the information with a secant correction.
3. DIFFERENCES: the gradient and the Hessian by central differences.
"""

import numpy as np

from .differences import Stencil
from .objective import Objective, Point
from .quadratic import Quadratic

ESTIMATED, EXACT, DIFFERENCES = range(3)
# An estimated gradient errs by under a standard error, which is about this increase.
_ESTIMATE_NOISE = 2.0


class Derivatives:
    def __init__(self, objective: Objective, tol: float, grade: int) -> None:
        self._objective, self._tol = objective, tol
        self.grade = max(grade, ESTIMATED if objective.has_estimates else EXACT)
        self.information = np.zeros((objective.lower.size,) * 2)
        self._last: Quadratic | None = None

    def upgrade(self) -> bool:
        """Move to the next grade, if there is one."""
        before, self.grade, self._last = self.grade, min(self.grade + 1, DIFFERENCES), None
        return self.grade > before

    def quadratic_model(self, point: Point, radius: float) -> Quadratic | None:
        objective = self._objective
        try:
            self.information = objective.information(point)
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
        """The first slope, which is the costly one, comes from ``last`` if that is good enough."""
        objective, point, curvature = self._objective, model.point, model.curvature
        others = np.array([objective.slope(point, axis) for axis in range(1, point.x.size)])
        if last and last.point.x[0] != point.x[0] and not objective.has_gradients:
            first, error = last.slope_at(point, others, objective)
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
