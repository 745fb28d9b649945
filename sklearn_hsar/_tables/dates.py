"""Columns of dates, however they are written. All become days since 1970."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from .._naming import few
from .._typing import Array
from .columns import Column, read_column
from .days import YEAR, as_dates, shown
from .field import Field, Settled, Span, Where, distance_to, gap_words, span_of
from .numeric_dates import numbers_in, readings
from .written_dates import WrittenDates

# Numbers stand for dates only if that puts them within so many days of the fitted ones.
_NEAR = 30 * YEAR
# Databases write the years 1 and 9999 for no date.
_REAL_DATES = (2 - 1970) * YEAR, (9998 - 1970) * YEAR


@dataclass
class DateField(Field):
    kind = "date"

    span: Span | None  # None if there were only gaps.
    order: str = ""  # Of dates such as 01/02/2020, if the fitted cells had any.
    gaps: list[str] = field(default_factory=list)  # Further cells that stand for a gap.
    zone: str = ""  # Of the fitted dates. Later ones with another zone are moved to it.

    @classmethod
    def of(cls, days: Array, *notes: str) -> "DateField":
        dates = " to ".join(map(shown, span)) if (span := span_of(days)) else "only gaps"
        return cls(", ".join(filter(None, [dates, *notes])), span)

    def read(self, column: Column, where: Where) -> Column:
        if column.kind == "date":
            days = self._on_fitted_clock(_without_placeholders(column.values), column.in_utc)
            return replace(column, values=days)
        cells = column.distinct
        if (numbers := numbers_in(column)) is not None:
            days = self._from_numbers(numbers, where)
        else:
            written = WrittenDates(cells, self.span)
            gap_words(cells, written.is_read, "date", where, self.gaps)
            days = written.days[written.order(where, self.order)]
            if self.zone and (named := cells.pick(np.isinf(written.ahead))):
                raise ValueError(f"{where} has {named[0]!r}. Write its zone like -05:00.")
            days = self._on_fitted_clock(days, days - written.ahead)
        return column.read_as("date", days[cells.of_rows])

    def _on_fitted_clock(self, days: Array, in_utc: Array | None) -> Array:
        if not self.zone or in_utc is None or np.isnan(in_utc := in_utc + 0 * days).all():
            return days
        moments = pd.Series(as_dates(in_utc)).dt.tz_localize("UTC").dt.tz_convert(self.zone)
        return np.where(np.isnan(in_utc), days, read_column(moments).values)

    def _from_numbers(self, numbers: Array, where: Where) -> Array:
        """In the form that comes nearest to the fitted dates. They may also be days already."""
        if (span := self.span) is None:
            return np.full(numbers.size, np.nan)

        def miss(days: Array) -> float:
            known = days[~np.isnan(days)]
            return float(np.median(distance_to(span, known))) if known.size else 0.0

        days = min([*(days for _, days in readings(numbers, span)), numbers], key=miss)
        if miss(days) > _NEAR:
            raise ValueError(
                f"{where} held dates at fit, and now holds numbers that are no dates near those, "
                f"such as {np.nanmax(numbers):.15g}. Convert it with pd.to_datetime."
            )
        return days


def _without_placeholders(days: Array) -> Array:
    return np.where(distance_to(_REAL_DATES, days) > 0, np.nan, days)


def settle_dates(column: Column, where: Where) -> Settled:
    """Of a column that is stored as dates, or said to hold them."""
    if column.kind == "date":
        days = _without_placeholders(column.values)
        return Settled(replace(DateField.of(days), zone=column.zone), replace(column, values=days))
    if (numbers := numbers_in(column)) is None:
        return settle_written_dates(column, WrittenDates(column.distinct), where)
    for form, days in readings(numbers):
        if form.startswith("two-digit"):
            _check_century(days, column, where)
        found = DateField.of(days, f"from {form}")
        return Settled(found, column.read_as("date", days[column.distinct.of_rows]))
    raise ValueError(
        f"{where} should hold dates, but its numbers, such as {np.nanmax(numbers):.15g}, are in no "
        "one form like 20201231, 2020 or a spreadsheet's days. Convert it with pd.to_datetime."
    )


def settle_written_dates(column: Column, written: WrittenDates, where: Where) -> Settled:
    gaps = gap_words(written.cells, written.is_read, "date", where)
    days = written.days[order := written.order(where)]
    _check_century(np.where(written.is_short, days, np.nan), column, where)
    # Cells such as 01/01/2020 read the same in two orders, and so show neither.
    is_shown = (
        sum(np.array_equal(days, other, equal_nan=True) for other in written.days.values()) == 1
    )
    found = DateField.of(days, "from text", order * is_shown)
    found.order, found.gaps = order * is_shown, gaps
    return Settled(found, column.read_as("date", days[written.cells.of_rows]))


def _check_century(days: Array, column: Column, where: Where) -> None:
    """Two-digit years that spread so far are days, or codes, or of two centuries."""
    if np.ptp(span_of(days) or 0) > 80 * YEAR:
        ends = [column.distinct.cells[k] for k in (np.nanargmin(days), np.nanargmax(days))]
        raise ValueError(
            f"{where} has two-digit years that spread over more than 80 years, as in {few(ends)}. "
            f"Write the years in full, or if they are no dates, pass {where.option('category')}."
        )
