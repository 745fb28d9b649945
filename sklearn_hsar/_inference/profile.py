"""Profile-likelihood intervals for rho and the variances.

Each end is the extreme of one parameter over the region where the log-likelihood is within
chi2(1) / 2 of its maximum. The region lives in (x, log k), where k scales all variances.
A known sigma2_eps holds k at 1.
"""

import math
import warnings
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats
from sklearn.exceptions import ConvergenceWarning

from .._model.likelihood import Point
from .._model.objective import FEW_OBSERVED
from .._model.starts import grid
from .._model.transform import onto_bounds
from .._progress import shown
from .._search.differences import conjugate_axes
from .._typing import Array
from .._warn import warn
from .model import Model

# How far below the cut-off a point may be and still count as on it.
_SLACK = 1e-4


class Profile(NamedTuple):
    """Rows for rho and the variances."""

    names: list[str]
    intervals: Array  # NaN for a parameter that is fixed.
    unconverged: Array


def covariance_names(model: Model) -> list[str]:
    of_terms = (f"sigma2[{term.name}]" for term in model.terms)
    of_shocks = (own.name for own in model.problem.dependences)
    return ["rho", "sigma2_eps", "sigma2_e", *of_terms, *of_shocks]


def profile_intervals(model: Model, level: float, verbose: int = 0) -> Profile:
    profile = model.remember(("profile", level), lambda: _profile(model, level, verbose))
    if message := unconverged_message(profile):
        warn(message, ConvergenceWarning)
    return profile


def unconverged_message(profile: Profile) -> str | None:
    if not profile.unconverged.any():
        return None
    names = np.array(profile.names)[profile.unconverged]
    return (
        f"The profile interval of {' and '.join(names)} did not converge, so it may be too short. "
        "Check it with LikelihoodSurfaceDisplay."
    )


def _profile(model: Model, level: float, verbose: int) -> Profile:
    size = len(names := covariance_names(model))
    profile = Profile(names, np.full((size, 2), np.nan), np.zeros(size, dtype=bool))
    if model.estimate.converged and not model.estimate.exact and not model.noise.is_approximate:
        region = _Region(model, level)
        problem = model.problem
        is_free = problem.held.rho is None, problem.estimates_noise, not problem.variances_merge
        ends = list(
            product(np.flatnonzero([*is_free, *model.transform.free[2:]]).tolist(), (-1, 1))
        )
        for which, side in shown(ends, len(ends), "profile end", verbose):
            profile.unconverged[which] |= not region.find_end(which, side)
            end = region.reach(region.furthest(which, side), which, side)
            profile.intervals[which, int(side > 0)] = end
        profile.intervals[1] *= model.problem.observations.weight_scale
    return profile


