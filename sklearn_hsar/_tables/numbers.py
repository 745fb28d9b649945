"""Columns of numbers, however they are written."""

from collections import Counter
from dataclasses import dataclass, field, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from .._naming import few
from .._typing import Array
from .columns import Column
from .days import Span
from .distinct import Distinct
from .field import Field, Settled, Where, distance_to, report_unread, report_unread_later, span_of
from .numerals import NO_NUMERAL, Numeral, is_currency, read_numeral
from .numeric_dates import days_as_numbers

_FIX = "Write them as plain numbers, or if the column is none, name its type in column_types"
_MARKS = {".": "a decimal point", ",": "a decimal comma"}


class Numerals:
    """The value of each distinct cell with a decimal point, and with a decimal comma."""

    def __init__(self, cells: Distinct, unit: str = "") -> None:
        """Cells in another unit than this one, or than the commonest, have no value."""
        found = list(map(_numeral, cells.cells, cells.texts))
        self.cells, units = cells, [numeral.unit for numeral in found]
        values = np.array([[n.by_point for n in found], [n.by_comma for n in found]])
        self.unit = unit or _usual_unit(units, int((~np.isnan(values).all(axis=0)).sum()))
        values[:, [own not in ("", self.unit) for own in units]] = np.nan
        self.by_point: Array = values[0]
        self.by_comma: Array = values[1]
        self.is_read = ~np.isnan(values).all(axis=0)
        self.is_unread = ~self.is_read & ~cells.is_gap
        self.has_two_values = ~np.isnan(values).any(axis=0) & (self.by_point != self.by_comma)

    def by(self, mark: str) -> Array:
        """With this decimal mark wherever a cell allows it."""
        first, second = self.by_point, self.by_comma
        if mark == ",":
            first, second = second, first
        return np.where(np.isnan(first), second, first)

    def votes(self) -> dict[str, int]:
        """For each decimal mark, the number of rows that allow no other."""
        only = {".": np.isnan(self.by_comma), ",": np.isnan(self.by_point)}
        return {mark: int(self.cells.counts[self.is_read & only[mark]].sum()) for mark in only}


def _usual_unit(units: list[str], n_numbers: int) -> str:
    """A currency sign may be on any few cells. But "3 acres" among bare areas is another unit."""
    for unit, count in Counter(filter(None, units)).most_common(1):
        return unit if is_currency(unit) or count >= n_numbers / 2 else ""
    return ""


def _numeral(cell: Any, text: str) -> Numeral:
    if isinstance(cell, str):
        return read_numeral(text)
    if isinstance(cell, Real | Decimal):
        return Numeral(float(cell), float(cell)) if len(text) < 300 else NO_NUMERAL
    return NO_NUMERAL if cell is None else read_numeral(text)


@dataclass
class NumberField(Field):
    kind = "number"

    span: tuple[float, float] | None  # None if there were only gaps.
    decimal: str = ""  # The decimal mark, if the fitted cells showed one.
    unit: str = ""
    gaps: list[str] = field(default_factory=list)  # Further cells that stand for a gap.

    def read(self, column: Column, where: Where) -> Column:
        if column.kind == "geometry":
            raise ValueError(
                f"{where} held numbers at fit, and now holds shapes. Keep the columns."
            )
        if column.kind == "date":
            values = days_as_numbers(column.values, self.span, where)
        elif column.values.dtype == object:
            values = self._from_text(Distinct.of(column.values), where)
        else:
            values = column.values
            warn_of_lost_thousands(values, where, self.span)
        return Column("number", values, original=column.original)

    def _from_text(self, cells: Distinct, where: Where) -> Array:
        numerals = Numerals(cells, self.unit)
        if self.span is None:
            return numerals.by(".")[cells.of_rows]  # The fit learnt nothing from this column.
        report_unread_later(cells, numerals.is_unread, self.gaps, "numbers", where)
        if numerals.unit != self.unit and not is_currency(numerals.unit):
            where.warn(f"is in {numerals.unit}, and had no unit at fit. Check that the two agree.")
        # Cell by cell, so that a row reads the same alone and in a batch.
        usual, other = (numerals.by(mark) for mark in (",." if self.decimal == "," else ".,"))
        span = np.arcsinh(self.span[0]), np.arcsinh(self.span[1])
        misses = [distance_to(span, np.arcsinh(values)) for values in (usual, other)]
        return np.where(misses[1] + 1 < misses[0], other, usual)[cells.of_rows]


