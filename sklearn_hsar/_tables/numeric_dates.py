"""Numbers that stand for dates, such as 20201231 or a spreadsheet's days."""

import re
from collections.abc import Iterator

import numpy as np

from .._typing import Array
from .columns import Column
from .days import YEAR, parse, within_calendar
from .field import Span

COMPACT = "year, month and day"
# Each has its range of numbers, how to write one, and the format that reads it.
_WRITTEN = {
    COMPACT: (1e7, 1e8, "{:.15g}", "%Y%m%d"),
    "year.month": (1e3, 1e4, "{:.6f}", "%Y.%m0000"),
    "years": (1e3, 1e4, "{:.0f}", "%Y"),
    "year and month": (1e5, 1e6, "{:.15g}", "%Y%m"),
    "two-digit year, month and day": (100, 1e6, "{:06.15g}", "%y%m%d"),
}
# Each has its least size, the number in a day, and the day of 0.
_COUNTED = {
    "spreadsheet days": (3000, 1, -25569),
    "seconds since 1970": (1e7, 86_400, 0),
    "milliseconds since 1970": (1e10, 86_400_000, 0),
}
# Almost any number is some count of days or seconds. It is taken for one if it ends in these years.
_RECENT = (1980 - 1970) * YEAR, (2100 - 1970) * YEAR
_DECIMAL = re.compile(r"[0-9]{1,15}(\.[0-9]{0,15})?")


def numbers_in(column: Column) -> Array | None:
    """The distinct cells as floats, if all are numbers, digits or gaps."""
    cells = column.distinct
    if column.values.dtype != object:
        return np.array(cells.cells, dtype=float)
    if not all(map(_DECIMAL.fullmatch, cells.pick(~cells.is_gap))):
        return None
    return np.where(cells.is_gap, "nan", np.array(cells.texts, object)).astype(float)


def readings(numbers: Array, fitted: Span | None = None) -> Iterator[tuple[str, Array]]:
    """Each form in which all are dates, with their days. The likeliest form comes first."""
    # Exports write these for no date.
    is_given = ~np.isnan(numbers) & ~np.isin(numbers, (0, 99991231, 99999999))
    for form, found in _in_each_form(numbers[is_given], fitted):
        if not np.isnan(found).any():
            days = np.full(numbers.size, np.nan)
            days[is_given] = found
            yield form, days


def _in_each_form(numbers: Array, fitted: Span | None) -> Iterator[tuple[str, Array]]:
    for name, (low, high, template, form) in _WRITTEN.items():
        if ((numbers >= low) & (numbers < high)).all():
            fractions = numbers % 1 * (name == "years")
            texts = list(map(template.format, numbers - fractions))
            yield name, parse(texts, form, fitted) + fractions * YEAR
    for name, (least, per_day, zero) in _COUNTED.items():
        days = within_calendar(numbers / per_day + zero)
        is_likely = fitted or _RECENT[0] < days.max(initial=-np.inf) < _RECENT[1]
        if is_likely and (np.abs(numbers) >= least).all():
            yield name, days
