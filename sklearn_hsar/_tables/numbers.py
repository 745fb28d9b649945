"""Columns of numbers, however they are written."""

from dataclasses import dataclass, field

import numpy as np

from .._naming import few
from .._typing import Array
from .columns import Column
from .field import Field, Settled, Span, Where, distance_to, gap_words, span_of
from .hints import is_never_in_thousandths
from .numerals import CURRENCY, Numerals
from .placeholders import check_placeholders

# Where these are used, no comma is a decimal mark.
_ENGLISH_UNITS = ("$", "US$", "USD", "£", "GBP", "sq ft", "ft")


@dataclass
class NumberField(Field):
    kind = "number"

    span: Span | None  # None if there were only gaps.
    least: float = 0.0  # The smallest size of a fitted number, zeros aside.
    decimal: str = ""  # The decimal mark, if the fitted cells showed one.
    unit: str = ""
    gaps: list[str] = field(default_factory=list)  # Further cells that stand for a gap.
    refuses_placeholders: bool = False

    @classmethod
    def of(cls, values: Array, note: str) -> "NumberField":
        sizes = span_of(np.abs(values[values != 0], dtype=float)) or (0.0, 0.0)
        return cls(note if (span := span_of(values)) else "only gaps", span, sizes[0])

    def read(self, column: Column, where: Where) -> Column:
        values = column.values
        if values.dtype == object:
            values = self._from_text(Numerals(column.distinct, self.unit), where)
        if self.span is None:  # The fit learnt nothing from this column.
            return column.read_as("number", values)
        if column.kind == "date" and np.all(distance_to(self.span, values) > np.ptp(self.span)):
            raise ValueError(
                f"{where} held numbers from {self.span[0]:g} to {self.span[1]:g} at fit, and now "
                f"holds dates. Write them in the same way, or fit with {where.option('date')}."
            )
        if values is column.values and self.span[1] >= 1000:
            _check_thousands(values, where, self.span)
        if self.refuses_placeholders:
            check_placeholders(values, where, self.span)
        return column.read_as("number", values)

    def _from_text(self, numerals: Numerals, where: Where) -> Array:
        cells, unit = numerals.cells, numerals.unit
        if self.span is None:
            return numerals.by(".")[cells.of_rows]
        gap_words(cells, numerals.is_read, "number", where, self.gaps)
        if unit not in (self.unit, "") and not CURRENCY.fullmatch(unit):
            self._check_new_unit(numerals, where)
        values = numerals.by(".")
        if (is_open := numerals.has_two_values).any():
            # The fitted sizes come first, so that a row reads the same alone and in a batch.
            lead = self._miss(numerals.by_point) - self._miss(numerals.by_comma)
            if (is_left := is_open & (np.abs(lead) <= 1)).any():
                if len(marks := {_mark_shown(numerals, where), self.decimal} - {""}) != 1:
                    raise _two_values(numerals, is_left, where)
                values = numerals.by(marks.pop())
            values = np.select(
                [lead > 1, lead < -1], [numerals.by_comma, numerals.by_point], values
            )
        return values[cells.of_rows]

    def _check_new_unit(self, numerals: Numerals, where: Where) -> None:
        """Bare numbers may have been in this unit, but then the sizes agree."""
        assert self.span is not None
        misses = np.fmin(self._miss(numerals.by_point), self._miss(numerals.by_comma))
        were_percents = numerals.unit == "%" and self.span[1] > 1
        if were_percents or np.median(misses[numerals.is_read]) > 0.1:
            raise ValueError(
                f"{where} has {numerals.cells.pick(numerals.is_read)[0]!r}, but the fitted numbers "
                "had no unit, and other sizes. Write it as a bare number, in their unit."
            )

    def _miss(self, values: Array) -> Array:
        """About the log of the factor by which each is outside the fitted numbers."""
        assert self.span is not None
        beyond = distance_to(tuple(np.arcsinh(self.span)), np.arcsinh(values))
        return np.maximum(beyond, np.arcsinh(self.least) - np.arcsinh(np.abs(values)))


