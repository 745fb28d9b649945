"""Columns of dates, however they are written. All become days since 1970."""

from dataclasses import dataclass, field

import numpy as np

from .._typing import Array
from .columns import Column
from .days import YEAR, Span, shown
from .distinct import Distinct
from .field import Field, Settled, Where, report_unread, report_unread_later, span_of
from .numeric_dates import FORMS, in_form, numbers_as_days, numbers_in
from .written_dates import WrittenDates


@dataclass
class DateField(Field):
    kind = "date"

    span: Span | None  # None if there were only gaps.
    order: str = ""  # Of dates such as 01/02/2020, if the fitted cells had any.
    gaps: list[str] = field(default_factory=list)  # Further cells that stand for a gap.

    def read(self, column: Column, where: Where) -> Column:
        if column.kind == "geometry":
            raise ValueError(f"{where} held dates at fit, and now holds shapes. Keep the columns.")
        if column.kind == "date":
            return column
        if (numbers := numbers_in(column)) is not None:
            days = numbers_as_days(numbers, self.span, where)
        else:
            cells = Distinct.of(column.values)
            written = WrittenDates(cells, self.span)
            days = written.days[written.choose(where, self.order)]
            report_unread_later(cells, np.isnan(days) & ~cells.is_gap, self.gaps, "dates", where)
            days = days[cells.of_rows]
        return Column("date", days, original=column.original)


def settle_stored_dates(column: Column) -> Settled:
    return Settled(DateField(_note(span := span_of(column.values)), span), column)


def settle_numbers_as_dates(
    column: Column, numbers: Array, where: Where, *forms: str
) -> Settled | None:
    """In the first of these forms, or of all, that reads the whole column."""
    for form in forms or FORMS:
        if (days := in_form(form, numbers, None)) is not None:
            found = DateField(_note(span := span_of(days), f"from {form}"), span)
            if form.startswith("two-digit"):
                _warn_of_a_century(span, where)
            return Settled(found, Column("date", days, original=column.original))
    return None


def settle_written_dates(column: Column, written: WrittenDates, where: Where) -> Settled:
    cells, order = written.cells, written.choose(where)
    days = written.days[order]
    is_unread = np.isnan(days) & ~cells.is_gap
    report_unread(
        cells, is_unread, "dates", where, f"Correct them, or pass {where.option('category')}"
    )
    order = order if (written.is_open & written.is_read).any() else ""
    note = _note(span := span_of(days), "from text", order)
    if written.has_short_years:
        _warn_of_a_century(span, where)
    found = DateField(note, span, order, cells.pick(is_unread))
    return Settled(found, Column("date", days[cells.of_rows], original=column.original))


def _warn_of_a_century(span: Span | None, where: Where) -> None:
    """Days or codes that are taken for two-digit years spread over all of them."""
    if span is not None and span[1] - span[0] > 80 * YEAR:
        where.warn(
            f"is read as dates with two-digit years, from {shown(span[0])} to {shown(span[1])}. If "
            f"that is wrong, use pd.to_datetime(..., format=...), or {where.option('category')}."
        )


def _note(span: Span | None, *notes: str) -> str:
    dates = "only gaps" if span is None else f"{shown(span[0])} to {shown(span[1])}"
    return ", ".join(filter(None, [dates, *notes]))
