"""Which column dates the sales."""

import re
from typing import Any

import numpy as np

from ..._naming import few, row_names
from ..._tables.dates import settle_dates
from ..._tables.days import shown
from ..._tables.field import Where
from ..._tables.hints import words_of
from ..._tables.table import Table
from ..._typing import Array
from ..._units.reading import Tables
from ..._warn import warn
from ...exceptions import SaleDateWarning
from .dates import SaleDates

# In a column's name, and what each counts for. A deed or a transfer may be another than the sale.
_SALE = {r"^sale|sold$|^transaction|^closing": 1.0, r"^deed|^transfer|^purchase": 0.5}
# A date with one of these in its name is the building's or the record's, unless it names a sale.
_OTHER_EVENTS = {"built", "build", "blt", "construction", "constructed", "renovated", "remodeled"}
_OTHER_EVENTS |= {"permit", "inspection", "inspected", "updated", "modified", "edited", "assessed"}
_AS_NUMBER = re.compile(r"(19|20)\d\d((0[1-9]|1[0-2])([0-3]\d)?)?")
# A warning tells of sales without a date, from this share.
_MANY_UNDATED = 0.05


def is_named(sale_date: Any) -> bool:
    return sale_date is not None and not (isinstance(sale_date, str) and sale_date == "auto")


def find_sale_dates(
    tables: Tables, seen: Array, sale_date: Any, valuation_date: Any
) -> tuple[SaleDates | None, list[str]]:
    """None where nothing dates the sales, and notes for the summary. Sets ``tables.sale_date``."""
    if sale_date is not None and not is_named(sale_date):
        tables.sale_date = _shown_by_the_table(tables, seen)
    table, j = tables.table, tables.sale_date
    if j is None:
        if valuation_date is not None:
            raise ValueError(
                "valuation_date needs the sales' dates. Name their column with sale_date, or leave "
                "valuation_date out."
            )
        return None, []
    if table.columns[j].kind == "number" and not is_named(sale_date):
        field = settle_dates((tables.everyone or table).columns[j], where := Where(table.name(j)))[
            0
        ]
        tables.schema.fields[j] = field
        for some in filter(None, [table, tables.everyone]):
            some.columns[j] = field.read(some.columns[j], where)
    if table.columns[j].kind != "date" or table.columns[j].is_duration:
        raise ValueError(
            f"sale_date names column {table.name(j)!r}, which is read as something other "
            "than dates. Name another, or take it out of column_types and unit_id."
        )
    if table.columns[j].is_gap[seen].all():
        raise ValueError(
            f"sale_date names column {table.name(j)!r}, in which no sale has a date. Name "
            "another, or pass sale_date=None."
        )
    dates = SaleDates.of(table, j, seen, valuation_date)
    return dates, [
        f"Column {table.name(j)!r} dates the sales, from {shown(dates.span[0])} to "
        f"{shown(dates.span[1])}. Rows without a date are valued at {shown(dates.default)}.",
        *_check_dates(dates, table, seen),
    ]


def _shown_by_the_table(tables: Tables, seen: Array) -> int | None:
    """By being empty for the unsold, then by its name. A number needs one of the two."""
    table, merits = tables.table, {}
    for j, (field, column) in enumerate(zip(tables.schema.fields, table.columns, strict=True)):
        is_date = field.kind == "date" and not column.is_duration
        is_free = j not in (*tables.places, *tables.schema.declared)
        if not (is_date or (field.kind == "number" and is_free)) or column.is_gap[seen].all():
            continue
        words, values = set(words_of(table.name(j))), column.values
        named = max(
            (x for own, x in _SALE.items() if any(re.search(own, w) for w in words)), default=0
        )
        gaps = column.is_gap if is_date else np.nan_to_num(values) == 0
        signs = named + bool((~seen).any() and gaps[~seen].mean() > 0.5 > gaps[seen].mean())
        is_possible = is_date or (signs and _are_dates(values[~gaps]))
        if is_possible and (named or not words & _OTHER_EVENTS):
            merits[j] = signs >= 1, bool(signs), is_date, signs
    best = [j for j in merits if merits[j] == max(merits.values())]
    if len(best) > 1:
        raise ValueError(
            f"Columns {few([table.name(j) for j in best])} could each date the sales. Name the one "
            f"that does, as in sale_date={table.name(best[0])!r}, or pass sale_date=None."
        )
    return best[0] if best else None


def _are_dates(numbers: Array) -> bool:
    """Such as 2020, 202012 or 20201231."""
    cells = (f"{number:.15g}" for number in np.unique(numbers))
    return numbers.size > 0 and all(map(_AS_NUMBER.fullmatch, cells))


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
    for note in grave:
        warn(note, SaleDateWarning)
    return notes + grave
