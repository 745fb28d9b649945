"""Columns of levels. Each level keeps the one spelling that it had at fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from .._input.columns import Column
from .._input.distinct import Distinct
from .._naming import few
from .._text.spelling import AMBIGUOUS, Spellings, as_text, is_gap, tidy, unify
from .field import Field, Settled, Where

# The words that the CSV readers of pandas turn into nulls, and those of polars do not.
_NULL_WORDS = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None")


@dataclass
class CategoryField(Field):
    kind = "category"

    levels: list[str]
    has_gaps: bool

    @cached_property
    def _spellings(self) -> Spellings:
        return Spellings(self.levels, ignores_case=True)

    @cached_property
    def _null(self) -> str | None:
        """The level of a null: one that another reader left as a word, if there is just one."""
        words = [word for word in ("", *_NULL_WORDS) if self._spellings.find(word) >= 0]
        levels = {self.levels[self._spellings.find(word)] for word in words}
        return levels.pop() if len(levels) == 1 and not self.has_gaps else None

    def read(self, column: Column, where: Where) -> Column:
        if column.kind == "geometry":
            raise ValueError(f"{where} held levels at fit, and now holds shapes. Keep the columns.")
        cells = Distinct.of(column.values)
        positions = [-1 if cell is None else self._spellings.find(cell) for cell in cells.cells]
        levels = list(map(self._level, cells.cells, positions))
        if unclear := [c for c, k in zip(cells.cells, positions, strict=True) if k == AMBIGUOUS]:
            where.warn(
                f"has {few(unclear, 3)}, which could be several of the fitted levels, and so is "
                "taken for none. Spell it as at fit, for example with pd.read_csv(..., dtype=str)."
            )
        elif self._has_changed_type(column, levels, positions):
            where.warn(
                f"has none of the fitted levels: {few([v for v in levels if v], 2)} against "
                f"{few(self.levels, 2)}. All its rows get an average effect. Write it as at fit."
            )
        return Column("category", cells.spread(levels), original=column.original)

    def _level(self, cell: Any, position: int) -> str | None:
        if position >= 0:
            return self.levels[position]
        if cell is None or is_gap(tidy(as_text(cell))):
            return self._null
        return as_text(cell)

    def _has_changed_type(self, column: Column, levels: list[Any], positions: list[int]) -> bool:
        """As when "Y" and "N" come back as booleans, or text as dates."""
        if column.values.dtype == object or max(positions) >= 0 or not self.levels:
            return False
        is_given = any(level not in (None, self._null) for level in levels)
        return is_given and (column.kind == "date" or not any(map(str.isdecimal, self.levels)))


def settle_categories(
    column: Column, cells: Distinct, where: Where | None, note: str = ""
) -> Settled:
    """Without ``where``, nothing is warned of."""
    given = [cell for cell, text in zip(cells.cells, cells.texts, strict=True) if text]
    unified, twins = unify(given)
    if twins and where is not None:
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
