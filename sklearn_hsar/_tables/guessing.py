"""The one place where a column's type is guessed, and where a declared type is applied."""

import re

import numpy as np

from .._naming import few
from .._typing import Array
from .categories import cells_of, settle_categories
from .columns import Column
from .dates import (
    settle_numbers_as_dates,
    settle_stored_dates,
    settle_written_dates,
)
from .distinct import Distinct
from .field import Settled, Where
from .hints import meaning_of
from .numbers import Numerals, settle_stored_numbers, settle_written_numbers
from .numeric_dates import numbers_in
from .written_dates import WrittenDates

# The share of a column's rows that must be numbers, or dates, for the rest to count as slips.
_NEARLY_ALL = 0.9
# So many distinct values can each have an effect of their own, at little cost if they are amounts.
_FEW_LEVELS = 30
# So many words, such as "not measured", may stand for gaps in any number of rows.
_FEW_WORDS = 3
_DOTTED = re.compile(r"[0-9]+(\.[0-9]+)?")
_AMOUNT = re.compile(r"\W{0,3}[0-9][0-9.,' ]{0,20}([^0-9]{0,15})")


def as_declared(column: Column, kind: str, where: Where) -> Settled:
    if kind == "category":
        return settle_categories(column, cells_of(column), where)
    if kind == "number" and column.values.dtype != object:
        return settle_stored_numbers(column, where)
    if kind == "number":
        return settle_written_numbers(column, Numerals(Distinct.of(column.values)), where)
    if column.kind == "date":
        return settle_stored_dates(column)
    if (numbers := numbers_in(column)) is None:
        return settle_written_dates(column, WrittenDates(Distinct.of(column.values)), where)
    if (settled := settle_numbers_as_dates(column, numbers, where)) is None:
        raise ValueError(
            f"{where} should hold dates, but its numbers are in no one form, such as 20201231, "
            "2020 or a spreadsheet's days. Convert it with pd.to_datetime."
        )
    return settled


def guess(column: Column, where: Where) -> Settled:
    if column.kind == "date":
        return settle_stored_dates(column)
    if column.kind == "category":
        cells = cells_of(column)
        _warn_of_written_amounts(cells, where)
        return settle_categories(column, cells, where)
    if column.kind == "number":
        return _compact_dates(column, column.values, where) or _stored_numbers(column, where)
    cells = Distinct.of(column.values)
    if cells.is_gap.all():
        if not any(cells.texts):
            return settle_written_numbers(column, Numerals(cells), where)
        return settle_categories(column, cells, where)
    numerals = Numerals(cells)
    if _are_digits(numerals):
        return _digits(column, numerals, where)
    if _are_most(cells, numerals.is_read):
        if meaning_of(where.name) in ("code", "place") and all(
            map(_DOTTED.fullmatch, cells.pick(numerals.is_read))
        ):
            return settle_categories(column, cells, where, "codes")  # As census tracts are.
        return settle_written_numbers(column, numerals, where)
    written = WrittenDates(cells)
    if _are_most(cells, written.is_read) and not _are_coded_like_dates(written, where):
        return settle_written_dates(column, written, where)
    for kind, is_read in (("number", numerals.is_read), ("date", written.is_read)):
        is_named = meaning_of(where.name) in ("code", "place")
        if is_read.sum() > _FEW_LEVELS and _share(cells, is_read) > 0.5 and not is_named:
            where.warn(
                f"is read as categories, since {few(cells.pick(~is_read & ~cells.is_gap), 2)} "
                f"are no {kind}s. To take those for gaps, pass {where.option(kind)}."
            )
            break
    else:
        _warn_of_written_amounts(cells, where)
    return settle_categories(column, cells, where)


def _warn_of_written_amounts(cells: Distinct, where: Where) -> None:
    """Of many levels that are each a number, with the same few marks around it."""
    texts = cells.pick(~cells.is_gap)
    if len(texts) <= _FEW_LEVELS or meaning_of(where.name) in ("code", "place"):
        return
    found = [match for match in map(_AMOUNT.fullmatch, texts[:1000]) if match]
    are_bare = all(match[0].isdecimal() for match in found)
    if are_bare or len(found) < _NEARLY_ALL * len(texts[:1000]):
        return
    if len({match[1] for match in found}) <= _FEW_WORDS:
        where.warn(
            f"is read as {len(texts):,} categories, such as {found[0][0]!r}. If they are amounts, "
            f"write them as plain numbers, or try {where.option('number')}."
        )


def _share(cells: Distinct, marked: Array) -> float:
    """Of the rows that are no gaps."""
    return float(cells.counts[marked].sum() / cells.counts[~cells.is_gap].sum())


