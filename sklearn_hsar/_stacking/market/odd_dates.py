"""Dates that would mislead the index: typing errors, placeholders and large deals."""

import numpy as np

from ..._tables.days import YEAR
from ..._tables.field import Span
from ..._typing import Array

# Up to this share of the sales at each end may be astray, if there are so many in all.
_STRAY_SHARE, _LEAST_SALES = 0.02, 30
# They are, beyond a pause of these lengths that is also so many times the longest among the rest.
_PAUSE_BEFORE, _PAUSE_AFTER, _TIMES_LONGEST = 5 * YEAR, YEAR / 2, 3
# Beyond this pause, any smaller group is: it has a placeholder, such as 1900-01-01.
ENDLESS = 20 * YEAR
# A day counts for at most so many times the sales of a busy one, which is at this quantile.
_TIMES_BUSY, _BUSY, _LEAST_BUSY = 2, 0.9, 2


def span_without_strays(days: Array) -> Span:
    """``days`` are those of the sales, in order."""
    if (n := days.size) < _LEAST_SALES:
        return float(days[0]), float(days[-1])
    pauses, before, few = np.diff(days), np.arange(1, n), max(int(_STRAY_SHARE * n), 2)
    is_long = pauses > _TIMES_LONGEST * (pauses[few:-few].max() or np.inf)
    is_endless = pauses > ENDLESS
    starts = is_long & (pauses > _PAUSE_BEFORE) & (before <= few) | is_endless & (before < n / 2)
    ends = is_long & (pauses > _PAUSE_AFTER) & (before >= n - few) | is_endless & (before > n / 2)
    first, last = before[starts].max(initial=0), before[ends].min(initial=n) - 1
    return float(days[first]), float(days[last])


def shares_in_crowds(days: Array) -> Array:
    """What each sale counts for, so that one large deal cannot set the level of its day."""
    _, of_sales, counts = np.unique(days, return_inverse=True, return_counts=True)
    most = _TIMES_BUSY * max(np.quantile(counts, _BUSY), _LEAST_BUSY)
    return np.where(np.isnan(days), 1.0, np.minimum(most / counts, 1)[of_sales])
