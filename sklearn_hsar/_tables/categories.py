"""Columns of levels. Each level keeps the one spelling that it had at fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.exceptions import DataConversionWarning

from .._naming import few
from .._typing import Array
from .._warn import warn
from .columns import Column, read_column
from .days import shown
from .distinct import Distinct
from .field import Field, Settled, Where
from .spelling import AMBIGUOUS, Spellings, as_text, is_gap, tidy, unify

# The words that the CSV readers of pandas turn into nulls, and those of polars do not.
_NULL_WORDS = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None")
_MANY_NULLS = 20
_FIX = "Spell it as at fit, for example with pd.read_csv(..., dtype=str, keep_default_na=False)."


@dataclass
class CategoryField(Field):
    kind = "category"

    levels: list[str]  # In a stored category's order, or else sorted.
    has_gaps: bool

    @cached_property
    def _spellings(self) -> Spellings:
        return Spellings(self.levels, ignores_case=True)

    @cached_property
    def _null_words(self) -> list[str]:
        """The levels that another reader would have made nulls of."""
        return [level for level in self.levels if tidy(level) in _NULL_WORDS]

    def read(self, column: Column, where: Where) -> Column:
        cells = cells_of(column)
        positions = np.array([-1 if c is None else self._spellings.find(c) for c in cells.cells])
        if positions.min() < 0:
            self._check(column, cells, positions, where)
        levels = list(map(self._level, cells.cells, positions))
        return column.read_as("category", cells.spread(levels))

    def _level(self, cell: Any, position: int) -> str | None:
        if position >= 0:
            return self.levels[position]
        if cell is not None and not is_gap(tidy(as_text(cell))):
            return as_text(cell)
        return self._null_words[0] if len(self._null_words) == 1 and not self.has_gaps else None

    def _check(self, column: Column, cells: Distinct, positions: Array, where: Where) -> None:
        if unclear := cells.pick(positions == AMBIGUOUS):
            what = f"{few(unclear, 3)}, which could be several of the fitted levels"
            raise ValueError(f"{where} has {what}. {_FIX}")
        if (given := cells.pick(~cells.is_gap)) and self.levels and positions.max() < 0:
            what = f"none of the fitted levels, with {few(given, 2)} against {few(self.levels, 2)}"
            if column.kind == "number" and not any(level[0].isdigit() for level in self.levels):
                raise ValueError(f"{where} has {what}. {_FIX}")
            # They may be new districts. One new level is ordinary, as is a new address in each row.
            if 2 <= len(given) <= cells.of_rows.size / 2:
                warn(f"{where} has {what}. {_FIX}", DataConversionWarning)
        if self.has_gaps and cells.cells[-1] is None and cells.counts[-1] >= _MANY_NULLS:
            for word in (word for word in self._null_words if tidy(word) not in cells.texts):
                what = f"nulls and no {word!r}, though at fit they were two levels"
                warn(f"{where} has {what}. {_FIX}", DataConversionWarning)


def cells_of(column: Column) -> Distinct:
    """Dates are written out, so that they are the same levels as in text."""
    cells = column.distinct
    if column.kind != "date":
        return cells
    return Distinct([cell if cell is None else shown(cell) for cell in cells.cells], cells.of_rows)


def is_respelled(column: Column) -> bool:
    """Of a column that was read as levels: whether any differs from the user's own cell."""
    cells = cells_of(read_column(column.given()))
    texts = cells.spread([cell if cell is None else as_text(cell) for cell in cells.cells])
    return bool(((texts != column.values) & ~column.is_gap).any())


def settle_categories(column: Column, where: Where, note: str = "") -> Settled:
    cells = cells_of(column)
    given = [cell for cell, text in zip(cells.cells, cells.texts, strict=True) if text]
    unified, twins = unify(given)
    if twins and not where.is_declared:
        raise ValueError(
            f"{where} has both {twins[0]!r} and {twins[1]!r}. If they are one level, spell them "
            f"alike, for example with .str.zfill(). If not, pass {where.option('category')}."
        )
    level_of = dict(zip(given, map(as_text, unified), strict=True))
    levels = list(dict.fromkeys(level_of[cell] for cell in _in_order(given, column)))
    notes = [f"{len(levels):,} level{'s' * (len(levels) != 1)}", *[note] * bool(note)]
    found = CategoryField(", ".join(notes), levels, len(given) < len(cells.cells))
    values = cells.spread([level_of.get(cell) for cell in cells.cells])
    return Settled(found, column.read_as("category", values))


def _in_order(cells: list[Any], column: Column) -> list[Any]:
    stored = getattr(column.given().dtype, "categories", ()) if column.kind == "category" else ()
    ranks = {cell: rank for rank, cell in enumerate(stored)}
    if column.values.dtype == object:
        cells = sorted(cells, key=lambda cell: tidy(as_text(cell)))
    return sorted(cells, key=lambda cell: ranks.get(cell, 0))
