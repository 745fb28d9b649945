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
        self.information, self._informed_at = np.zeros((2, 2)), np.full(2, np.inf)
        self._last: Quadratic | None = None

    def upgrade(self) -> bool:
        """Move to the next grade, if there is one."""
        before, self.grade, self._last = self.grade, min(self.grade + 1, DIFFERENCES), None
        return self.grade > before

    def quadratic_model(self, point: Point, radius: float) -> Quadratic | None:
        objective = self._objective
        moved = np.abs((point.x - self._informed_at) / objective.scale(point.x)).max()
        try:
            if self.grade != EXACT or moved > _SHORT:
                self.information, self._informed_at = objective.information(point), point.x
            if self.grade == DIFFERENCES:
                return self._by_differences(point)
            model = Quadratic(point, np.zeros(2), self.information, self.information)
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
        return model.with_secant(self._last, self._objective) if self._last else model

    def _with_gradient(self, model: Quadratic, radius: float, last: Quadratic | None) -> Quadratic:
        """As exact as matters, from the cheapest source that is good enough."""
        objective, point, ((aa, av), (_, vv)) = self._objective, model.point, model.curvature
        second, slopes = 0.0, objective.first_slopes(point)
        if last and last.point.x[1] == point.x[1] == objective.upper[1]:
            step = abs(point.x[0] - last.point.x[0])
            second = (last.gradient[1] - 2 * abs(av) * step) * (step < _SHORT)
        # A slope that points out of the box by several standard deviations will stay so.
        if second <= 2.5 * max(vv, 0.0) ** 0.5:
            second = objective.slope(point, 1)
        if last and last.point.x[0] != point.x[0]:
            slopes = chain([last.slope_at(point, second, objective)], slopes)
        for first, error in slopes:
            model = model._replace(gradient=np.array([first, second]), error=error)
            x, increase = model.maximum_within(radius, objective)
            is_inside = objective.lower[1] < x[1] < objective.upper[1]
            along_ridge = aa - av**2 / vv if is_inside and vv else aa
            if error**2 < along_ridge * max(increase / 5, self._tol) / 10:
                break
        return model

    def _by_differences(self, point: Point) -> Quadratic:
        objective, x = self._objective, point.x
        free, at_bound = objective.lower < objective.upper, np.zeros(2)
        if free[1] and x[1] in (objective.lower[1], objective.upper[1]):
            # At an active bound, differences along it are all that count.
            slope = objective.slope(point, 1)
            if slope * (1 if x[1] == objective.upper[1] else -1) > 0:
                free[1], at_bound[1] = False, slope
        if not free.any():
            return Quadratic(point, at_bound, np.zeros((2, 2)), self.information)
        gradient, curvature = Stencil(objective, point, self.information, free).derivatives()
        return Quadratic(point, gradient + at_bound, curvature, self.information)
