"""Telling a house's share in its value from that of its place, and one column's from another's.

Trees mix house and place, so the house is valued again at some sales' places. What it keeps at
all of them is its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._typing import Array
from .._units.districts import PlaceColumns
from .attribution import shared_by_size
from .rows import Rows

_PLACES = 8


@dataclass
class Reference:
    """Some sales, over which each share has a mean of 0."""

    sales: Rows
    value: Callable[[Rows], Array]
    # Each number's and category's part, where the model's own terms and trees can give it.
    attributed: Callable[[Rows], Array] | None
    can_move_sales: bool  # If not, the places are taken to be average.

    @cached_property
    def _values(self) -> Array:
        return self.value(self.sales)

    @property
    def base(self) -> float:
        return float(self._values.mean())

    @cached_property
    def _examples(self) -> Rows:
        """From cheap to dear."""
        ranks = ((np.arange(_PLACES) + 0.5) / _PLACES * self._values.size).astype(int)
        return self.sales.take(np.argsort(self._values, kind="stable")[np.unique(ranks)])

    @cached_property
    def _all_columns(self) -> list[int]:
        columns = self.sales.roll.columns
        return [own.column for own in columns.numbers] + [own.column for own in columns.categories]

    @cached_property
    def _of_place(self) -> list[int]:
        of_place = PlaceColumns(self.sales.roll.layout)
        return [column for column in self._all_columns if column in of_place]

    @cached_property
    def columns(self) -> list[int]:
        """The house's own, in the order of X."""
        return sorted(set(self._all_columns) - set(self._of_place))

    @property
    def own(self) -> list[int]:
        """Their positions among the numbers and then the categories."""
        return [self._all_columns.index(column) for column in self.columns]

    @cached_property
    def _base_elsewhere(self) -> float:
        return float(self._at_places(self.sales).mean()) if self.can_move_sales else self.base

    def house(self, rows: Rows, values: Array) -> Array:
        """Its share in what these values have over the average. The rest is the location's."""
        elsewhere = self._at_places(rows) - self._base_elsewhere
        return np.where(rows.is_placed, elsewhere, values - self.base)

    def _over_examples(self, rows: Rows, changed: Callable[[Rows], Rows]) -> Array:
        copies = (np.full(len(rows), k) for k in range(len(self._examples)))
        return np.mean([self.value(changed(self._examples.take(own))) for own in copies], axis=0)

    def _at_places(self, rows: Rows) -> Array:
        return self._over_examples(rows, lambda there: _moved(rows, there, self._of_place))

    def by_column(self, rows: Rows, values: Array) -> Array:
        """The part of each of ``columns`` in these values."""
        if self.attributed is not None:
            return (rows.in_blocks(self.attributed) - self._usual_parts)[:, self.own]
        if not self.can_move_sales:
            raise ValueError(
                "Your trend gets numbers or dates as text, so their cells cannot be changed to "
                "explain it by column. Name their types in column_types, and fit again."
            )
        parts = np.zeros((len(rows), len(self.columns)))
        for k, column in enumerate(self.columns):
            parts[:, k] = self._lost_without(column, rows, values) - self._usual_losses[k]
        return parts + shared_by_size(self.house(rows, values) - parts.sum(axis=1), parts)

    @cached_property
    def _usual_parts(self) -> Array:
        assert self.attributed is not None
        return self.attributed(self.sales).mean(axis=0)

    @cached_property
    def _usual_losses(self) -> list[float]:
        return [self._lost_without(j, self.sales, self._values).mean() for j in self.columns]

    def _lost_without(self, column: int, rows: Rows, values: Array) -> Array:
        return values - self._over_examples(rows, lambda other: _with_cells(rows, other, [column]))


def _with_cells(rows: Rows, other: Rows, columns: list[int]) -> Rows:
    """With the other rows' cells in these columns."""
    cells, features = list(rows.table.columns), rows.placement.features.copy()
    for j in columns:
        cells[j] = other.table.columns[j]
    numbers = np.isin([own.column for own in rows.roll.columns.numbers], columns)
    at = rows.roll.number_features[numbers]
    features[:, at] = other.placement.features[:, at]
    placement = replace(rows.placement, features=features)
    return Rows(rows.roll, replace(rows.table, columns=cells), placement)


def _moved(rows: Rows, there: Rows, of_place: list[int]) -> Rows:
    """With the coordinates, neighbours, field and districts of those other rows."""
    features = rows.roll.layout.features
    moved = _with_cells(rows, there, [*of_place, *features.columns.places])
    (own := moved.placement.features)[:, features.coordinates] = there.places
    return replace(moved, placement=replace(there.placement, features=own, units=rows.units))
