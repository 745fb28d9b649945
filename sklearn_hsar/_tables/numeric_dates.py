"""Numbers that stand for dates, such as 20201231 or a spreadsheet's days."""

from collections.abc import Callable

import numpy as np

from .._typing import Array
from .columns import Column
from .days import LAST_YEAR, YEAR, Span, days_of, with_century
from .distinct import Distinct
from .field import Where, distance_to

# The day on which spreadsheets start to count.
_SERIAL_ZERO = -25569
# Numbers stand for dates only if that puts them within so many days of the fitted ones.
_NEAR = 30 * YEAR


def _compact(numbers: Array, span: Span | None) -> Array:
    return days_of(numbers // 10_000, numbers // 100 % 100, numbers % 100)


def _short_compact(numbers: Array, span: Span | None) -> Array:
    year = np.where((numbers >= 100) & (numbers < 1e6), numbers // 10_000, np.nan)
    return days_of(with_century(year, span), numbers // 100 % 100, numbers % 100)


def _months(numbers: Array, span: Span | None) -> Array:
    return days_of(numbers // 100, numbers % 100, 1 + numbers % 1)


def _dotted_months(numbers: Array, span: Span | None) -> Array:
    hundredths = np.round(numbers * 100, 4)
    return _months(np.where(hundredths % 1 == 0, hundredths, np.nan), span)


def _years(numbers: Array, span: Span | None) -> Array:
    return days_of(numbers // 1, np.ones(numbers.size), np.ones(numbers.size)) + numbers % 1 * YEAR


def _counted(per_day: float, zero: float, least: float) -> Callable[[Array, Span | None], Array]:
    def days(numbers: Array, span: Span | None) -> Array:
        found = numbers / per_day + zero
        is_date = (np.abs(numbers) >= least) & (np.abs(found) < (LAST_YEAR - 1970) * YEAR)
        return np.where(is_date, found, np.nan)

    return days


# The ways in which a number can be a date. At fit, the first that reads a whole column is taken.
FORMS = {
    "year, month and day": _compact,
    "year.month": _dotted_months,
    "years": _years,
    "year and month": _months,
    "two-digit year, month and day": _short_compact,
    "spreadsheet days": _counted(1, _SERIAL_ZERO, 3000),
    "seconds since 1970": _counted(86_400, 0, 1e7),
    "milliseconds since 1970": _counted(86_400_000, 0, 1e10),
}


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


def in_form(form: str, numbers: Array, span: Span | None) -> Array | None:
    """None unless every number is a date in that form. Exports write 0 for no date."""
    is_given = ~np.isnan(numbers) & (numbers != 0)
    days = np.full(numbers.size, np.nan)
    if np.isinf(numbers).any():
        return None
    days[is_given] = FORMS[form](numbers[is_given], span)
    return None if np.isnan(days[is_given]).any() else days


def _miss(span: Span, values: Array) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(distance_to(span, known))) if known.size else 0.0


def numbers_as_days(numbers: Array, span: Span | None, where: Where) -> Array:
    """For a column that held dates at fit: in the form that comes nearest to those."""
    if span is None or np.isnan(numbers).all():
        return np.full(numbers.size, np.nan)
    found = [days for form in FORMS if (days := in_form(form, numbers, span)) is not None]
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