def settle_stored_numbers(column: Column, where: Where) -> Settled:
    _check_thousands(column.values, where)
    return Settled(NumberField.of(column.values, ""), column.read_as("number", column.values))


def settle_written_numbers(
    column: Column, numerals: Numerals, where: Where, usual_mark: str = ""
) -> Settled:
    """``usual_mark`` is the decimal mark, if the cells leave it open."""
    cells, unit = numerals.cells, numerals.unit
    gaps = gap_words(cells, numerals.is_read, "number", where)
    mark = _mark_shown(numerals, where) or usual_mark
    if not mark and numerals.has_two_values.any():
        raise _two_values(numerals, numerals.has_two_values, where)
    notes = ["from text", *["a decimal comma"] * (mark == ","), *[f"in {unit}"] * bool(unit)]
    if words := [text for text in cells.pick(~numerals.is_read) if text]:
        notes.append(f"gaps for {few(words, 2)}")
    found = NumberField.of(values := numerals.by(mark), ", ".join(notes))
    found.decimal, found.unit, found.gaps = mark, unit, gaps
    return Settled(found, column.read_as("number", values[cells.of_rows]))


def _mark_shown(numerals: Numerals, where: Where) -> str:
    """The column's decimal mark, or a blank if its cells show both or neither."""
    if (marks := numerals.marks()) or not (is_open := numerals.has_two_values).any():
        return marks[0] if len(marks) == 1 else ""
    # Every mark has three digits after it.
    by_point, by_comma = np.abs(numerals.by_point), np.abs(numerals.by_comma)
    if not (by_point >= by_comma)[is_open].all():
        are_points = (by_point <= by_comma)[is_open].all()
        return "," if are_points and numerals.unit in ("€", "EUR") else ""
    # 950 belongs beside 1,200, as 2 does beside 1,875.
    bare = by_point[~is_open & (by_point > 0)]
    has_hundreds = bare.size and np.median(bare) >= max(100, 10 * np.median(by_comma[is_open]))
    is_whole = numerals.unit in _ENGLISH_UNITS or is_never_in_thousandths(where.name)
    return "." if has_hundreds or is_whole else ""


def _two_values(numerals: Numerals, is_open: Array, where: Where) -> ValueError:
    k = int(is_open.argmax())
    return ValueError(
        f"{where} has {numerals.cells.texts[k]!r}, which could be {numerals.by_point[k]:g} or "
        f"{numerals.by_comma[k]:g}. Convert the column to numbers first, for example with "
        "pd.read_csv(..., thousands=..., decimal=...)."
    )


def _check_thousands(values: Array, where: Where, fitted: Span | None = None) -> None:
    """CSV readers take the 1.200 of a German export for 1.2, and leave 950 as it is."""
    if values.dtype.kind != "f" or where.is_declared:
        return
    sample = values[:: 1 + values.size // 2000]
    sample = sample[np.isfinite(sample) & (sample != 0)]
    if not sample.size or sample.min() < 1 or sample.max() >= 1000:
        return
    if np.abs(sample - np.round(sample, 3)).max() > 1e-6:
        return
    is_whole = sample == np.round(sample)
    fractions, hundreds = sample[~is_whole], sample[is_whole & (sample >= 100)]
    if fitted and ((10 * fractions < fitted[0]) & (1000 * fractions <= 2 * fitted[1])).any():
        what = f"{fractions.min():.3f}, where the least at fit was {fitted[0]:g}"
    # The codes 99 and 999 stand for gaps, so the hundreds must be many and varied.
    elif min(fractions.size, np.unique(hundreds).size) < 3:
        return
    elif np.median(hundreds) > 10 * np.quantile(fractions, 0.9):
        what = f"both {fractions[0]:.3f} and {hundreds[0]:g}, and little between"
    else:
        return
    raise ValueError(
        f"{where} has {what}. If the point separates thousands, read the file with thousands='.' "
        f"and decimal=','. If the numbers are right, fit with {where.option('number')}."
    )
