"""What the stack sees of a row. It depends on that row and the fitted roll alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._parallel import in_threads
from .._tables.table import Table
from .._typing import Array, Sparse
from .._units.building import Prepare
from .._units.cells import RowIndex
from .._units.layout import Layout
from .._units.placement import Placement
from .._units.places import is_placed
from ..weights._matrices import scale_rows
from .columns import OwnColumns
from .market.dates import SaleDates

# So many rows are valued at a time, which keeps them in the cache.
_BLOCK = 10_000


def averaging(weights: Sparse) -> Callable[[Array], Array]:
    """Weighted means of any values, whatever the weights' scale. An island gets the mean of all."""
    weights = scale_rows(abs(weights))
    is_alone = weights.sum(axis=1) == 0

    def means(values: Array) -> Array:
        found = weights @ values
        if is_alone.any():
            found[is_alone] = values.mean(axis=0)
        return found

    return means


@dataclass
class Roll:
    """The fitted units, among which any later row is placed."""

    layout: Layout
    columns: OwnColumns
    dates: SaleDates | None
    prepare: Prepare  # For the layout.
    steps: tuple[int, ...] = (1, 3, 9)  # Neighbourhood means are over the units so far away.

    def rows(self, table: Table, units: Array) -> "Rows":
        places, id_column = self.layout.features.columns.places, self.layout.unit_index.id_column
        placement = self.layout.place(self.prepare(table, places, id_column), units)
        return Rows(self, table, placement)

    def fitted_rows(self, positions: Array) -> "Rows":
        """Those of the table of units."""
        unit_index = self.layout.unit_index
        rows = self.rows(unit_index.table.take(positions), unit_index.table_units[positions])
        return replace(rows, positions=positions)

    @cached_property
    def number_features(self) -> Array:
        """Where each number is among the layout's features."""
        features = self.layout.features
        columns = [number.column for number in self.columns.numbers]
        return features.covariates[np.searchsorted(features.covariate_columns, columns)]

    def _means_at(self, steps: list[int]) -> dict[int, Array]:
        """The nodes' means of the numbers."""
        means, found = self.layout.node_features[:, self.number_features], {}
        average = averaging(self.layout.graph.W)
        for step in range(max(steps) + 1):
            means = average(means) if step else means
            if step in steps:
                found[step] = means
        return found

    @cached_property
    def means(self) -> dict[int, Array]:
        return self._means_at(list(self.steps))

    @cached_property
    def means_for_new(self) -> dict[int, Array]:
        """One step before each of ``steps``, since a new location takes the last itself."""
        return self._means_at([step - 1 for step in self.steps])

    @cached_property
    def _undated_rows(self) -> RowIndex:
        return RowIndex(self._undated_cells(self.layout.unit_index.table))

    def _undated_cells(self, table: Table) -> Array:
        assert self.dates is not None
        return self.layout.unit_index.coder.cells(self.dates.with_days(table, np.zeros(len(table))))

    def as_matched(self, table: Table) -> Table:
        """A row that differs from just one fitted row in its date alone is still that house."""
        unit_index, dates = self.layout.unit_index, self.dates
        if dates is None or unit_index.id_column is not None:
            return table
        rows, count = self._undated_rows.find(self._undated_cells(table))
        own, fitted = (some.columns[dates.column].values for some in (table, unit_index.table))
        return dates.with_days(table, np.where(count == 1, fitted[rows], own))


@dataclass
class Rows:
    roll: Roll
    table: Table
    placement: Placement
    positions: Array | None = None  # In the table of units, if these are its rows.

    def __len__(self) -> int:
        return self.units.size

    @property
    def units(self) -> Array:
        return self.placement.units

    @property
    def places(self) -> Array:
        return self.placement.features[:, self.roll.layout.features.coordinates]

    @property
    def is_placed(self) -> Array:
        return is_placed(self.places)

    @cached_property
    def days(self) -> Array:
        """On which they are valued. Without dates of sale, all are 0."""
        dates = self.roll.dates
        return np.zeros(len(self)) if dates is None else dates.days(self.table)

    @cached_property
    def numbers(self) -> Array:
        values = [number.values(self.table) for number in self.roll.columns.numbers]
        return np.reshape(values, (-1, len(self))).T

    @cached_property
    def codes(self) -> Array:
        values = [category.values(self.table) for category in self.roll.columns.categories]
        return np.reshape(values, (-1, len(self))).T.astype(int)

    @cached_property
    def own(self) -> Array:
        """For trees: the period, numbers and place. A gap that no sale has is the median."""
        dates, graph = self.roll.dates, self.roll.layout.graph
        columns = [
            self.days
            if dates is None
            else np.where(np.isnan(self.days), np.nan, dates.periods(self.days))
        ]
        for number, values in zip(self.roll.columns.numbers, self.numbers.T, strict=True):
            values = number.standardised(values)
            columns.append(values if number.has_gaps else np.nan_to_num(values))
        if graph.builder is not None:
            columns += list(graph.map.standardised(self.places).T)
        return np.array(columns, dtype=np.float32).T

    def means(self, step: int) -> Array:
        """Of the fitted roll's numbers, so many steps away."""
        nodes = self.placement.nodes
        found = self.roll.means[step][np.maximum(nodes, 0)]
        if (is_new := nodes < 0).any():
            weights = self.placement.new_weights[-1 - nodes[is_new]]
            found[is_new] = averaging(weights)(self.roll.means_for_new[step - 1])
        return found

    @cached_property
    def around(self) -> Array:
        """All the means side by side, standardised as their numbers are."""
        numbers = self.roll.columns.numbers * len(self.roll.steps)
        means = np.vstack([self.means(step).T for step in self.roll.steps])
        values = [number.standardised(own) for number, own in zip(numbers, means, strict=True)]
        # The order of X's rows moves a mean by rounding, and trees would make a step of that.
        return np.round(np.reshape(values, (-1, len(self))).T, 4)

    def take(self, rows: Array) -> "Rows":
        positions = None if self.positions is None else self.positions[rows]
        taken = Rows(self.roll, self.table.take(rows), self.placement.take(rows), positions)
        known = ("days", "numbers", "codes", "own", "around")
        vars(taken).update({name: vars(self)[name][rows] for name in known if name in vars(self)})
        return taken

    def in_blocks(self, function: Callable[["Rows"], Array]) -> Array:
        first, *rest = np.array_split(np.arange(len(self)), 1 + len(self) // _BLOCK)
        if not rest:
            return function(self)
        vars(self).update(days=self.days, codes=self.codes)  # Found once, for all blocks.
        function(self.take(first[:1]))  # Likewise for the roll's caches.
        return np.concatenate(in_threads(lambda some: function(self.take(some)), [first, *rest]))
