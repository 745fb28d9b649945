"""The calendar, in days since 1970."""

import datetime

import numpy as np

from .._typing import Array

Span = tuple[float, float]
# Other years are placeholders, such as 9999, or parts of codes.
_FIRST_YEAR, LAST_YEAR = 1500, 2200
YEAR = 365.2425


def days_of(year: Array, month: Array, day: Array) -> Array:
    """NaN where there is no such date."""
    is_valid = (year >= _FIRST_YEAR) & (year <= LAST_YEAR) & (month >= 1) & (month <= 12)
    months = np.where(is_valid, (year - 1970) * 12 + month - 1, 0).astype(int).astype("M8[M]")
    start, end = ((months + k).astype("M8[D]").astype(float) for k in (0, 1))
    is_valid &= (day >= 1) & (day <= end - start) & (day % 1 == 0)
    return np.where(is_valid, start + day - 1, np.nan)


def with_century(year: Array, span: Span | None) -> Array:
    """Two digits are the year nearest the fitted dates. At fit, it is next year at the latest."""
    if span is None:
        latest = datetime.date.today().year + 1
    else:
        first, last = (1970 + days / YEAR for days in span)
        latest = int(last + max(100 - (last - first), 0) / 2)
    return np.where(year < 100, latest - (latest - year) % 100, year)


def shown(days: float) -> str:
    return str(np.datetime64(int(np.floor(days)), "D"))
