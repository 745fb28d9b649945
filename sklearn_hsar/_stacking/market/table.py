"""The index at regular dates, as users see it."""

from typing import Any

import numpy as np
from scipy import special

from ..._tables.days import shown
from ..._typing import Array
from .dates import SaleDates, as_day
from .index import PriceIndex

# NumPy's unit and the number of those in a step. pandas' names for starts and ends mean the same.
_STEPS = {"D": ("D", 1), "W": ("D", 7), "M": ("M", 1), "Q": ("M", 3), "Y": ("M", 12)}
_ALIASES = {start + end: start for start in "MQY" for end in "SE"} | {"A": "Y"}
# 1970 began on a Thursday.
_FIRST_MONDAY = 4


def period_starts(first: float, last: float, freq: Any) -> Array:
    """The first days of the periods that hold these two days, and of those between."""
    if not isinstance(freq, str) or (freq := _ALIASES.get(freq, freq)) not in _STEPS:
        raise ValueError(f"freq must be 'D', 'W', 'M', 'Q' or 'Y', not {freq!r}.")
    unit, step = _STEPS[freq]
    start, end = np.array([first, last]).astype("M8[D]").astype(f"M8[{unit}]").astype(int)
    start -= (start - _FIRST_MONDAY * (freq == "W")) % step
    return np.arange(start, end + 1, step).astype(f"M8[{unit}]").astype("M8[D]").astype(float)


def first_month(dates: SaleDates) -> Array:
    """Where the monthly index is 0."""
    return period_starts(dates.span[0], dates.span[0], "M")


def index_columns(
    index: PriceIndex, dates: SaleDates, freq: Any, until: Any, level: float
) -> dict[str, Array]:
    first, last = dates.span
    if until is not None and (last := as_day(until, "until", dates.span)) < first:
        raise ValueError(f"until is before the first sale, of {shown(first)}. Give a later date.")
    days = period_starts(first, last, freq)
    values, variance = index(days) - index(days[:1]), index.variance(days, since=days[0])
    half = special.ndtri((1 + level) / 2) * np.sqrt(variance * (days > days[0]))
    date = days.astype("M8[D]").astype("M8[us]")
    return {"date": date, "index": values, "lower": values - half, "upper": values + half}
