"""Which column dates the sales, and the date at which each row is valued."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._naming import row_names
from ..._saving.codecs import record
from ..._tables.columns import Column, read_column
from ..._tables.dates import DateField
from ..._tables.days import FIRST_YEAR, LAST_YEAR, shown, within_calendar
from ..._tables.field import Span, Where
from ..._tables.table import Table
from ..._typing import Array
from ..._warn import warn
from ...exceptions import SaleDateWarning
from .odd_dates import ENDLESS, span_without_strays

# The trees see the date as one of so many periods, each with an equal share of the sales.
_MOST_PERIODS, _LEAST_SALES = 10, 100


@dataclass
class SaleDates:
    """In whole days since 1970."""

    column: int
    span: Span  # Of the sales, without stray ones.
    valuation: float | None  # As the user gave it.
    starts: Array  # Of each period but the first.
    # Whether ``valuation`` replaces a placeholder and, in ``impute``, any unsold row's own date.
    redates_unsold: bool = True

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
        return np.where(self.are_undated(table), self.default, self.given(table))

    def are_undated(self, table: Table) -> Array:
        """A date such as 1900-01-01 stands for none."""
        earliest = self.span[0] - ENDLESS if self.redates_unsold else -np.inf
        return ~(self.given(table) >= earliest)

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


SALE_DATES = record(
    SaleDates,
    column="column",
    span="span",
    valuation="valuation",
    period_starts="starts",
    redates_unsold="redates_unsold",
)
