"""The climb to a local maximum: Newton steps inside a trust region and the chart's box.

It starts with the average information as its curvature, which is cheap, and changes to measured
second derivatives if that stops making headway. A large problem takes its first steps on
estimated gradients, but only exact ones can end a climb.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from .._typing import Array
from .likelihood import Likelihood, Point
from .shortcuts import FilterSlopes, TraceProbes
from .stencil import Stencil

_CHEAP_ITERATIONS = 15
_LARGEST_RADIUS = 3.0
# Observations from which factorisations are worth sparing.
_MANY_OBSERVED = 1000
# An estimated gradient can promise about this much at the maximum itself.
_ESTIMATE_NOISE = 2.0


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
    _previous: tuple[Array, Array] | None = None

    def __post_init__(self) -> None:
        large = self.likelihood.n >= _MANY_OBSERVED and not self.point.exact
        self._probes = TraceProbes(self.likelihood) if large else None
        self._filter_slopes = FilterSlopes(self.likelihood) if large else None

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
            if self._filter_slopes is not None:
                self._filter_slopes.note(self.point.x)
            gradient, curvature = self._quadratic_model()
        except np.linalg.LinAlgError:
            self._give_up()
            return
        failures = 0
        while not self._try_step(gradient, curvature):
            failures += 1
            if self._probes is not None and failures == 2:
                self._probes, self._previous, self._radius = None, None, max(self._radius, 0.5)
                return
            if failures == (12 if self.measured else 4):
                self._give_up()
                return

    def _give_up(self) -> None:
        self._stuck, self.measured, self._radius = self.measured, True, 0.5

    def _quadratic_model(self) -> tuple[Array, Array]:
        likelihood, point = self.likelihood, self.point
        scores, self.information = likelihood.scores(point)
        if self.measured:
            self._probes = None
            return self._measured_model(scores)
        if self._probes is None:
            gradient = self._exact_gradient(scores)
            curvature = self._corrected_information(gradient)
        else:
            gradient = (scores - self._probes.log_det_gradient(point) / 2) * likelihood.chart.free
            curvature = self._corrected_information(gradient)
            if self._best_step(gradient, curvature)[1] < _ESTIMATE_NOISE + self._enough(point):
                self._probes, gradient = None, self._exact_gradient(scores)
        self._previous = point.x, gradient
        return gradient, curvature

    def _corrected_information(self, gradient: Array) -> Array:
        if self._previous is None:
            return self.information
        x, before = self._previous
        return _secant(self.information, self.point.x - x, before - gradient)

    def _exact_gradient(self, scores: Array) -> Array:
        log_det_gradient = self.likelihood.log_det_gradient(self.point, self._filter_slope())
        return (scores - log_det_gradient / 2) * self.likelihood.chart.free

    def _filter_slope(self) -> float | None:
        (aa, av), (_, vv) = self.information
        # With no field the two log-determinants cancel exactly, which beats any slope.
        if self._filter_slopes is None or self.point.shape.signal == 0 or vv <= 0:
            return None
        # An error this small costs a thousandth of what the stopping rule allows.
        along_ridge = max(aa - av**2 / vv, 0.0)
        tolerance = np.sqrt(2e-3 * self.settings.tol * self.likelihood.n * along_ridge)
        return self._filter_slopes.slope(self.point, tolerance)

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

    def _best_step(self, gradient: Array, curvature: Array) -> tuple[Array, float, float]:
        """The model's best point in the trust region, the gain it promises and its distance."""
        chart, here = self.likelihood.chart, self.point.x
        unit = np.array([1.0, 2 / chart.span(here[0])])
        lower, upper = (chart.clip(here + side * self._radius * unit) for side in (-1, 1))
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
        trial = self.likelihood.at(x) if length else point
        gained = trial.value - point.value
        rounding = 10 * max(point.rounding, trial.rounding)
        enough = self._enough(point, trial)

        final = promised <= enough and self._probes is None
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
