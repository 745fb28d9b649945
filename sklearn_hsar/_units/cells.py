"""Comparing rows of any types, allowing for rounding down to single precision."""

from contextlib import suppress
from functools import cached_property
from itertools import accumulate, repeat

import numpy as np
from scipy.spatial import KDTree

from .._tables.columns import Column, to_float
from .._tables.table import Table
from .._typing import Array

# Rounding allowed in a number: of its own size, and of its column's spread, since a transformer
# carries the rounding of large values over to those near zero.
_OF_VALUE, _OF_SPREAD = 2e-7, 5e-7
# Stand-ins, so that a gap equals a gap and a cell of the wrong type equals nothing.
_GAP, _FOREIGN = 1.25e150, -1.25e150
# For so few rows, a search takes far longer to set up than to do.
_FEW = 4


class Coder:
    """Turns tables into floats that are equal where their cells are, by one table's levels."""

    def __init__(self, table: Table, id_column: int | None = None) -> None:
        self._widths = [2 if column.kind == "geometry" else 1 for column in table.columns]
        self._levels = [{} if j == id_column else _levels(c) for j, c in enumerate(table.columns)]

    def positions(self, columns: Array) -> Array:
        """Where the table's columns are among the cells."""
        starts = [0, *accumulate(self._widths)]
        return np.array([k for j in sorted(columns) for k in range(starts[j], starts[j + 1])])

    def cells(self, table: Table) -> Array:
        cells = np.full((sum(self._widths), len(table)), _FOREIGN)
        ends = accumulate(self._widths)
        for column, levels, end, width in zip(
            table.columns, self._levels, ends, self._widths, strict=True
        ):
            values = column.values
            if values.ndim == width:
                with suppress(TypeError, ValueError):
                    cells[end - width : end] = (_coded(values, levels) if levels else values).T
        cells[np.isnan(cells)] = _GAP
        return np.minimum(np.maximum(cells, _FOREIGN, out=cells), _GAP, out=cells).T


def _levels(column: Column) -> dict[str, int]:
    if column.values.dtype != object:
        return {}
    return {text: code for code, text in enumerate(dict.fromkeys(map(str, column.values.tolist())))}


def _coded(values: Array, levels: dict[str, int]) -> Array:
    if values.dtype != object:
        # Numerals that were text in the first table.
        by_number = dict(zip(to_float(list(levels)).tolist(), levels.values(), strict=True))
        return np.array([by_number.get(number, _FOREIGN) for number in values.tolist()])
    return np.fromiter(map(levels.get, map(str, values.tolist()), repeat(_FOREIGN)), float)


class RowIndex:
    """Finds rows among those of ``own``."""

    def __init__(self, own: Array) -> None:
        self.own = own

    @cached_property
    def _floor(self) -> Array:
        sample = self.own[:: max(len(self.own) // 5000, 1)]
        floors = []
        for column in sample.T:
            finite = column[np.abs(column) < _GAP]
            low, high = np.quantile(finite, [0.1, 0.9]) if finite.size else (0.0, 0.0)
            floors.append(max(_OF_SPREAD * (high - low), 1e-100))
        return np.array(floors)

    def same(self, cells: Array, rows: Array) -> Array:
        """For each cell, whether it is that of the given own row."""
        own = self.own[rows]
        same = cells == own
        if not same.all():
            same = np.abs(cells - own) <= _OF_VALUE * np.abs(own) + self._floor
        return same

    @cached_property
    def _groups(self) -> tuple[Array, Array, Array]:
        """For each set of identical rows: its hash, its first row and its size."""
        return np.unique(_hashes(self.own), return_index=True, return_counts=True)

    def _stretched(self, cells: Array) -> Array:
        """Coordinates in which the rounding allowed is between 1 and 1.5 everywhere."""
        return np.arcsinh(cells * (_OF_VALUE / self._floor)) / _OF_VALUE

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._stretched(self.own[self._groups[1]]), balanced_tree=False)

    @cached_property
    def _widest(self) -> tuple[int, Array]:
        """The column with the largest spread, and its values in order, closed by infinity."""
        j = int(self._floor.argmax())
        return j, np.append(np.sort(self.own[:, j]), np.inf)

    def _may_hold_any(self, cells: Array) -> bool:
        """A few new rows mostly differ from all in any one column, which is quick to see."""
        if len(cells) > _FEW or not cells.size:
            return True
        j, values = self._widest
        slack = 2 * (_OF_VALUE * np.abs(cells[:, j]) + self._floor[j])
        return bool(
            (values[np.searchsorted(values, cells[:, j] - slack)] <= cells[:, j] + slack).any()
        )

    def find(self, cells: Array) -> tuple[Array, Array]:
        """An own row equal to each, or -1, and how many there are. An identical one wins."""
        if not self._may_hold_any(cells):
            return np.full(len(cells), -1), np.zeros(len(cells), dtype=int)
        hashes, first, sizes = self._groups
        wanted = _hashes(cells)
        order = np.argsort(wanted)
        group = np.empty(order.size, dtype=int)
        group[order] = np.minimum(np.searchsorted(hashes, wanted[order]), hashes.size - 1)
        count = sizes[group] * (self.own[first[group]] == cells).all(axis=1)
        if (rest := np.flatnonzero(count == 0)).size:
            # In order, so that one query after another visits the same part of the tree.
            rest = rest[np.argsort(cells[rest, self._floor.argmax()])]
            asked = cells[rest]
            near = self._tree.query(self._stretched(asked), 2, p=np.inf, distance_upper_bound=1.5)
            for candidates in near[1].T[::-1]:
                hit = candidates < hashes.size
                hit[hit] = self.same(asked[hit], first[candidates[hit]]).all(axis=1)
                group[rest[hit]] = candidates[hit]
                count[rest[hit]] += sizes[candidates[hit]]
        return np.where(count > 0, first[group], -1), count

    def are_reordered(self, cells: Array, rows: Array) -> Array:
        """For each column, whether it holds the values of the given own rows, in any order."""
        own = np.sort(self.own[rows], axis=0)
        gap = np.abs(np.sort(cells, axis=0) - own)
        return (gap <= _OF_VALUE * np.abs(own) + self._floor).all(axis=0)


def _hashes(cells: Array) -> Array:
    hashes = np.zeros(len(cells), dtype=np.uint64)
    for column in cells.T:
        hashes ^= (column + 0.0).view(np.uint64)  # Adding zero turns -0.0 into 0.0.
        for _ in range(2):
            hashes ^= hashes >> np.uint64(32)
            hashes *= np.uint64(0x9E3779B97F4A7C15)
    return hashes


def n_distinct(cells: Array) -> int:
    return 1 + int(np.count_nonzero(np.diff(np.sort(_hashes(cells)))))
