"""Which column dates the sales, and the date at which each row is valued."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._naming import few, row_names
from ..._saving.codecs import record
from ..._tables.columns import Column, read_column
from ..._tables.dates import DateField
from ..._tables.days import FIRST_YEAR, LAST_YEAR, shown, within_calendar
from ..._tables.field import Span, Where
from ..._tables.hints import words_of
from ..._tables.table import Table
from ..._typing import Array
from ..._units.reading import Tables
from ..._warn import warn
from ...exceptions import SaleDateWarning
from .odd_dates import span_without_strays

# The other stages see the date as one of so many periods, each with an equal share of the sales.
_MOST_PERIODS, _LEAST_SALES = 10, 100
# A date with one of these in its name is the building's or the record's, unless it names a sale.
_OTHER_EVENTS = {"built", "build", "blt", "construction", "constructed", "renovated", "remodeled"}
_OTHER_EVENTS |= {"permit", "inspection", "inspected", "updated", "modified", "edited", "assessed"}
_SALE = {"sale", "sold"}
# A warning tells of sales without a date, and of unsold rows with an old one, from these shares.
_MANY_UNDATED, _MANY_OLD = 0.05, 0.25


@dataclass
class SaleDates:
    """In whole days since 1970."""

    column: int
    span: Span  # Of the sales, without stray ones.
    valuation: float | None  # As the user gave it.
    starts: Array  # Of each period but the first.

    @classmethod
    def of(cls, table: Table, column: int, seen: Array, valuation_date: Any) -> "SaleDates":
        days = np.floor(table.columns[column].values[seen])
        days = np.sort(days[~np.isnan(days)])
        span = span_without_strays(days)
        days = days[(span[0] <= days) & (days <= span[1])]
        count = int(np.clip(days.size // _LEAST_SALES, 1, _MOST_PERIODS))
        starts = np.unique(days[np.arange(1, count) * days.size // count])
        stated = None if valuation_date is None else as_day(valuation_date, "valuation_date", span)
        return cls(column, span, stated, starts[starts > days[0]])

    @property
    def default(self) -> float:
        return self.span[1] if self.valuation is None else self.valuation

    def given(self, table: Table) -> Array:
        """NaN where a row has no date."""
        days = np.floor(table.columns[self.column].values.astype(float))
        if (rows := np.flatnonzero(np.isnan(within_calendar(days)) & ~np.isnan(days))).size:
            raise ValueError(
                f"Column {table.name(self.column)!r} has {shown(days[rows[0]])} in row "
                f"{row_names(table.index, rows[:1])}. A sale's date must be in the years "
                f"{FIRST_YEAR} to {LAST_YEAR}: correct it, or empty it."
            )
        return days

    def of_sales(self, table: Table) -> Array:
        """NaN too where the date is astray."""
        days = self.given(table)
        return np.where((self.span[0] <= days) & (days <= self.span[1]), days, np.nan)

    def days(self, table: Table) -> Array:
        return np.nan_to_num(self.given(table), nan=self.default)

    def periods(self, days: Array) -> Array:
        return np.searchsorted(self.starts, days, side="right")

    @property
    def last_for_own_trend(self) -> float:
        return float(np.floor((np.r_[self.span[0], self.starts][-1] + self.span[1]) / 2))

    def for_own_trend(self, table: Table) -> Array:
        """The dates that a user's trend gets in place of the rows' own, or NaN to keep those.

        Past the last sale the index forecasts, so the trend stays in the middle of the last period.
        """
        days, given = self.days(table), self.given(table)
        days = np.where(days > self.span[1], self.last_for_own_trend, days)
        return np.where(days == given, np.nan, days)

    def with_days(self, table: Table, days: Array) -> Table:
        columns = list(table.columns)
        columns[self.column] = Column("date", days)
        return replace(table, columns=columns)

    def warn_of_undated(self, name: Any, count: int) -> None:
        if count and self.valuation is None:
            warn(
                f"Column {name!r} has no date in {count:,} row{'s' * (count > 1)}, valued at the "
                f"last sale's, {shown(self.default)}. Choose the date with valuation_date, or put "
                "one in that column.",
                SaleDateWarning,
            )


def as_day(value: Any, argument: str, span: Span) -> float:
    """A date in any form that a column may hold."""
    error = ValueError(
        f"{argument} must be one date from the year {FIRST_YEAR} to {LAST_YEAR}, written like "
        f"'2024-01-31' so that it has no two readings, and not {value!r}."
    )
    if np.ndim(value) or isinstance(value, bool):
        raise error
    cells = np.empty(1, dtype=object)
    cells[0] = value
    try:
        column = DateField("", span).read(read_column(cells), Where(argument))
    except ValueError:
        raise error from None
    if np.isnan(within_calendar(column.values)[0]) or column.is_duration:
        raise error
    return float(np.floor(column.values[0]))


def is_named(sale_date: Any) -> bool:
    return sale_date is not None and not (isinstance(sale_date, str) and sale_date == "auto")


def find_sale_dates(
    tables: Tables, seen: Array, sale_date: Any, valuation_date: Any
) -> tuple[SaleDates | None, list[str]]:
    """None where nothing dates the sales. Also notes for the summary."""
    table, column, note = tables.table, tables.sale_date, None
    if column is not None:
        if table.columns[column].kind != "date" or table.columns[column].is_duration:
            raise ValueError(
                f"sale_date names column {table.name(column)!r}, which is read as something other "
                "than dates. Name another, or take it out of column_types and unit_id."
            )
        if table.columns[column].is_gap[seen].all():
            raise ValueError(
                f"sale_date names column {table.name(column)!r}, in which no sale has a date. Name "
                "another, or pass sale_date=None."
            )
    elif sale_date is not None:
        column, note = _the_only_date(table, seen)
    if column is None:
        if valuation_date is not None:
            raise ValueError(
                "valuation_date needs the sales' dates. "
                + (note or "Name their column with sale_date, or leave valuation_date out.")
            )
        return None, [note] if note else []
    dates = SaleDates.of(table, column, seen, valuation_date)
    return dates, [
        f"Column {table.name(column)!r} dates the sales, from {shown(dates.span[0])} to "
        f"{shown(dates.span[1])}. Rows without a date are valued at {shown(dates.default)}.",
        *_check_dates(dates, table, seen),
    ]


def _check_dates(dates: SaleDates, table: Table, seen: Array) -> list[str]:
    """Notes for the summary. The grave ones are also warnings."""
    days, name, (first, last) = dates.given(table), table.name(dates.column), dates.span
    notes, grave = list[str](), list[str]()
    if (is_stray := seen & ((days < first) | (days > last))).any():
        grave.append(
            f"Rows {row_names(table.index, np.flatnonzero(is_stray))} have a {name!r} far from the "
            f"other sales', such as {shown(days[is_stray][0])}. They count as sales without a "
            "date. Correct or drop them."
        )
    if count := int(np.isnan(days[seen]).sum()):
        (grave if count >= _MANY_UNDATED * seen.sum() else notes).append(
            f"{count:,} of {seen.sum():,} sales have no {name!r}, and count as sales from an "
            "average time. If they are older or newer than that, date them or drop them."
        )
    if dates.valuation is not None and (count := int((days[~seen] < first).sum())):
        (grave if count >= _MANY_OLD * (~seen).sum() else notes).append(
            f"{count:,} unsold rows have a {name!r} before the first sale. They are valued at "
            "that date, and not at valuation_date, unless you empty the column."
        )
    for note in grave:
        warn(note, SaleDateWarning)
    return notes + grave


def _the_only_date(table: Table, seen: Array) -> tuple[int | None, str | None]:
    """Or else why there is none, if there are dates at all."""
    found = [
        j
        for j, column in enumerate(table.columns)
        if column.kind == "date" and not column.is_duration and not column.is_gap[seen].all()
    ]
    names = [table.name(j) for j in found]
    if len(found) > 1:
        likely = max(names, key=lambda name: len(_SALE & {*words_of(name)}))
        note = (
            f"Columns {few(names)} all hold dates, so none is taken for the sales' own, and there "
            f"is no price index. Name it, as in sale_date={likely!r}, or pass sale_date=None."
        )
        warn(note, SaleDateWarning)
        return None, note
    if found and (words := {*words_of(names[0])}) & _OTHER_EVENTS and not words & _SALE:
        return None, (
            f"Column {names[0]!r} seems to date something else, so there is no price index. If "
            f"it dates the sale, pass sale_date={names[0]!r}."
        )
    return (found[0] if found else None), None


SALE_DATES = record(
    SaleDates, column="column", span="span", valuation="valuation", period_starts="starts"
)
