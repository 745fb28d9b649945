"""Columns of dates, however they are written. All become days since 1970."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._input.columns import Column
from .._input.distinct import Distinct
from .._naming import few
from .._text.dates import NO_DATE, YEAR_FIRST, YEAR_LAST, read_date
from .._typing import Array
from .field import Field, Settled, Where, distance_to, report_unread, report_unread_later, span_of

Span = tuple[float, float]
# Where the year, the month and the day are among a date's three numbers.
_ORDERS = {"month first": (2, 0, 1), "day first": (2, 1, 0), "year first": (0, 1, 2)}
# Other years are placeholders, such as 9999, or parts of codes.
_FIRST_YEAR, _LAST_YEAR = 1500, 2200
_YEAR = 365.2425
# The day on which spreadsheets start to count.
_SERIAL_ZERO = -25569
# Numbers stand for dates only if that puts them within so many days of the fitted ones.
_NEAR = 30 * _YEAR


def _days(year: Array, month: Array, day: Array) -> Array:
    """NaN where there is no such date."""
    is_valid = (year >= _FIRST_YEAR) & (year <= _LAST_YEAR) & (month >= 1) & (month <= 12)
    months = np.where(is_valid, (year - 1970) * 12 + month - 1, 0).astype(int).astype("M8[M]")
    start, end = ((months + k).astype("M8[D]").astype(float) for k in (0, 1))
    is_valid &= (day >= 1) & (day <= end - start) & (day % 1 == 0)
    return np.where(is_valid, start + day - 1, np.nan)


def _with_century(year: Array, span: Span | None) -> Array:
    """Two digits are the year nearest the fitted dates. At fit, it is next year at the latest."""
    if span is None:
        latest = datetime.date.today().year + 1
    else:
        first, last = (1970 + days / _YEAR for days in span)
        latest = int(last + max(100 - (last - first), 0) / 2)
    return np.where(year < 100, latest - (latest - year) % 100, year)


class WrittenDates:
    """The days of each distinct cell, in each order of day, month and year."""

    def __init__(self, cells: Distinct, span: Span | None = None) -> None:
        found = np.array([read_date(text) if text else NO_DATE for text in cells.texts])
        allowed, numbers = found[:, 0].astype(int), found[:, 1:4].T
        self.cells, self.is_open = cells, allowed > YEAR_FIRST
        self.has_short_years = bool(((allowed > 0) & (numbers.max(axis=0) < 100)).any())
        self.days: dict[str, Array] = {}
        for order, places in _ORDERS.items():
            year, month, day = np.where(self.is_open, numbers[list(places)], numbers)
            needed = np.where(self.is_open & (order != "year first"), YEAR_LAST, YEAR_FIRST)
            days = _days(_with_century(year, span), month, day) + found[:, 4] / 86_400
            self.days[order] = np.where(allowed & needed, days, np.nan)
        self.is_read = np.asarray(~np.isnan(list(self.days.values())).all(axis=0))

    def _n_rows(self, order: str) -> int:
        return int(self.cells.counts[~np.isnan(self.days[order])].sum())

    def orders(self) -> list[str]:
        """Those that read the most rows, the likeliest first."""
        counts = {order: self._n_rows(order) for order in _ORDERS}
        best = [order for order in _ORDERS if counts[order] == max(counts.values())]
        if len(best) == 1 or not (self.is_open & self.is_read).any():
            return best[:1]
        spans = {order: np.ptp(span_of(self.days[order]) or 0) for order in best}
        # Days that are taken for years spread over three decades.
        shortest = min(spans.values())
        best = [order for order in best if spans[order] <= 2 * shortest + 2 * _YEAR]
        texts = self.cells.pick(self.is_open & self.is_read)
        usual = "day first" if "." in texts[0][:3] else "month first"
        return sorted(best, key=lambda order: (not self._are_firsts(order), order != usual))

    def _are_firsts(self, order: str) -> bool:
        """Whether all are the first of a month, as in monthly data."""
        days = self.days[order][~np.isnan(self.days[order])].astype(int).astype("M8[D]")
        return bool((days == days.astype("M8[M]")).all())

    def choose(self, where: Where, fitted: str = "") -> str:
        """The order of the column, which is the fitted one if that reads all that any does."""
        if fitted and not (self.is_read & np.isnan(self.days[fitted])).any():
            return fitted
        order, *others = self.orders()
        days = self.days[order]
        is_lost = self.is_read & np.isnan(days)
        if self.cells.counts[is_lost].sum() > 0.02 * self.cells.counts[self.is_open].sum():
            raise ValueError(
                f"{where} has dates in two orders: most are {order}, but not "
                f"{few(self.cells.pick(is_lost), 2)}. Convert each source with pd.to_datetime "
                "before you join them."
            )
        for other in [fitted] if fitted else others:
            if (differs := ~np.isnan(days) & (self.days[other] != days)).any():
                k = int(differs.argmax())
                where.warn(
                    f"is read {order}{', unlike at fit' * bool(fitted)}, so "
                    f"{self.cells.texts[k]!r} is {_shown(days[k])}. To read it {other}, convert "
                    "it with pd.to_datetime(..., format=...)."
                )
                break
        return order


def _shown(days: float) -> str:
    return str(np.datetime64(int(np.floor(days)), "D"))


def _compact(numbers: Array, span: Span | None) -> Array:
    return _days(numbers // 10_000, numbers // 100 % 100, numbers % 100)


def _short_compact(numbers: Array, span: Span | None) -> Array:
    year = np.where((numbers >= 100) & (numbers < 1e6), numbers // 10_000, np.nan)
    return _days(_with_century(year, span), numbers // 100 % 100, numbers % 100)


def _months(numbers: Array, span: Span | None) -> Array:
    return _days(numbers // 100, numbers % 100, 1 + numbers % 1)


def _years(numbers: Array, span: Span | None) -> Array:
    return _days(numbers // 1, np.ones(numbers.size), np.ones(numbers.size)) + numbers % 1 * _YEAR


def _counted(per_day: float, zero: float, least: float) -> Callable[[Array, Span | None], Array]:
    def days(numbers: Array, span: Span | None) -> Array:
        found = numbers / per_day + zero
        is_date = (np.abs(numbers) >= least) & (np.abs(found) < (_LAST_YEAR - 1970) * _YEAR)
        return np.where(is_date, found, np.nan)

    return days


# The ways in which a number can be a date. At fit, the first that reads a whole column is taken.
_FORMS = {
    "year, month and day": _compact,
    "years": _years,
    "year and month": _months,
    "two-digit year, month and day": _short_compact,
    "spreadsheet days": _counted(1, _SERIAL_ZERO, 3000),
    "seconds since 1970": _counted(86_400, 0, 1e7),
    "milliseconds since 1970": _counted(86_400_000, 0, 1e10),
}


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


def numbers_in(column: Column) -> Array | None:
    """The column as floats, if it holds nothing but numbers, digits and gaps."""
    if column.values.dtype != object:
        return column.values.astype(float)
    cells, numbers = Distinct.of(column.values), []
    for text, is_gap in zip(cells.texts, cells.is_gap, strict=True):
        is_number = len(text) < 30 and text.isascii() and text.replace(".", "", 1).isdecimal()
        if not (is_gap or is_number):
            return None
        numbers.append(np.nan if is_gap else float(text))
    return np.array(numbers)[cells.of_rows]


def _in_form(form: str, numbers: Array, span: Span | None) -> Array | None:
    """None unless every number is a date in that form. Exports write 0 for no date."""
    is_given = ~np.isnan(numbers) & (numbers != 0)
    days = np.full(numbers.size, np.nan)
    if np.isinf(numbers).any():
        return None
    days[is_given] = _FORMS[form](numbers[is_given], span)
    return None if np.isnan(days[is_given]).any() else days


def _miss(span: Span, values: Array) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(distance_to(span, known))) if known.size else 0.0


def numbers_as_days(numbers: Array, span: Span | None, where: Where) -> Array:
    """For a column that held dates at fit: in the form that comes nearest to those."""
    if span is None or np.isnan(numbers).all():
        return np.full(numbers.size, np.nan)
    found = [days for form in _FORMS if (days := _in_form(form, numbers, span)) is not None]
    days = min([*found, numbers], key=lambda days: _miss(span, days))
    if _miss(span, days) > _NEAR:
        raise ValueError(
            f"{where} held dates at fit, and now holds numbers that are no dates near those, such "
            f"as {numbers[~np.isnan(numbers)][0]:g}. Convert it with pd.to_datetime."
        )
    return days


def days_as_numbers(days: Array, span: Span | None, where: Where) -> Array:
    """For a column that held numbers at fit, which may have been days."""
    if span is None or _miss(span, days) <= span[1] - span[0]:
        return days
    raise ValueError(
        f"{where} held numbers from {span[0]:g} to {span[1]:g} at fit, and now holds dates. Write "
        f"them in the same way, or fit with {where.option('date')}."
    )


def settle_stored_dates(column: Column) -> Settled:
    return Settled(DateField(_note(span := span_of(column.values)), span), column)


def settle_numbers_as_dates(column: Column, numbers: Array, *forms: str) -> Settled | None:
    """In the first of these forms, or of all, that reads the whole column."""
    for form in forms or _FORMS:
        if (days := _in_form(form, numbers, None)) is not None:
            found = DateField(_note(span := span_of(days), f"from {form}"), span)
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
    found = DateField(note, span, order, cells.pick(is_unread))
    return Settled(found, Column("date", days[cells.of_rows], original=column.original))


def _note(span: Span | None, *notes: str) -> str:
    shown = "only gaps" if span is None else f"{_shown(span[0])} to {_shown(span[1])}"
    return ", ".join(filter(None, [shown, *notes]))
