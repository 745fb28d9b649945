"""Telling a house's share in its value from that of its place.

Trees mix the two, so the house is valued again at some sales' places. What it keeps at all of them
is its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._schema.hints import names_a_place
from .._typing import Array
from .reader import Rows

_PLACES = 8
Valuer = Callable[[Rows], Array]


@dataclass
class Reference:
    """The places, and the levels that give both shares a mean of 0 over the sales."""

    places: Rows
    value: float  # Of the average sale.
    value_elsewhere: float  # The same, at those places.

    @classmethod
    def of(cls, sales: Rows, value: Valuer, elsewhere: bool) -> "Reference":
        """Without ``elsewhere``, the places are taken to be average, and no sale is moved."""
        values = value(sales)
        ranks = ((np.arange(_PLACES) + 0.5) / _PLACES * values.size).astype(int)
        places = sales.take(np.argsort(values, kind="stable")[np.unique(ranks)])
        moved = _at_places(sales, places, value) if elsewhere else values
        return cls(places, float(values.mean()), float(moved.mean()))

    def split(self, rows: Rows, values: Array, value: Valuer) -> tuple[Array, Array]:
        """The house's and the location's shares in what these values have over the average."""
        house, is_placed = values - self.value, rows.inputs.is_placed
        house[is_placed] = _at_places(rows, self.places, value)[is_placed] - self.value_elsewhere
        return house, values - self.value - house


def _at_places(rows: Rows, places: Rows, value: Valuer) -> Array:
    count = places.units.size
    return np.mean([value(_moved(rows, places, k)) for k in range(count)], axis=0)


def _moved(rows: Rows, places: Rows, k: int) -> Rows:
    """With the coordinates, neighbours, field and districts of that place."""
    inputs, schema = rows.inputs, rows.reader.layout.schema
    there = places.take(np.full(rows.units.size, k))
    is_named = np.array([names_a_place(schema.name(j)) for j in inputs.sources.tolist()], bool)
    is_district, columns = inputs.is_category & is_named, list(inputs.table.columns)
    for j in inputs.sources[is_district]:
        columns[j] = there.inputs.table.columns[j]
    own = np.where(inputs.is_coordinate | is_district, there.inputs.own, inputs.own)
    inputs = replace(there.inputs, table=replace(inputs.table, columns=columns), own=own)
    placement = replace(there.placement, features=rows.placement.features, units=rows.units)
    return Rows(inputs, placement, np.full(rows.units.size, -1), rows.reader)
