"""What the sales show of each column, to check any row against."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import stats

from .._fitted.doubts import NEVER_SOLD, UNLIKE, Doubt, far_outside
from .._tables.days import YEAR
from .._tables.distinct import Distinct
from .._typing import Array
from .._units.districts import PlaceColumns
from .columns import Number
from .rows import Roll, Rows

# A level is scarce with at most so many sales, among so many times as many rows, if chance is
# that unlikely to have left it so few.
_FEW_SALES, _TIMES_AS_MANY, _UNLIKELY = 4, 20, 1e-6
# Numbers with at most so many values, such as flags and codes, can have scarce ones too.
_FEW_VALUES = 30
# With so many levels that have one sale, held-out errors show what a new level costs.
_MANY_RARE_LEVELS = 20
# A kind of property is common from this share of the roll.
_COMMON = 0.01
_FAR_DATE = 5 * YEAR


@dataclass
class Cells:
    """Some of a column's cells, or with ``is_rest`` all others. None is a gap."""

    column: int
    cells: list[Any]
    is_rest: bool = False

    def doubts(self, rows: Rows, kind: str, how_many: str) -> list[Doubt]:
        column, name = (
            rows.table.columns[self.column],
            str(rows.roll.layout.schema.name(self.column)),
        )
        cells = set(self.cells)
        is_found = np.array([(cell in cells) != self.is_rest for cell in column.distinct.cells])
        if not is_found.any():
            return []
        is_found, is_gap = is_found[column.distinct.of_rows], column.is_gap
        own = "this level of" if column.kind == "category" else "this value of"
        return [
            Doubt(np.flatnonzero(marked), kind, name, f"{how_many} has {what} {name}")
            for marked, what in ((is_found & ~is_gap, own), (is_found & is_gap, "a gap in"))
        ]


def _counts(cells: Distinct, sold: Array) -> tuple[Array, Array]:
    """Each cell's sales, and whether chance cannot explain so few."""
    n_rows, n_sales = cells.counts, np.bincount(cells.of_rows[sold], minlength=len(cells.cells))
    is_scarce = (n_sales <= _FEW_SALES) & (n_rows >= _TIMES_AS_MANY * np.maximum(n_sales, 1))
    rate = min(sold.size / cells.of_rows.size, 1.0)
    is_scarce[is_scarce] = stats.binom.cdf(n_sales[is_scarce], n_rows[is_scarce], rate) < _UNLIKELY
    return n_sales, is_scarce


def _picked(cells: Distinct, marked: Array) -> list[Any]:
    return [cells.cells[k] for k in np.flatnonzero(marked)]


def kinds_never_sold(roll: Roll, sold: Array) -> list[Cells]:
    """Levels, a flag's value or an amount of 0, that between them are common on the roll.

    A district or a gap is no kind.
    """
    table, found = roll.layout.unit_index.table, []
    of_place = PlaceColumns(roll.layout)
    for own in roll.columns.all:
        cells = table.columns[j := own.column].distinct
        n_sales, is_scarce = _counts(cells, sold)
        is_scale = isinstance(own, Number) and own.knots.size > 1
        is_kind = is_scarce & (n_sales == 0)
        is_kind[is_kind] = [c == 0 if is_scale else c is not None for c in _picked(cells, is_kind)]
        kinds = _picked(cells, is_kind) * bool(cells.counts @ is_kind >= _COMMON * len(table))
        if kinds and not of_place.has_districts(j):
            found.append(Cells(j, kinds))
    return found


@dataclass
class Support:
    scarce: list[Cells]

    @classmethod
    def of(cls, roll: Roll, sold: Array) -> Self:
        """``sold`` lists the rows of the table of units that are trusted sales."""
        table, scarce = roll.layout.unit_index.table, []
        for j in [own.column for own in roll.columns.all]:
            n_sales, is_scarce = _counts(cells := table.columns[j].distinct, sold)
            is_category = table.columns[j].kind == "category"
            if is_category and np.count_nonzero(n_sales == 1) < _MANY_RARE_LEVELS:
                scarce.append(Cells(j, _picked(cells, (n_sales > 0) & ~is_scarce), is_rest=True))
                continue
            found = _picked(cells, is_scarce)
            if not is_category and len(cells.cells) > _FEW_VALUES:
                found = [cell for cell in found if cell is None]
            scarce.append(Cells(j, found + [None] * (not table.columns[j].is_gap[sold].any())))
        return cls(scarce)

    def doubts(self, rows: Rows) -> list[Doubt]:
        roll, name = rows.roll, rows.roll.layout.schema.name
        found = [
            d
            for cells in self.scarce
            for d in cells.doubts(rows, UNLIKE, "no sale, or hardly any,")
        ]
        for number, values in zip(roll.columns.numbers, rows.numbers.T, strict=True):
            found.append(
                far_outside(np.flatnonzero(number.are_far(values)), str(name(number.column)))
            )
        if (dates := roll.dates) is not None:
            is_far = np.abs(rows.days - np.clip(rows.days, *dates.span)) > _FAR_DATE
            found.append(far_outside(np.flatnonzero(is_far), str(name(dates.column))))
        return [doubt for doubt in found if doubt.rows.size]


def unvalued(kinds: list[Cells], rows: Rows) -> list[Doubt]:
    return [doubt for cells in kinds for doubt in cells.doubts(rows, NEVER_SOLD, "no sale")]
