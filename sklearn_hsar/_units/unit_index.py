"""What a fit knows of its units, for telling which of them a later row is."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._tables.columns import Column
from .._tables.labels import LabelIndex, are_unique
from .._tables.table import Table
from .._typing import Array
from .cells import Coder, RowIndex


@dataclass
class UnitIndex:
    """The fields are saved. The indexes are built from them on first use."""

    n_units: int
    table: Table  # X_all, or else X. It can leave units out.
    table_units: Array  # The unit of each row of the table.
    rows: Array  # The unit of each row given to fit.
    labels: Array | None  # Of the units.
    labels_from_W: bool = False
    id_column: int | None = None
    fitted_on_array: bool = False  # Then a later array is likely in the same order.
    row_labels: Array | None = None  # Of the rows given to fit.

    @cached_property
    def coder(self) -> Coder:
        return Coder(self.table, self.id_column)

    @cached_property
    def values(self) -> RowIndex:
        return RowIndex(self.cells(self.table, self.table_units))

    def cells(self, table: Table, units: Array) -> Array:
        """To compare rows by. The units stand for their ids, which may be spelled otherwise."""
        if self.id_column is not None:
            columns = list(table.columns)
            columns[self.id_column] = Column("number", units)
            table = replace(table, columns=columns)
        return self.coder.cells(table)

    @cached_property
    def _spots(self) -> dict[bytes, RowIndex]:
        return {}

    def spots(self, positions: Array) -> RowIndex:
        """The index of the coordinates, which are these cells."""
        if (key := positions.tobytes()) not in self._spots:
            self._spots[key] = RowIndex(self.values.own[:, positions])
        return self._spots[key]

    @cached_property
    def label_index(self) -> LabelIndex | None:
        """None where there are no labels, or none that tell the units apart."""
        usable = self.labels is not None and are_unique(self.labels)
        return LabelIndex(self.labels) if usable else None  # type: ignore[arg-type]

    @cached_property
    def row_of(self) -> Array:
        """A row of the table for each unit, or -1."""
        rows = np.full(self.n_units, -1)
        rows[self.table_units[::-1]] = np.arange(self.table_units.size)[::-1]
        return rows

    def require_all_described(self, user: str) -> None:
        if (absent := int((self.row_of < 0).sum())) > 0:
            raise ValueError(
                f"{user} needs the covariates of all {self.n_units:,} units, and X leaves out "
                f"{absent:,}. Pass them as X_all, or fit on all rows with NaN in y where missing."
            )

    def same(self, cells: Array, units: Array) -> Array:
        """For each cell, whether it is the unit's. A unit never described agrees with anything."""
        rows = self.row_of[units]
        return self.values.same(cells, rows) | (rows < 0)[:, None]

    def find(self, cells: Array) -> tuple[Array, Array]:
        """A unit equal to each row, or -1, and how many there are."""
        rows, count = self.values.find(cells)
        return np.where(rows < 0, -1, self.table_units[rows]), count

    def rows_like(self, table: Table, units: Array) -> Array:
        """For each row of these units, a row of the index's table that equals it, or -1."""
        cells, rows = self.cells(table, units), self.row_of[np.maximum(units, 0)]
        rows = np.where((units >= 0) & self.values.same(cells, rows).all(axis=1), rows, -1)
        if self.table_units.size > self.n_units:
            found = self.values.find(cells)[0]
            rows = np.where((found >= 0) & (self.table_units[found] == units), found, rows)
        return rows

    def restored(self, table: Table, rows: Array) -> Table:
        """The table, with the numbers of those rows where there are any."""
        columns = list(table.columns)
        for j, (column, own) in enumerate(zip(table.columns, self.table.columns, strict=True)):
            if (
                column.values.dtype.kind == "f"
                and own.values.dtype != object
                and own.values.ndim == column.values.ndim
            ):
                values = np.where(rows >= 0, own.values[rows].T, column.values.T).T
                columns[j] = replace(column, values=values)
        return replace(table, columns=columns)

    def relabelled(self, labels: Array | None) -> "UnitIndex":
        """The same units under other labels, sharing the indexes of their values."""
        if self._relabelled.get("labels", self) is not labels:
            other = replace(self, labels=labels)
            vars(other).update(coder=self.coder, values=self.values, _spots=self._spots)
            self._relabelled.update(unit_index=other, labels=labels)
        return self._relabelled["unit_index"]

    @cached_property
    def _relabelled(self) -> dict[str, Any]:
        return {}
