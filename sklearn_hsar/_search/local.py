"""A local search: Newton's method in a trust region, on a box (Nocedal and Wright 2006, ch. 4)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .derivatives import DIFFERENCES, ESTIMATED, EXACT, Derivatives
from .objective import Objective, Point, Settings
from .quadratic import Quadratic

# By grade of derivatives, the rejected steps in a row after which it is given up.
_REJECTIONS = (1, 4, 12)
# Iterations after which only differences are trusted.
_PATIENCE = 15


class Step(NamedTuple):
    predicted: float  # The increase, like the next two.
    actual: float
    rounding: float
    negligible: bool


class LocalSearch:
    """A search in progress, or its outcome."""

    def __init__(self, objective: Objective, settings: Settings, start: Point, grade: int) -> None:
        self.objective, self.settings, self.point = objective, settings, start
        self.derivatives = Derivatives(objective, settings.tol, grade)
        self.n_iter, self._radius = 0, 1.0
        self.converged = start.exact or not np.any(objective.lower < objective.upper)

    def run(self, known: Sequence["LocalSearch"] = ()) -> "LocalSearch":
        """Search until converged, or until near a maximum in ``known``, which is then returned."""
        while not self.converged and self.n_iter < self.settings.max_iter:
            self.n_iter += 1
            model = self.derivatives.quadratic_model(self.point, self._radius)
            step = self._take_step(model) if model else None
            self.converged = self.point.exact or (step is not None and self._is_last(step))
            self.settings.report(self.n_iter, self.point)
            if step is None or self.n_iter == _PATIENCE:
                self._radius = 0.5
                if not self.derivatives.upgrade() and step is None:
                    break
            if same := [maximum for maximum in known if maximum.covers(self.point)]:
                return same[0]
        return self

    def covers(self, point: Point) -> bool:
        """Whether ``point`` is just below this maximum and close to it."""
        offset = np.abs(point.x - self.point.x) / self.objective.scale(self.point.x)
        below = self.point.value - point.value + point.rounding
        return bool(self.converged and 0 <= below < 0.05 and offset.max() < 0.25)

    def _take_step(self, model: Quadratic) -> Step | None:
        """Shrink the trust region until its best point is better, or no better is to be had."""
        here, grade, tol = self.point, self.derivatives.grade, self.settings.tol
        for _ in range(_REJECTIONS[grade]):
            x, predicted = model.maximum_within(self._radius, self.objective)
            length = float(np.max(np.abs(x - here.x) / self.objective.scale(here.x)))
            at_radius = length > 0.999 * self._radius
            # A small increase counts only if the trust region is not what made it small.
            counts = not at_radius or (grade == DIFFERENCES and self._radius > 1e-3)
            # A last small step is worth taking only where it checks an inexact gradient.
            least = tol if self.objective.has_gradients else tol / 20 * (self.n_iter > 1)
            if counts and grade == EXACT and predicted < least:
                return Step(0.0, 0.0, 0.0, negligible=True)
            trial = self.objective.step(here, x, predicted) if length else here
            actual, rounding = trial.value - here.value, 10 * max(here.rounding, trial.rounding)
            if counts and grade != ESTIMATED and predicted <= max(tol, rounding):
                self.point = trial if actual >= -rounding else here
                failed = actual < -rounding and grade != DIFFERENCES and not model.error
                return None if failed else Step(predicted, actual, rounding, negligible=True)
            if actual < 0.25 * predicted:
                self._radius = length / 3
            elif actual > 0.6 * predicted and at_radius:
                self._radius = min(2 * self._radius, 3.0)
            if actual > 0:
                self.point = trial
                return Step(predicted, actual, rounding, negligible=False)
        return None

    def _is_last(self, step: Step) -> bool:
        """Whether a negligible increase was predicted, and the outcome bears that out."""
        tol = max(self.settings.tol, step.rounding)
        if not step.negligible or self.derivatives.grade == DIFFERENCES:
            return step.negligible and step.actual <= 2 * tol
        # A parabola through the outcome leaves miss^2 / bend to gain along the step.
        miss, bend = abs(step.actual - step.predicted), 2 * step.predicted - step.actual
        return miss <= step.rounding or miss**2 <= bend * tol / 10
