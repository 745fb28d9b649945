"""The plain models' reading: numbers and dates as they are stored, and advice on the rest."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from .columns import Column, to_float
from .distinct import Distinct
from .field import Field, Settled, Where, span_of
from .numbers import Numerals, warn_of_lost_thousands
from .numeric_dates import days_as_numbers, numbers_as_days
from .written_dates import WrittenDates


@dataclass
class PlainField(Field):
    kind = "plain"

    span: tuple[float, float] | None
    holds_dates: bool
    is_coordinate: bool
    # Dates count in the time unit that they come in, and not in days.
    counts_ticks: bool = False

    @property
    def column_type(self) -> str:
        return "date" if self.holds_dates else "number"

    def read(self, column: Column, where: Where) -> Column:
        if column.kind == "geometry":
            raise ValueError(
                f"{where} held numbers at fit, and now holds shapes. Keep the columns."
            )
        values = _as_stored(column, where, self.is_coordinate)
        if self.counts_ticks:
            values = values * column.ticks_per_day if column.kind == "date" else values
        elif self.holds_dates and column.kind != "date":
            values = numbers_as_days(values.astype(float), self.span, where)
        elif column.kind == "date" and not self.holds_dates:
            values = days_as_numbers(values, self.span, where)
        elif not (self.holds_dates or self.is_coordinate):
            warn_of_lost_thousands(values, where, self.span)
        return Column(self.column_type, values)


def settle_plain(column: Column, where: Where, is_coordinate: bool) -> Settled:
    values = _as_stored(column, where, is_coordinate)
    found = PlainField("", span_of(values), column.kind == "date", is_coordinate)
    if not is_coordinate:
        _warn_of_one_slope(column, values, where)
        warn_of_lost_thousands(values, where)
    return Settled(found, Column(found.column_type, values))


def _as_stored(column: Column, where: Where, is_coordinate: bool) -> Array:
    try:
        return to_float(column.values) if column.values.dtype == object else column.values
    except (TypeError, ValueError, OverflowError) as error:
        raise (TypeError if isinstance(error, TypeError) else ValueError)(
            f"{where.table} must hold real numbers, and column {where.name!r} does not: "
            f"{str(error)[:80]}. {_advice(Distinct.of(column.values), where, is_coordinate)}."
        ) from None


def _advice(cells: Distinct, where: Where, is_coordinate: bool) -> str:
    most = cells.counts[~cells.is_gap].sum() / 2
    if cells.counts[Numerals(cells).is_read].sum() >= most:
        fill = ", once its gaps are filled" * bool(cells.is_gap.any())
        return f"To read it as written, fit with {where.option('number')}{fill}"
    if is_coordinate:
        return "Give coordinates as decimal numbers"
    if cells.counts[WrittenDates(cells).is_read].sum() > most:
        return (
            f"For one slope per day, fit with {where.option('date')}. For years, use "
            "pd.to_datetime and take .dt.year"
        )
    return (
        "Encode it first, for example with OneHotEncoder, or name it as unit_id if it says which "
        "unit each row is"
    )


def _warn_of_one_slope(column: Column, values: Array, where: Where) -> None:
    """Dates and codes convert to numbers, but one slope is seldom what is meant by them."""
    if column.kind == "date" and not np.isnan(values).any():
        where.warn(
            "has dates or durations, which are fitted as one slope per day. If you mean that, pass "
            f"{where.option('date')}. For a level in each year, take .dt.year and encode it with "
            "OneHotEncoder."
        )
    looks_coded = column.kind == "category" or (
        column.kind == "text"
        and isinstance(where.name, str)
        and all(str(cell).isdecimal() for cell in column.values)
    )
    # With two levels, a slope is the same model as a level each.
    if looks_coded and np.unique(values).size > 2:
        where.warn(
            "has categories, which are fitted as numbers with one slope. For a level each, encode "
            f'them with OneHotEncoder(drop="first"). If you mean the slope, pass '
            f"{where.option('number')}."
        )