class _Region:
    def __init__(self, model: Model, level: float) -> None:
        estimate = model.estimate
        self.likelihood, self.transform, self.top = model.likelihood, model.transform, model.point
        self.n, self.scales = model.likelihood.degrees, model.likelihood.known_noise is None
        self.is_small = model.n_observed < FEW_OBSERVED
        self.radius = float(stats.norm.isf((1 - level) / 2))
        self.cutoff = estimate.log_likelihood - self.radius**2 / 2
        self.slack = _SLACK + 10 * estimate.rounding
        self.axes = conjugate_axes(estimate.information, self.transform.free)
        self._points: dict[bytes, Point] = {self.top.x.tobytes(): self.top}
        self._slopes: dict[bytes, tuple[Array, Array]] = {}
        others = estimate.other_maxima
        self.other_starts = [self.at(row[:-1]) for row in others[others[:, -1] > self.cutoff]]
        if self.is_small and self.transform.free[1]:
            # An end can have a rival on an edge, where one of the variances is zero.
            edges = (self.at(np.array([self.top.x[0], v])) for v in (0.0, 1.0)[: 1 + self.scales])
            self.other_starts += [p for p in edges if p.value > self.cutoff and p is not self.top]
        # Such regions can have several arms, which a local search alone would miss.
        if self.is_small or estimate.ols_log_likelihood > self.cutoff - 1:
            a, v = grid(self.transform, fine=self.is_small)
            for i in np.union1d(a, [self.transform.lower[0], 0.0, self.transform.upper[0]]):
                for j in v:
                    self.at(np.array([i, j]))

    def at(self, x: Array) -> Point:
        x = self.transform.clip(x)
        # SLSQP meets a bound only up to rounding.
        x = onto_bounds(x, self.transform.lower, self.transform.upper, 1e-9)
        if x.tobytes() not in self._points:
            self._points[x.tobytes()] = self.likelihood.at(x)
        return self._points[x.tobytes()]

    def slopes(self, point: Point) -> tuple[Array, Array]:
        """The gradients of the log-likelihood and of log sigma2."""
        if (key := point.x.tobytes()) not in self._slopes:
            of_variance = self.likelihood.variance_slopes(point)
            whole = self.likelihood.scores(point) - self.likelihood.log_det_gradient(point) / 2
            self._slopes[key] = whole, of_variance
        return self._slopes[key]

    def log_scale(self, point: Point, side: int) -> float:
        """How far the variances can be scaled at this point before it leaves the region."""
        room = 2 * (point.value - self.cutoff) / self.n * self.scales
        if room < 1e-12:
            return side * math.sqrt(2 * max(room, 0))
        return -math.log(-special.lambertw(-math.exp(-1 - room), 0 if side > 0 else -1).real)

    def _own_axis(self, which: int) -> int | None:
        """The coordinate of rho or of a dependence. A variance has none to itself."""
        return None if 0 < which <= self.transform.n_variances else max(which - 1, 0)

    def reach(self, point: Point, which: int, side: int) -> float:
        if self._own_axis(which) is not None:
            return point.params.flat[which]
        return point.params.flat[which] * point.sigma2 * math.exp(self.log_scale(point, side))

    def furthest(self, which: int, side: int) -> Point:
        """Among all points evaluated so far that are in the region."""
        inside = (p for p in self._points.values() if p.value >= self.cutoff - self.slack)
        return max(inside, key=lambda point: side * self.reach(point, which, side))

    def find_end(self, which: int, side: int) -> bool:
        """Evaluate points until the furthest is the end, and say whether that was confirmed."""
        if self.axes.size and not self._is_limit(self.furthest(which, side), which, side):
            seen = self.furthest(which, side)
            solved = [self._push(p, which, side) for p in (self.top, *self.other_starts)]
            if seen is not self.top and self.is_small:
                solved.append(self._push(seen, which, side))
            for _ in range(6):
                best = self.furthest(which, side)
                if self._is_limit(best, which, side) or self._confirmed(best, solved, which, side):
                    break
                solved.append(self._push(best, which, side, cautious=len(solved)))
            else:
                return False
        return True

    def _is_limit(self, point: Point, which: int, side: int) -> bool:
        """Whether the parameter can go no further, whatever the likelihood."""
        if (axis := self._own_axis(which)) is not None:
            bounds = self.transform.upper if side > 0 else self.transform.lower
            return bool(point.x[axis] == bounds[axis])
        at_top = which == 1 and point.x[1] == self.transform.upper[1]
        return side < 0 and (point.params.flat[which] == 0 or bool(at_top))

    def _confirmed(self, best: Point, solved: list[Point | None], which: int, side: int) -> bool:
        end = self.reach(best, which, side)
        scale = self.top.sigma2 if self._own_axis(which) is None else 1
        close = 1e-3 * abs(end - self.top.params.flat[which] * scale)
        return any(abs(self.reach(p, which, side) - end) <= close for p in solved if p)

    def _push(self, start: Point, which: int, side: int, cautious: int = 0) -> Point | None:
        """Maximise side * parameter from ``start``, in coordinates of about a standard error."""
        axes = self.axes
        if start is not self.top:
            axes = conjugate_axes(self.likelihood.information(start), self.transform.free)
        k_unit = math.sqrt(2 / self.n) * self.scales
        k_range = (-5 / k_unit, 10 / k_unit) if self.scales else (None, None)
        # The log of a variance is nearer to linear. The offset keeps it finite at zero.
        offset = (start.params.flat[which] or 0.1) * start.sigma2

        def point_of(u: Array) -> Point:
            return self.at(start.x + axes @ u[:-1])

        def goal(u: Array, gradient: bool = False) -> Array:
            point = point_of(u)
            if (axis := self._own_axis(which)) is not None:
                return np.append(axes[axis], 0.0) if gradient else axes[axis] @ u[:-1]
            total = point.sigma2 * math.exp(k_unit * u[-1])
            variance = point.params.flat[which] * total
            if not gradient:
                return np.log1p(variance / offset)
            d_share = self.transform.jacobian(point.x)[max(which - 1, 1)] * (
                -1 if which == 1 else 1
            )
            by_x = total * d_share + variance * self.slopes(point)[1]
            return np.append(by_x @ axes, variance * k_unit) / (variance + offset)

        def room(u: Array) -> float:
            log_k = k_unit * u[-1]
            return point_of(u).value - self.n / 2 * (log_k + math.expm1(-log_k)) - self.cutoff

        def room_gradient(u: Array) -> Array:
            by_k = self.n / 2 * math.expm1(-k_unit * u[-1]) * k_unit
            return np.append(self.slopes(point_of(u))[0] @ axes, by_k)

        free, origin = self.transform.free, np.zeros(axes.shape[1] + 1)
        walls = np.column_stack([axes[free], np.zeros(free.sum())])
        box = optimize.LinearConstraint(
            walls, (self.transform.lower - start.x)[free], (self.transform.upper - start.x)[free]
        )
        try:
            direction = side * goal(origin, gradient=True)
            length = float(np.linalg.norm(direction))
            # At this weight the multiplier is near 1, so SLSQP's first Hessian is about right.
            weight = -side * self.radius / length / 3**cautious
            first = direction / length * math.sqrt(2 * max(start.value - self.cutoff, 0))
            first[:-1] = np.linalg.lstsq(axes, point_of(first).x - start.x, rcond=None)[0]
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Values in x were outside bounds")
                result = optimize.minimize(
                    lambda u: weight * goal(u),
                    first,
                    jac=lambda u: weight * goal(u, gradient=True),
                    method="SLSQP",
                    bounds=[(None, None)] * (origin.size - 1) + [k_range],
                    constraints=[{"type": "ineq", "fun": room, "jac": room_gradient}, box],
                    options={"ftol": self.slack / 4, "maxiter": 40},
                )
        except (np.linalg.LinAlgError, ZeroDivisionError):
            return None
        return point_of(result.x) if result.success else None
