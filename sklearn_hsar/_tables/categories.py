"""Columns of levels. Each level keeps the one spelling that it had at fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._naming import few
from .._typing import Array
from .columns import Column, read_column
from .days import shown
from .distinct import Distinct
from .field import Field, Settled, Where
from .spelling import AMBIGUOUS, Spellings, as_text, is_gap, tidy, unify
from .table import is_pandas

# The words that the CSV readers of pandas turn into nulls, and those of polars do not.
_NULL_WORDS = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None")
_MANY_NULLS = 20


@dataclass
class CategoryField(Field):
    kind = "category"

    levels: list[str]
    has_gaps: bool

    @cached_property
    def _spellings(self) -> Spellings:
        return Spellings(self.levels, ignores_case=True)

    @cached_property
    def _null_words(self) -> list[str]:
        """The levels that another reader would have made nulls of."""
        return [level for level in self.levels if tidy(level) in _NULL_WORDS]

    def read(self, column: Column, where: Where) -> Column:
        if column.kind == "geometry":
            raise ValueError(f"{where} held levels at fit, and now holds shapes. Keep the columns.")
        cells = cells_of(column)
        positions = np.array([-1 if c is None else self._spellings.find(c) for c in cells.cells])
        levels = list(map(self._level, cells.cells, positions))
        if doubt := self._doubt(column, cells, positions):
            where.warn(
                f"{doubt}. Spell it as at fit, for example with "
                "pd.read_csv(..., dtype=str, keep_default_na=False)."
            )
        return Column("category", cells.spread(levels), original=column.original)

    def _level(self, cell: Any, position: int) -> str | None:
        if position >= 0:
            return self.levels[position]
        if cell is not None and not is_gap(tidy(as_text(cell))):
            return as_text(cell)
        return self._null_words[0] if len(self._null_words) == 1 and not self.has_gaps else None

    def _doubt(self, column: Column, cells: Distinct, positions: Array) -> str | None:
        if unclear := cells.pick(positions == AMBIGUOUS):
            return f"has {few(unclear, 3)}, which could be several of the fitted levels"
        given = cells.pick(~cells.is_gap)
        if given and self.levels and positions.max() < 0:
            # One new level is ordinary, and so is a new address in every row.
            are_several = 2 <= len(given) <= cells.of_rows.size / 2
            were_numbers = any(level[:1].isdigit() for level in self.levels[:100])
            if are_several or (column.kind == "number" and not were_numbers):
                return (
                    f"has none of the fitted levels, with {few(given, 2)} against "
                    f"{few(self.levels, 2)}, so all its rows get an average effect"
                )
        n_nulls = cells.counts[cells.cells.index(None)] if None in cells.cells else 0
        if self.has_gaps and n_nulls >= _MANY_NULLS:
            lost = [word for word in self._null_words if tidy(word) not in cells.texts]
            if lost and column.original and is_pandas(column.original.column):
                return f"has nulls and no {lost[0]!r}, though at fit they were two levels"
        return None


def cells_of(column: Column) -> Distinct:
    """Dates are written out, so that they are the same levels as in text."""
    cells = Distinct.of(column.values)
    if column.kind == "date":
        cells.cells = [cell if cell is None else shown(cell) for cell in cells.cells]
    return cells


def is_respelled(column: Column) -> bool:
    """Of a column that was read as levels: whether any differs from the user's own cell."""
    assert column.original is not None
    own, rows = read_column(column.original.column), column.original.rows
    cells = cells_of(own if rows is None else own.take(rows))
    texts = cells.spread([cell if cell is None else as_text(cell) for cell in cells.cells])
    return bool(((texts != column.values) & ~column.is_gap).any())


def settle_categories(column: Column, cells: Distinct, where: Where, note: str = "") -> Settled:
    given = [cell for cell, text in zip(cells.cells, cells.texts, strict=True) if text]
    unified, twins = unify(given)
    if twins:
        where.warn(
            f"has both {twins[0]!r} and {twins[1]!r}, which are taken for two levels. If they are "
            "one, spell them alike, for example with .str.zfill()."
        )
    level_of = dict(zip(given, map(as_text, unified), strict=True))
    levels = list(dict.fromkeys(level_of.values()))
    notes = [f"{len(levels):,} level{'s' * (len(levels) != 1)}", *[note] * bool(note)]
    found = CategoryField(", ".join(notes), levels, len(given) < len(cells.cells))
    values = cells.spread([level_of.get(cell) for cell in cells.cells])
    return Settled(found, Column("category", values, original=column.original))
