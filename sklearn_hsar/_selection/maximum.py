"""The global maximum: one local search, and more where the data leave room for another."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from .._model.starts import CLEAR_HEIGHT, USUAL
from .curvature import Curvature
from .search import Maximum, Search
from .surface import SLOPE, STEEPEST, Surface

# With a standard error above this on the slope's coordinate, other slopes are tried as starts.
_UNSURE = 0.1
_OTHER_SLOPES = (-1.2, 1.2)
_RESTARTS = 3


class Multistart:
    def __init__(self, surface: Surface, report: Callable[[str], None]) -> None:
        self.surface, self._search = surface, Search(surface, report)
        self.origin = Maximum(*surface.start())

    def at_slope(self, slope: float) -> Maximum:
        if abs(slope) * self.surface.spread > STEEPEST:
            raise ValueError(
                f"A slope of {slope:g} is too steep: it is for each unit of y, whose residuals "
                f"have a standard deviation of {self.surface.spread:.3g}. Values from "
                f"{-1 / self.surface.spread:.2g} to {1 / self.surface.spread:.2g} are strong "
                f"already, and the limit is {STEEPEST:g} times that."
            )
        coordinate = math.asinh(slope * self.surface.spread)
        found = [self._search.at_slope(self.origin, coordinate)]
        if self._is_field_unclear(found[0]):
            with suppress(np.linalg.LinAlgError):
                found.append(self._search.at_slope(self._with_a_field(), coordinate))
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
        if curvature.slope_error() < _UNSURE and not self._is_field_unclear(first):
            return first, curvature, []
        best, *others = sorted([first, *self._further(first)], key=self._merit, reverse=True)
        if best.point.value < first.point.value + 100 * self.surface.tol and first.converged:
            return first, curvature, [best, *others]
        return *self.confirmed(best, True), others

    def _further(self, first: Maximum) -> Iterator[Maximum]:
        starts = [self.origin, self._with_a_field()][: 1 + self._is_field_unclear(first)]
        for start in starts:
            for coordinate in _OTHER_SLOPES:
                with suppress(np.linalg.LinAlgError):
                    there = self._search.at_slope(start, coordinate, tol=0.1)
                    yield self._search.run(there, moves_slope=True)

    def _merit(self, maximum: Maximum) -> float:
        return maximum.point.value + 10 * self.surface.tol * maximum.converged

    def _is_field_unclear(self, found: Maximum) -> bool:
        """Strong selection evens out the observed responses, and can hide their field."""
        plain, x = self.surface.plain.estimate, found.point.x
        is_faint = plain.log_likelihood - plain.ols_log_likelihood < 2 * CLEAR_HEIGHT
        return is_faint or self.surface.is_rho_idle(x) or self.surface.is_rho_at_bound(x)

    def _with_a_field(self) -> Maximum:
        """A start with moderate dependence."""
        surface, point = self.surface, self.origin.point
        x = np.r_[surface.transform.at_level(*USUAL), point.x[2:SLOPE], 0.0]
        return Maximum(surface.at(x, point.posterior.state, 0.1), self.origin.curvature)
