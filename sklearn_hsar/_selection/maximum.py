"""Where the searches of a selection model start."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._model.starts import CLEAR_HEIGHT, USUAL, moran_z_of
from .._search.derivatives import DIFFERENCES, EXACT
from .._search.differences import Stencil
from .._search.local import LocalSearch
from .._search.multistart import Maxima
from .._search.objective import Settings
from .._typing import Array
from .propagation import State, Structure
from .surface import SLOPE, STEEPEST, A, Point, Surface

# With a standard error above this on the slope's coordinate, other slopes are tried as starts.
_UNSURE, _OTHER_SLOPES = 0.1, (-1.2, 1.2)
# The longest move of the slope's coordinate over which the last sites are a safe start.
_STRIDE = 0.6
# The plain model's other maxima that are tried, and a Moran's z that is more than chance.
_RIVALS, _CLEAR_Z = 2, 2.5


@dataclass
class Maximum:
    surface: Surface
    search: LocalSearch
    others: tuple[Point, ...] = ()

    @cached_property
    def free(self) -> Array:
        """The coordinates that are estimated and not on a boundary."""
        surface, objective, x = self.surface, self.search.objective, self.search.point.x
        free = (objective.lower < x) & (x < objective.upper)
        free[A] &= not surface.is_rho_at_bound(x) and not surface.is_rho_idle(x)
        return free

    @cached_property
    def stencil(self) -> Stencil:
        point = self.search.point
        return Stencil.around(self.search.objective, point, point.information, self.free)

    def confirmed(self) -> "Maximum":
        """Secants can overrate the curvature and stop short, which the true one shows."""
        search, (gradient, curvature) = self.search, self.stencil.derivatives()
        increase = gradient @ np.linalg.pinv(curvature) @ gradient / 2
        if not search.converged or increase <= self.surface.tol:
            return self
        search.point, search.converged = self.stencil.center, False
        search.derivatives.grade = DIFFERENCES
        return Maximum(self.surface, search.run())

    @property
    def slope_error(self) -> float:
        """The standard error of the slope's coordinate, which is infinite where there is none."""
        root = self.stencil.passed_on(lambda point: point.x[SLOPE])
        return float(np.linalg.norm(root)) if root is not None and self.free[SLOPE] else np.inf


class Multistart:
    def __init__(self, surface: Surface, report: Callable[[str], None]) -> None:
        self.surface, most = surface, surface.plain.problem.max_iter
        self._settings = Settings(surface.tol, most, lambda k, at: report(_progress(k, at)))

    def at_slope(self, slope: float, known: tuple[Structure, State] | None = None) -> Maximum:
        """``known`` is a maximum at another slope."""
        surface, maxima = self.surface, Maxima(self._settings)
        if abs(slope) * surface.spread > STEEPEST:
            raise ValueError(
                f"A slope of {slope:g} is too steep: it is for each unit of y, whose residuals "
                f"have a standard deviation of {surface.spread:.3g}. Values from "
                f"{-1 / surface.spread:.2g} to {1 / surface.spread:.2g} are strong "
                f"already, and the limit is {STEEPEST:g} times that."
            )
        coordinate = math.asinh(slope * surface.spread)
        held = surface.holding(coordinate)
        maxima.search(held, self._walks([surface.origin], coordinate), EXACT)
        starts = self._other_fields(maxima.highest.point)
        # Where it is nearer than slope 0, it may lead to a higher maximum.
        if known is not None and abs(slope - known[0].slope) < abs(slope):
            starts.append(
                surface.at(surface.locate(known[0]), known[1], surface.origin.information, 0.1)
            )
        maxima.search(held, self._walks(starts, coordinate), EXACT)
        return Maximum(surface, maxima.ranked()[0])

    def over_slopes(self) -> Maximum:
        surface, maxima = self.surface, Maxima(self._settings)
        maxima.search(surface, [surface.origin], EXACT)
        first = Maximum(surface, maxima.highest).confirmed()
        starts = self._other_fields(first.search.point)
        if starts or first.slope_error > _UNSURE:
            for coordinate in _OTHER_SLOPES:
                walks = self._walks([*starts, surface.origin], coordinate, settle=True)
                maxima.search(surface, walks, EXACT)
        best, *others = maxima.ranked()
        found = first if best is first.search else Maximum(surface, best).confirmed()
        found.others = tuple(other.point for other in others)
        return found

    def _walks(
        self, starts: list[Point], coordinate: float, settle: bool = False
    ) -> Iterator[Point]:
        """Each start, led to that coordinate of the slope by rough maxima at those in between."""
        rough = replace(self._settings, tol=1.0)
        for point in starts:
            origin = point.x[SLOPE]
            places = np.linspace(origin, coordinate, int(abs(coordinate - origin) / _STRIDE) + 2)
            with suppress(np.linalg.LinAlgError):
                for place in places[1:]:
                    x, held = np.r_[point.x[:SLOPE], place], self.surface.holding(place)
                    point = held.at(x, point.posterior.state, point.information, 0.03)
                    if place != coordinate or settle:
                        point = LocalSearch(held, rough, point, EXACT).run().point
                yield point

    def _other_fields(self, found: Point) -> list[Point]:
        """Starts at other values of rho, where the observed responses may have misled the first."""
        surface, plain, origin = self.surface, self.surface.plain.estimate, self.surface.origin
        x, (a, level), data = found.x, USUAL, surface.propagation
        places = [row[:2] for row in plain.other_maxima[:_RIVALS]]
        # Strong selection evens out the observed responses, and can hide their field.
        is_faint = plain.log_likelihood - plain.ols_log_likelihood < 2 * CLEAR_HEIGHT
        if is_faint or surface.is_rho_idle(x) or surface.is_rho_at_bound(x):
            places.append(surface.transform.at_level(a, level))
        # Where observed units are seldom neighbours, only the selection shows the sign of rho.
        clustering = moran_z_of(data.covariance.W, origin.posterior.pull)
        if surface.transform.free[A] and clustering * np.sign(x[A]) < -_CLEAR_Z:
            places.append(surface.transform.at_level(np.copysign(a, clustering), level))
        starts = []
        for place in places:
            with suppress(np.linalg.LinAlgError):
                x = np.r_[place, origin.x[2:]]
                starts.append(surface.at(x, origin.posterior.state, origin.information, 0.1))
        return starts


def _progress(iteration: int, point: Point) -> str:
    rho, sigma2_eps, sigma2_e, slope = point.posterior.structure
    return (
        f"iteration {iteration:3d}  log-likelihood {point.value:.6f}  slope {slope:.6g}  "
        f"rho {rho:.6f}  sigma2_eps {sigma2_eps:.6g}  sigma2_e {sigma2_e:.6g}"
    )
