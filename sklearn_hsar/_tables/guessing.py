"""The one place where a column's type is told from its cells and its name."""

import re

import numpy as np

from .._typing import Array
from .categories import settle_categories
from .columns import Column
from .dates import settle_dates, settle_written_dates
from .distinct import Distinct
from .field import Settled, Where
from .hints import meaning_of
from .numbers import settle_stored_numbers, settle_written_numbers
from .numerals import Numerals
from .numeric_dates import COMPACT, readings
from .written_dates import WrittenDates

# With more distinct numbers or dates than this, they are no mere levels.
_FEW_LEVELS = 30
_DOTTED = re.compile(r"[0-9]+(\.[0-9]+)?")
# A day, any word and a year; or anything like a date, before a time.
_LIKE_A_DATE = re.compile(
    r"[0-3]?\d[-. ]+[^\W\d]{3,}[-., ]+(19|20)\d\d|\d+([-/.])\w+\2\d+[ T]\d\d?[:.]\d\d.*"
)


def guess(column: Column, where: Where) -> Settled:
    if column.kind == "date":
        return settle_dates(column, where)
    if column.kind == "category":
        return settle_categories(column, where)
    if column.kind == "number":
        return _stored_numbers(column, where)
    cells, is_code = column.distinct, meaning_of(where.name) in ("code", "place")
    if not any(cells.texts):
        return settle_written_numbers(column, Numerals(cells), where)
    if _are_meant(cells, (numerals := Numerals(cells)).is_read):
        texts = cells.pick(numerals.is_read)
        if all(map(str.isdecimal, texts)):
            return _digits(column, numerals, where)
        if is_code and all(map(_DOTTED.fullmatch, texts)):
            return settle_categories(column, where, "codes")  # As census tracts are.
        return settle_written_numbers(column, numerals, where)
    written = WrittenDates(cells)
    # A rare spelling is refused as unreadable, and not taken for a level.
    looks_dated = written.is_read | [bool(_LIKE_A_DATE.fullmatch(t)) for t in cells.texts]
    is_map_and_lot = is_code and (written.is_open & written.is_short)[looks_dated].all()
    is_mostly_dated = 2 * cells.counts[looks_dated].sum() > cells.counts[~cells.is_gap].sum()
    if (is_mostly_dated or _are_meant(cells, looks_dated)) and not is_map_and_lot:
        return settle_written_dates(column, written, where)
    if not is_code and _are_in_odd_units(numerals):
        return settle_written_numbers(column, numerals, where)  # Which refuses them.
    return settle_categories(column, where)


def _are_in_odd_units(numerals: Numerals) -> bool:
    """Whether nearly all cells are amounts in a few units, unlike addresses or "2 Story"."""
    cells, is_numeral = numerals.cells, numerals.is_numeral
    is_nearly_all = cells.counts[is_numeral].sum() >= 0.9 * cells.counts[~cells.is_gap].sum()
    units = set(numerals.units[is_numeral]) - {""}
    return is_nearly_all and is_numeral.sum() > _FEW_LEVELS and 0 < len(units) <= 3


def _are_meant(cells: Distinct, is_read: Array) -> bool:
    """Whether these cells give the column its type, so that any others are slips or gaps."""
    if not is_read.any() or not (others := cells.pick(~is_read & ~cells.is_gap)):
        return bool(is_read.any())
    share = cells.counts[is_read].sum() / cells.counts[~cells.is_gap].sum()
    are_words = len(others) <= 3 and not any(map(str.isdigit, "".join(others)))
    if is_read.sum() > _FEW_LEVELS:
        return are_words or share > 0.5
    # Among a few levels, "4+" is one more.
    return are_words and share >= 0.9


def _are_compact_dates(numbers: Array, where: Where) -> bool:
    """No amounts are all like 20201231, but the parts of an id may be."""
    if ((numbers[:1000] != 0) & (numbers[:1000] < 1.8e7)).any():
        return False
    distinct = np.unique(numbers[numbers > 0]).astype(float)
    is_code = meaning_of(where.name) in ("code", "place")
    return distinct.size >= 5 and not is_code and next(readings(distinct), [""])[0] == COMPACT


def _stored_numbers(column: Column, where: Where) -> Settled:
    if _are_compact_dates(column.values, where):
        return settle_dates(column, where)
    if meaning_of(where.name) == "place":
        values = column.values[~column.is_gap]
        if (np.floor(values) == values).all() and 2 < np.unique(values).size <= values.size / 2:
            return settle_categories(column, where, "codes")
    return settle_stored_numbers(column, where)


def _digits(column: Column, numerals: Numerals, where: Where) -> Settled:
    """Codes such as postcodes, or amounts that were exported as text."""
    cells, meaning = numerals.cells, meaning_of(where.name)
    texts = cells.pick(numerals.is_read)
    widths, has_zeros = set(map(len, texts)), any(t[0] == "0" and t != "0" for t in texts)
    # Exports of fixed width pad amounts too, but those seldom repeat as codes do.
    are_padded_codes = has_zeros and len(texts) <= max(_FEW_LEVELS, cells.of_rows.size / 10)
    if _are_compact_dates(numerals.by_point, where):
        return settle_dates(column, where)
    if meaning == "amount":
        return settle_written_numbers(column, numerals, where)
    # A float cannot hold more than 15 digits. With two values, the reading changes no fit.
    if meaning or max(widths) > 15 or len(texts) <= 2 or are_padded_codes:
        return settle_categories(column, where, "codes")
    if not has_zeros and _look_like_amounts(numerals, widths):
        return settle_written_numbers(column, numerals, where)
    raise ValueError(
        f"{where} has digits as text, such as {texts[0]!r}, which could be amounts or codes. Pass "
        f"{where.option('number')} or {where.option('category')}."
    )


def _look_like_amounts(numerals: Numerals, widths: set[int]) -> bool:
    """Codes have one width, or are few, or count up from 0 or 1."""
    cells, values = numerals.cells, numerals.by_point[numerals.is_read]
    # A word for a gap is reason enough for a reader to have left numbers as text.
    if any(cells.pick(cells.is_gap)) and (len(widths) > 1 or max(widths) < 4):
        return True
    if len(widths) == 1:
        return bool(values.min() >= 1500 and values.max() <= 2100)  # Years.
    # The area of a basement starts from 0 too, but many houses have none.
    is_often_zero = cells.counts[numerals.by_point == 0].sum() > 0.2 * cells.of_rows.size
    counts_up = values.min() <= 1 and values.size > values.max() / 4 and not is_often_zero
    return values.size > _FEW_LEVELS and not counts_up
