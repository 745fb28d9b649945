"""The climb to a local maximum: Newton steps inside a trust region and the transform's box.

It starts on a cheap quadratic model, and changes to measured second derivatives if that stops
making headway. An estimated gradient cannot end a climb.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from .._model.likelihood import Likelihood, Point
from .._typing import Array
from .differences import Stencil
from .quadratic import CheapModel, best_in_box

_CHEAP_ITERATIONS = 15
_LARGEST_RADIUS = 3.0


@dataclass(frozen=True)
class Settings:
    tol: float
    max_iter: int
    report: Callable[[str], None] = lambda line: None


@dataclass
class Climb:
    """A climb in progress, or its outcome."""

    likelihood: Likelihood
    settings: Settings
    point: Point
    measured: bool = False
    n_iter: int = 0
    converged: bool = False
    information: Array = field(default_factory=lambda: np.zeros((2, 2)))
    _radius: float = 1.0
    _stuck: bool = False
    _on_course: bool = False  # The last step gained about what an exact gradient promised.

    def __post_init__(self) -> None:
        self._cheap = CheapModel(self.likelihood, self.point)

    def run(self, known: Sequence["Climb"] = ()) -> "Climb":
        """Climb until converged, or until heading for a summit in ``known``, which is returned."""
        while not (self.converged or self._stuck) and self.n_iter < self.settings.max_iter:
            self.n_iter += 1
            self._iterate()
            rho, noise, signal = self.point.params
            self.settings.report(
                f"iteration {self.n_iter:3d}  log-likelihood {self.point.value:.6f}  rho {rho:.6f}"
                f"  sigma2_eps {noise * self.point.sigma2:.6g}"
                f"  sigma2_e {signal * self.point.sigma2:.6g}"
            )
            for summit in known:
                if summit.covers(self.point):
                    return summit
        return self

    def polish(self) -> "Climb":
        """Confirm convergence with measured derivatives, which a flat likelihood calls for."""
        if self.converged and not self.measured and self.n_iter < self.settings.max_iter:
            self.measured, self.converged, self._radius = True, False, 1.0
        return self.run()

    def covers(self, point: Point) -> bool:
        """Whether ``point`` is just below this summit and close to it."""
        offset = point.x - self.point.x
        return bool(
            self.converged
            and 0 <= self.point.value - point.value + point.rounding < 0.05
            and abs(offset[0]) < 0.25
            and abs(offset[1]) < 0.05
        )

    def _iterate(self) -> None:
        if self.point.exact:
            self.converged = True
            return
        self.measured |= self.n_iter > _CHEAP_ITERATIONS
        try:
            gradient, curvature = self._quadratic_model()
        except np.linalg.LinAlgError:
            self._give_up()
            return
        failures = 0
        while not self._try_step(gradient, curvature):
            failures += 1
            if self._cheap.is_estimated and failures == 2:
                self._cheap.stop_estimating()
                self._radius = max(self._radius, 0.5)
                return
            if failures == (12 if self.measured else 4):
                self._give_up()
                return

    def _give_up(self) -> None:
        self._stuck, self.measured, self._radius = self.measured, True, 0.5

    def _quadratic_model(self) -> tuple[Array, Array]:
        if self.measured:
            self._cheap.stop_estimating()
            self.information = self.likelihood.information(self.point)
            return self._measured_model(self.likelihood.scores(self.point))
        gradient, curvature = self._cheap.at(
            self.point, lambda g, c: self._best_step(g, c)[1], self._enough(self.point)
        )
        self.information = self._cheap.information
        return gradient, curvature

    def _measured_model(self, scores: Array) -> tuple[Array, Array]:
        likelihood, point = self.likelihood, self.point
        free, pressure = likelihood.transform.free, 0.0
        if free[1] and point.x[1] in (0, 1):
            # While the gradient presses on an edge, differences along it are all that count.
            slope = scores[1] - likelihood.log_det_slope(point, 1) / 2
            if slope * (point.x[1] - 0.5) > 0:
                free, pressure = np.array([True, False]), slope
        stencil = Stencil(likelihood, point, self.information, free)
        if not stencil.is_finite:
            raise np.linalg.LinAlgError("The likelihood is not finite nearby.")
        gradient, curvature = stencil.quadratic_model()
        return gradient + np.array([0.0, pressure]), curvature

    def _best_step(self, gradient: Array, curvature: Array) -> tuple[Array, float, float]:
        """The model's best point in the trust region, the gain it promises and its distance."""
        transform, here = self.likelihood.transform, self.point.x
        unit = np.array([1.0, 2 / transform.span(here[0])])
        lower, upper = (transform.clip(here + side * self._radius * unit) for side in (-1, 1))
        x, promised = best_in_box(gradient, curvature, here, lower, upper)
        return x, promised, float(np.max(np.abs(x - here) / unit))

    def _enough(self, *points: Point) -> float:
        """A gain this small ends the climb."""
        return max(self.settings.tol * self.likelihood.n, *(10 * p.rounding for p in points))

    def _try_step(self, gradient: Array, curvature: Array) -> bool:
        """Take the model's best step if it helps, else shrink the region and return False."""
        point = self.point
        x, promised, length = self._best_step(gradient, curvature)
        held_back = length > 0.999 * self._radius
        if self._on_course and not (self.measured or held_back):
            self.converged = promised <= self._enough(point) / 20
            if self.converged:
                return True
        trial = self.likelihood.at(x) if length else point
        gained = trial.value - point.value
        rounding = 10 * max(point.rounding, trial.rounding)
        enough = self._enough(point, trial)
        self._on_course = self._cheap.is_sparing and abs(gained - promised) < promised / 2

        final = promised <= enough and not self._cheap.is_estimated
        if final and (not held_back or (self.measured and self._radius > 1e-3)):
            if gained >= -rounding:
                self.point = trial
            if self.measured:
                self.converged = gained <= 2 * enough
            else:
                self.converged = _left_on_line(promised, gained, rounding) <= enough / 10
                self.measured = gained < -rounding
            return True
        if gained < 0.25 * promised:
            self._radius = length / 3
        elif gained > 0.6 * promised and held_back:
            self._radius = min(2 * self._radius, _LARGEST_RADIUS)
        if gained > 0:
            self.point = trial
        return gained > 0


def _left_on_line(promised: float, gained: float, rounding: float) -> float:
    """What a parabola through the outcome of a Newton step says is left along its line."""
    if abs(gained - promised) <= rounding:
        return 0.0
    bend = 2 * promised - gained
    return (gained - promised) ** 2 / bend if bend > 0 else np.inf
