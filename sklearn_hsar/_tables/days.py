"""The calendar, in days since 1970."""

import datetime

import numpy as np
import pandas as pd

from .._typing import Array
from .field import Span

YEAR = 365.2425
FIRST_YEAR, LAST_YEAR = 1500, 2200
CALENDAR = (FIRST_YEAR - 1970) * YEAR, (LAST_YEAR + 1 - 1970) * YEAR


def parse(texts: list[str], form: str, fitted: Span | None = None) -> Array:
    """Days by one of strptime's formats, or NaN. The ``fitted`` dates settle the century."""
    dates = pd.to_datetime(np.array(texts, object), format=form, errors="coerce").to_numpy("M8[D]")
    if "%y" in form:
        months = dates.astype("M8[M]")
        years, latest = 1970 + months.astype(int) // 12, _latest_year(fitted)
        dates = months + (latest - years) // 100 * 1200 + (dates - months)
    return within_calendar((dates - np.datetime64(0, "D")) / np.timedelta64(1, "D"))


def _latest_year(fitted: Span | None) -> int:
    """Two digits are the year nearest the fitted dates. At fit, it is next year at the latest."""
    if fitted is None:
        return datetime.date.today().year + 1
    first, last = (1970 + days / YEAR for days in fitted)
    return int(last + max(100 - (last - first), 0) / 2)


def within_calendar(days: Array) -> Array:
    return np.where((days >= CALENDAR[0]) & (days < CALENDAR[1]), days, np.nan)


def as_dates(days: Array, are_durations: bool = False) -> Array:
    since = np.round(days * 86_400_000).astype("m8[ms]").astype("m8[us]")
    return since if are_durations else np.datetime64(0, "D") + since


def shown(days: float) -> str:
    return str(np.datetime64(int(np.floor(days)), "D"))
