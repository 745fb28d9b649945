"""The global maximum: one local search, and more where the data leave room for another."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from .._model.starts import CLEAR_HEIGHT, USUAL, moran_z_of
from .._typing import Array
from .curvature import Curvature
from .propagation import State, Structure
from .search import Maximum, Search
from .surface import STEEPEST, A, Surface

# With a standard error above this on the slope's coordinate, other slopes are tried as starts.
_UNSURE = 0.1
_OTHER_SLOPES = (-1.2, 1.2)
_RESTARTS = 3
# The plain model's other maxima that are tried, and a Moran's z that is more than chance.
_RIVALS, _CLEAR_Z = 2, 2.5


class Multistart:
    def __init__(self, surface: Surface, gamma: Array, report: Callable[[str], None]) -> None:
        self.surface, self._search = surface, Search(surface, report)
        self.origin = Maximum(*surface.start(gamma))

    def at_slope(self, slope: float, known: tuple[Structure, State] | None = None) -> Maximum:
        """``known`` is a maximum at another slope."""
        if abs(slope) * self.surface.spread > STEEPEST:
            raise ValueError(
                f"A slope of {slope:g} is too steep: it is for each unit of y, whose residuals "
                f"have a standard deviation of {self.surface.spread:.3g}. Values from "
                f"{-1 / self.surface.spread:.2g} to {1 / self.surface.spread:.2g} are strong "
                f"already, and the limit is {STEEPEST:g} times that."
            )
        coordinate = math.asinh(slope * self.surface.spread)
        found = [self._search.at_slope(self.origin, coordinate)]
        starts = self._other_fields(found[0])
        # Where it is nearer than slope 0, it may lead to a higher maximum.
        if known is not None and abs(slope - known[0].slope) < abs(slope):
            point = self.surface.at(self.surface.locate(known[0]), known[1], 0.1)
            starts.append(Maximum(point, self.origin.curvature))
        for start in starts:
            with suppress(np.linalg.LinAlgError):
                found.append(self._search.at_slope(start, coordinate))
        return max(found, key=self._merit)

    def confirmed(self, maximum: Maximum, moves_slope: bool) -> tuple[Maximum, Curvature]:
        """BFGS can overrate the curvature and stop short, which the true one shows."""
        curvature = Curvature(self.surface, maximum, moves_slope)
        for _ in range(_RESTARTS):
            if not maximum.converged or not (start := curvature.restart(maximum)):
                break
            maximum = self._search.run(start, moves_slope)
            curvature = Curvature(self.surface, maximum, moves_slope)
        return maximum, curvature

    def over_slopes(self) -> tuple[Maximum, Curvature, list[Maximum]]:
        """Also the other local maxima."""
        first, curvature = self.confirmed(self._search.run(self.origin, True), True)
        starts = self._other_fields(first)
        if starts or curvature.slope_error() > _UNSURE:
            starts.append(self.origin)
        best, *others = sorted([first, *self._further(starts)], key=self._merit, reverse=True)
        if best.point.value < first.point.value + 100 * self.surface.tol and (
            first.converged or best is first
        ):
            return first, curvature, [best, *others]
        return *self.confirmed(best, True), others

    def _further(self, starts: list[Maximum]) -> Iterator[Maximum]:
        for start in starts:
            for coordinate in _OTHER_SLOPES:
                with suppress(np.linalg.LinAlgError):
                    there = self._search.at_slope(start, coordinate, tol=0.1)
                    yield self._search.run(there, moves_slope=True)

    def _merit(self, maximum: Maximum) -> float:
        return maximum.point.value + 10 * self.surface.tol * maximum.converged

    def _other_fields(self, found: Maximum) -> list[Maximum]:
        """Starts at other values of rho, where the observed responses may have misled the first."""
        surface, plain, origin = self.surface, self.surface.plain.estimate, self.origin.point
        x, (a, level), data = found.point.x, USUAL, surface.propagation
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
                point = surface.at(np.r_[place, origin.x[2:]], origin.posterior.state, 0.1)
                starts.append(Maximum(point, self.origin.curvature))
        return starts
