"""From the rows of any table to what the stages see of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._tables.table import Table
from .._typing import Array
from .._units.cells import RowIndex
from .._units.layout import Layout
from .._units.placement import Placement
from .encoding import Encoder
from .inputs import Inputs, inputs_of, neighbourhood_means
from .market.dates import SaleDates
from .own_trend import TrendColumns
from .pools import Pools


@dataclass
class Rows:
    """Rows to predict."""

    inputs: Inputs
    placement: Placement
    as_fitted: Array  # The row of the table of units with the same values and neighbours, or -1.
    reader: "Reader"

    @property
    def units(self) -> Array:
        return self.placement.units

    @cached_property
    def in_field(self) -> Placement:
        """Among the nodes of the stack's own field."""
        pools = self.reader.pools
        return self.placement if pools is None else pools.place(self.placement)

    @property
    def days(self) -> Array:
        """On which they are valued."""
        assert self.reader.dates is not None
        return self.reader.dates.days(self.inputs.table)

    def take(self, rows: Array) -> "Rows":
        inputs, placement = self.inputs.take(rows), self.placement.take(rows)
        return Rows(inputs, placement, self.as_fitted[rows], self.reader)


@dataclass
class Reader:
    layout: Layout
    encoder: Encoder
    far_steps: int  # Besides those over neighbours, there are means over units so many steps away.
    trend_columns: TrendColumns | None  # For a user's own trend.
    pools: Pools | None

    @property
    def dates(self) -> SaleDates | None:
        return self.encoder.dates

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

    @cached_property
    def _fitted_means(self) -> list[Array]:
        return neighbourhood_means(self.layout, self.layout.node_features, self.far_steps)

    def rows(self, table: Table, units: Array) -> Rows:
        unit_index, means = self.layout.unit_index, self._fitted_means
        like = unit_index.rows_like(table, units)
        # A tree can turn rounding into a step, so a known row is taken as it was.
        inputs, placement = self.inputs(unit_index.restored(table, like), units)
        known = np.maximum(placement.nodes, 0)
        is_same = ((inputs.near == means[1][known]) & (inputs.far == means[-1][known])).all(axis=1)
        return Rows(inputs, placement, np.where(is_same, like, -1), self)

    def inputs(self, table: Table, units: Array) -> tuple[Inputs, Placement]:
        layout, means = self.layout, self._fitted_means
        prepared = self.encoder.prepared(
            table, layout.features.columns.places, layout.unit_index.id_column
        )
        placement = layout.place(prepared, units)
        if (changed := layout.features_after(placement)) is not None:
            means = neighbourhood_means(layout, changed, self.far_steps)
        inputs = inputs_of(self.encoder, layout, table, placement, means, self._fitted_means)
        return inputs, placement

    def for_trend(self, inputs: Inputs) -> Any:
        if self.trend_columns is None:
            return inputs.matrix
        return self.trend_columns.table(inputs, self.layout, self.dates)
