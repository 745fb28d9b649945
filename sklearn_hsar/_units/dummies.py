"""A plain model's levels, each against the first that has a response."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._linalg.memory import require_memory
from .._naming import few, unused_name
from .._options import MOST_COLUMNS
from .._tables.categories import CategoryField
from .._tables.columns import Column
from .._typing import Array
from .reading import Tables

# A fit holds about so many bytes for each number of its design.
_BYTES_PER_CELL = 80


@dataclass
class Dummies:
    column: int
    levels: list[str | None]  # The first has no dummy. None is a gap.
    shares: Array  # Of the responses in each level. They are the dummies of any new one.

    @classmethod
    def of(cls, j: int, field: CategoryField, column: Column, seen: Array) -> "Dummies":
        levels: list[str | None] = [*field.levels, *[None] * field.has_gaps]
        given = Counter(column.values[seen].tolist())
        counts = np.array([given[level] for level in levels])
        first = int((counts > 0).argmax())
        order = [first, *(k for k in range(len(levels)) if k != first)]
        return cls(j, [levels[k] for k in order], counts[order] / max(counts.sum(), 1))

    @cached_property
    def _codes(self) -> dict[str | None, int]:
        return {level: code for code, level in enumerate(self.levels)}

    def codes(self, column: Column) -> Array:
        """-1 for a new level."""
        cells = column.distinct
        return np.array([self._codes.get(cell, -1) for cell in cells.cells])[cells.of_rows]

    def values(self, column: Column) -> Array:
        """With a row for each dummy."""
        codes = self.codes(column)
        values = (np.arange(1, len(self.levels))[:, None] == codes).astype(float)
        values[:, codes < 0] = self.shares[1:, None]
        return values

    def names(self, column: str) -> list[str]:
        gap = unused_name("missing", set(map(str, self.levels)))
        return [f"{column}[{gap if level is None else level}]" for level in self.levels[1:]]


def dummies_for(tables: Tables, seen: Array) -> list[Dummies]:
    """``seen`` marks the rows of X that have a response."""
    table = tables.table
    found = [
        Dummies.of(j, field, table.columns[j], seen)
        for j, field in enumerate(tables.schema.fields)
        if isinstance(field, CategoryField) and j not in tables.groups
    ]
    if count := sum(len(dummies.levels) - 1 for dummies in found):
        widest = max(found, key=lambda dummies: len(dummies.levels))
        name = table.name(widest.column)
        what = (
            f"Column {name!r} has {len(widest.levels):,} levels, such as {few(widest.levels[:2])}"
        )
        fix = (
            f"Name it as unit_id if it says which unit a row is, or pass column_types={{{name!r}: "
            "'ignore'}. Otherwise name it in group_effects"
        )
        if count > (most := min(MOST_COLUMNS, seen.sum() - 2)):
            raise ValueError(f"{what}, and this fit can have {most:,} dummies at most. {fix}.")
        require_memory(_BYTES_PER_CELL * count * len(tables.everyone or table), f"{what}. It", fix)
    return found
