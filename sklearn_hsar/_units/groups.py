"""The columns in ``group_effects``: their levels, and the level of any row."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._tables.categories import CategoryField
from .._tables.table import Table
from .._typing import Array
from .reading import Tables
from .unit_index import UnitIndex


@dataclass
class Grouping:
    column: int
    name: Any
    labels: Array  # Of the levels, as users see them.
    levels: list[str | None] | None  # As the schema reads them. With None, they are the units.
    of_fitted: Array  # The level of each row given to fit.

    @cached_property
    def _codes(self) -> dict[str | None, int]:
        return {level: code for code, level in enumerate(self.levels or ())}

    def of_rows(self, table: Table, units: Array) -> Array:
        """With -1 - k for new level k."""
        if self.levels is None:
            return units
        cells = table.columns[self.column].distinct
        codes = np.array([self._codes.get(cell, -1) for cell in cells.cells])
        codes[codes < 0] = -1 - np.arange(np.count_nonzero(codes < 0))
        return codes[cells.of_rows]


def groupings_for(tables: Tables, unit_index: UnitIndex) -> list[Grouping]:
    found, everyone = [], tables.everyone or tables.table
    for j, name in tables.groups.items():
        if isinstance(field := tables.schema.fields[j], CategoryField):
            levels: list[str | None] = [*field.levels, *[None] * field.has_gaps]
            grouping = Grouping(j, name, np.array(levels, dtype=object), levels, np.zeros(0))
            # Codes that were numbers are shown as numbers.
            if (given := everyone.columns[j].given().to_numpy()).dtype.kind in "biuf":
                grouping.labels[grouping.of_rows(everyone, np.zeros(0))] = given
        else:
            assert unit_index.labels is not None
            grouping = Grouping(j, name, unit_index.labels, None, np.zeros(0))
        grouping.of_fitted = grouping.of_rows(tables.table, unit_index.rows)
        if grouping.of_fitted.min() < 0:
            raise ValueError(f"Column {name!r} of X has a level that X_all lacks. Make them agree.")
        found.append(grouping)
    return found
