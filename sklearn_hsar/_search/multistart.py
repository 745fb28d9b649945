"""Local searches from several starts, and the maxima that they find."""

from collections.abc import Iterable
from itertools import islice

import numpy as np

from .local import LocalSearch
from .objective import Objective, Point, Settings

# Beyond this first coordinate, rounding, which grows towards its bounds, can pass for a slope.
NEAR_BOUND = 7.0
_MOST_STARTS = 8


class Maxima:
    def __init__(self, settings: Settings) -> None:
        self.settings, self._found = settings, list[LocalSearch]()

    def search(self, objective: Objective, starts: Iterable[Point], grade: int) -> None:
        for start in islice(starts, _MOST_STARTS):
            if np.isfinite(start.value) and not any(known.covers(start) for known in self._found):
                search = LocalSearch(objective, self.settings, start, grade)
                if search.run(self._found) is search:
                    self._found.append(search)

    @property
    def highest(self) -> LocalSearch:
        if not self._found:
            raise ValueError("The likelihood is not finite. Check W and y for extreme values.")
        return max(self._found, key=lambda maximum: maximum.point.value)

    def ranked(self) -> list[LocalSearch]:
        """Best first. Of maxima as high, one that is confirmed wins, then one that is precise."""
        tie = self.settings.tol + 10 * self.highest.point.rounding

        def merit(maximum: LocalSearch) -> float:
            is_precise = abs(maximum.point.x[0]) < NEAR_BOUND
            return float(maximum.point.value + tie * maximum.converged * (1 + is_precise))

        return sorted(self._found, key=merit, reverse=True)
