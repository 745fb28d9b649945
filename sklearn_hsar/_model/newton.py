"""The climb to a local maximum: Newton steps inside a trust region and the chart's box.

It starts with the average information as its curvature, which is cheap, and changes to measured
second derivatives if that stops making headway.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from .._typing import Array
from .likelihood import Likelihood, Point
from .stencil import Stencil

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
    _radius: float = 1.5
    _stuck: bool = False
    _previous: tuple[Array, Array] | None = None

    def run(self, known: Sequence["Climb"] = ()) -> "Climb":
        """Climb until converged, or until heading for a summit in ``known``, which is returned."""
        while not (self.converged or self._stuck) and self.n_iter < self.settings.max_iter:
            self.n_iter += 1
            self._iterate()
            rho, noise, signal = self.point.shape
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
            if failures == (12 if self.measured else 4):
                self._give_up()
                return

    def _give_up(self) -> None:
        self._stuck, self.measured, self._radius = self.measured, True, 0.5

    def _quadratic_model(self) -> tuple[Array, Array]:
        likelihood, point = self.likelihood, self.point
        gradient, self.information = likelihood.scores(point)
        if self.measured:
            return self._measured_model(gradient)
        gradient = (gradient - likelihood.log_det_gradient(point) / 2) * likelihood.chart.free
        curvature = self.information
        if self._previous is not None:
            curvature = _secant(
                curvature, point.x - self._previous[0], self._previous[1] - gradient
            )
        self._previous = point.x, gradient
        return gradient, curvature

    def _measured_model(self, scores: Array) -> tuple[Array, Array]:
        likelihood, point = self.likelihood, self.point
        free, pressure = likelihood.chart.free, 0.0
        if free[1] and point.x[1] in (0, 1):
            # While the gradient presses on an edge, differences along it are all that count.
            slope = scores[1] - likelihood.log_det_gradient(point)[1] / 2
            if slope * (point.x[1] - 0.5) > 0:
                free, pressure = np.array([True, False]), slope
        stencil = Stencil(likelihood, point, self.information, free)
        if not stencil.is_finite:
            raise np.linalg.LinAlgError("The likelihood is not finite nearby.")
        gradient, curvature = stencil.quadratic_model()
        return gradient + np.array([0.0, pressure]), curvature

    def _try_step(self, gradient: Array, curvature: Array) -> bool:
        """Take the model's best step if it helps, else shrink the region and return False."""
        chart, point = self.likelihood.chart, self.point
        unit = np.array([1.0, 2 / chart.span(point.x[0])])
        reach = self._radius * unit
        x, promised = best_in_box(
            gradient,
            curvature,
            point.x,
            np.maximum(chart.lower, point.x - reach),
            np.minimum(chart.upper, point.x + reach),
        )
        length = float(np.max(np.abs(x - point.x) / unit))
        held_back = length > 0.999 * self._radius
        trial = self.likelihood.at(x) if length else point
        gained = trial.value - point.value
        rounding = 10 * max(point.rounding, trial.rounding)
        enough = max(self.settings.tol * self.likelihood.n, rounding)

        if promised <= enough and (not held_back or (self.measured and self._radius > 1e-3)):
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


def _secant(curvature: Array, step: Array, change: Array) -> Array:
    """Correct the curvature along the last step by how the gradient really changed (BFGS)."""
    expected = curvature @ step
    modelled, seen = step @ expected, step @ change
    # After a long step, the change says little about the curvature here.
    if abs(step[0]) > 0.5 or abs(step[1]) > 0.1 or not 0.1 * modelled < seen < 10 * modelled:
        return curvature
    return curvature - np.outer(expected, expected) / modelled + np.outer(change, change) / seen


def best_in_box(
    gradient: Array, curvature: Array, x: Array, lower: Array, upper: Array
) -> tuple[Array, float]:
    """Maximise a quadratic around x, concave or not, over a box. Return the point and the gain."""
    candidates = [x]
    if curvature[0, 0] > 0 and np.linalg.det(curvature) > 0:
        peak = x + np.linalg.solve(curvature, gradient)
        if np.all((lower <= peak) & (peak <= upper)):
            return peak, float(gradient @ (peak - x)) / 2
    for fixed, moving in ((0, 1), (1, 0)):
        for edge in (lower[fixed], upper[fixed]):
            places = [lower[moving], upper[moving]]
            if curvature[moving, moving] > 0:
                slope = gradient[moving] - curvature[moving, fixed] * (edge - x[fixed])
                peak = x[moving] + slope / curvature[moving, moving]
                places = [min(max(peak, lower[moving]), upper[moving])]
            candidates += [np.array([edge, at] if moving else [at, edge]) for at in places]
    steps = np.array(candidates) - x
    gains = steps @ gradient - ((steps @ curvature) * steps).sum(axis=1) / 2
    best = int(gains.argmax())
    return candidates[best], float(gains[best])