def _are_most(cells: Distinct, is_read: Array) -> bool:
    """Whether the cells that cannot be read are slips, or words for a gap."""
    if not (others := cells.pick(~is_read & ~cells.is_gap)):
        return True
    are_words = len(others) <= _FEW_WORDS and not any(c.isdigit() for c in "".join(others))
    if is_read.sum() > _FEW_LEVELS:
        return are_words or _share(cells, is_read) >= _NEARLY_ALL
    # Among a few levels, "4+" is one more.
    return are_words and _share(cells, is_read) >= _NEARLY_ALL


def _are_coded_like_dates(written: WrittenDates, where: Where) -> bool:
    """As the map and lot "10-11-12" is."""
    is_numeric = written.is_open[written.is_read].all() and written.has_short_years
    return bool(is_numeric) and meaning_of(where.name) in ("code", "place")


def _compact_dates(column: Column, numbers: Array, where: Where) -> Settled | None:
    """No amounts are all like 20201231, but the parts of an id may be."""
    head = numbers[:1000]
    if ((head != 0) & ((head < 1.8e7) | (head > 2.2e7))).any():
        return None
    if meaning_of(where.name) in ("code", "place") or np.unique(numbers[numbers > 0]).size < 5:
        return None
    return settle_numbers_as_dates(column, numbers.astype(float), where, "year, month and day")


def _stored_numbers(column: Column, where: Where) -> Settled:
    if meaning_of(where.name) == "place":
        values = column.values[~column.is_gap]
        if (values % 1 == 0).all() and 2 < np.unique(values).size <= values.size / 2:
            where.warn(
                f"is read as amounts, though its name suggests codes. For a level each, pass "
                f"{where.option('category')}, and to keep it so, {where.option('number')}."
            )
    return settle_stored_numbers(column, where)


def _are_digits(numerals: Numerals) -> bool:
    """Whether the column is mostly whole numbers, written with nothing but digits."""
    cells = numerals.cells
    texts = cells.pick(numerals.is_read)
    return _are_most(cells, numerals.is_read) and all(map(str.isdecimal, texts))


def _digits(column: Column, numerals: Numerals, where: Where) -> Settled:
    """Codes such as postcodes, or amounts that were exported as text."""
    cells = numerals.cells
    texts, meaning = cells.pick(numerals.is_read), meaning_of(where.name)
    if not numerals.is_unread.any():
        numbers = numerals.by_point[cells.of_rows]
        if dates := _compact_dates(column, numbers, where):
            return dates
    widths = set(map(len, texts))
    has_zeros = any(len(text) > 1 and text[0] == "0" for text in texts)
    if meaning == "amount":
        return settle_written_numbers(column, numerals, where)
    # A float cannot hold more than 15 digits.
    if meaning or max(widths) > 15 or len(texts) <= 2:
        return settle_categories(column, cells, where, "codes")
    # Exports of fixed width pad amounts too, but those seldom repeat as codes do.
    if has_zeros and len(widths) == 1 and len(texts) <= max(_FEW_LEVELS, cells.of_rows.size / 10):
        return settle_categories(column, cells, where, "codes")
    # A word for a gap is reason enough for a reader to have left numbers as text.
    has_gap_words = any(cells.pick(~numerals.is_read))
    if has_gap_words and not has_zeros and (len(widths) > 1 or max(widths) < 4):
        return settle_written_numbers(column, numerals, where)
    are_amounts = not has_zeros and _look_like_amounts(numerals, widths)
    taken, other = ("amounts", "category") if are_amounts else ("codes", "number")
    where.warn(
        f"has digits as text, such as {texts[0]!r}, which are read as {taken}. If they are "
        f"{'codes' if are_amounts else 'amounts'}, pass {where.option(other)}."
    )
    if are_amounts:
        return settle_written_numbers(column, numerals, where)
    return settle_categories(column, cells, where, "codes")


def _look_like_amounts(numerals: Numerals, widths: set[int]) -> bool:
    """Codes have one width, or are few, or count up from 0 or 1."""
    values, counts = numerals.by_point[numerals.is_read], numerals.cells.counts[numerals.is_read]
    if len(widths) == 1:
        return bool(values.min() >= 1500 and values.max() <= 2100)  # Years.
    # The area of a basement starts from 0 too, but many houses have none.
    is_often_zero = counts[values == 0].sum() > 0.2 * counts.sum()
    counts_up = values.min() <= 1 and values.size > values.max() / 4 and not is_often_zero
    return values.size > _FEW_LEVELS and not counts_up