def settle_stored_numbers(column: Column, where: Where) -> Settled:
    warn_of_lost_thousands(column.values, where)
    span = span_of(column.values)
    return Settled(NumberField("" if span else "only gaps", span), replace(column, kind="number"))


def settle_written_numbers(column: Column, numerals: Numerals, where: Where) -> Settled:
    cells = numerals.cells
    report_unread(cells, numerals.is_unread, "numbers", where, _FIX)
    mark = _decimal_mark(numerals, where)
    values, notes = numerals.by(mark), ["from text"]
    notes += [_MARKS[","]] * (mark == ",") + [f"in {numerals.unit}"] * bool(numerals.unit)
    if words := [text for text in cells.pick(~numerals.is_read) if text]:
        notes.append(f"gaps for {few(words, 2)}")
    gaps = cells.pick(numerals.is_unread)
    found = NumberField(", ".join(notes), span_of(values), mark, numerals.unit, gaps)
    return Settled(found, Column("number", values[cells.of_rows], original=column.original))


def _decimal_mark(numerals: Numerals, where: Where) -> str:
    """Blank if no cell has one. Warns where the column does not settle it."""
    votes, is_open = numerals.votes(), numerals.has_two_values
    mark, is_settled = "," if votes[","] > votes["."] else ".", not all(votes.values())
    if not is_open.any():
        return mark if any(votes.values()) else ""
    if not any(votes.values()):
        mark, is_settled = _mark_by_sizes(numerals)
    if not is_settled:
        k = int(is_open.argmax())
        taken, other = (numerals.by(m)[k] for m in (mark, "," if mark == "." else "."))
        where.warn(
            f"is read with {_MARKS[mark]}, so {numerals.cells.texts[k]!r} is {taken:g}. If it is "
            f"{other:g}, read the file with pd.read_csv(..., thousands=..., decimal=...)."
        )
    return mark


def _mark_by_sizes(numerals: Numerals) -> tuple[str, bool]:
    """Where every mark has three digits after it, as in "1,200". Also whether that is sure."""
    by_point, by_comma = np.abs(numerals.by_point), np.abs(numerals.by_comma)
    marked = np.minimum(by_point, by_comma)[numerals.has_two_values]
    plain = by_point[~numerals.has_two_values & (by_point > 0)]
    # 950 belongs beside 1200, and 2 beside 1.875.
    are_thousands = bool(plain.size and np.median(plain) >= max(100, 10 * np.median(marked)))
    if (by_point > by_comma).any():
        are_decimals = not are_thousands and (plain <= marked.max()).any()
        return "," if are_decimals else ".", are_thousands
    return "," if are_thousands or is_currency(numerals.unit) else ".", False


def warn_of_lost_thousands(values: Array, where: Where, fitted: Span | None = None) -> None:
    """CSV readers take the 1.200 of a German export for 1.2, and leave 950 as it is."""
    if values.dtype.kind != "f" or (fitted and fitted[1] < 1000):
        return
    sample = values[:: 1 + values.size // 2000]
    sample = sample[np.isfinite(sample) & (sample != 0)]
    if not sample.size or sample.min() < 1 or sample.max() >= 1000:
        return
    if np.abs(sample - np.round(sample, 3)).max() > 1e-6:
        return
    is_whole = sample == np.round(sample)
    fractions, hundreds = sample[~is_whole], sample[is_whole & (sample >= 100)]
    if fitted and (sample * np.where(is_whole, 200, 10) < fitted[0]).any():
        what = f"{sample.min():.3f}, where the least at fit was {fitted[0]:g}"
    # The codes 99 and 999 stand for gaps, so the hundreds must be many and varied.
    elif min(fractions.size, np.unique(hundreds).size) < 3:
        return
    elif np.median(hundreds) > 10 * np.quantile(fractions, 0.9):
        what = f"both {fractions[0]:.3f} and {hundreds[0]:g}, and little between"
    else:
        return
    where.warn(
        f"has {what}. If the point separates thousands, read the file with "
        "pd.read_csv(..., thousands='.', decimal=',')."
    )
