"""Telling a house's share in its value from that of its place.

Trees mix the two, so the house is valued again at some sales' places. What it keeps at all of them
is its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._typing import Array
from .._units.districts import is_district
from .rows import Rows

_PLACES = 8
Valuer = Callable[[Rows], Array]


@dataclass
class Reference:
    """The places, and the levels that give both shares a mean of 0 over the sales."""

    places: Rows
    districts: list[int]  # The columns of levels that describe the place.
    value: float  # Of the average sale.
    value_elsewhere: float  # The same, at those places.

    @classmethod
    def of(cls, sales: Rows, value: Valuer, elsewhere: bool) -> "Reference":
        """Without ``elsewhere``, the places are taken to be average, and no sale is moved."""
        values, roll = value(sales), sales.roll
        ranks = ((np.arange(_PLACES) + 0.5) / _PLACES * values.size).astype(int)
        places = sales.take(np.argsort(values, kind="stable")[np.unique(ranks)])
        districts = [
            own.column for own in roll.columns.categories if is_district(roll.layout, own.column)
        ]
        found = cls(places, districts, float(values.mean()), float(values.mean()))
        if elsewhere:
            found.value_elsewhere = float(found._at_places(sales, value).mean())
        return found

    def split(self, rows: Rows, values: Array, value: Valuer) -> tuple[Array, Array]:
        """The house's and the location's shares in what these values have over the average."""
        house, is_placed = values - self.value, rows.is_placed
        house[is_placed] = self._at_places(rows, value)[is_placed] - self.value_elsewhere
        return house, values - self.value - house

    def _at_places(self, rows: Rows, value: Valuer) -> Array:
        places = (np.full(rows.units.size, k) for k in range(self.places.units.size))
        moved = (_moved(rows, self.places.take(place), self.districts) for place in places)
        return np.mean([value(some) for some in moved], axis=0)


def _moved(rows: Rows, there: Rows, districts: list[int]) -> Rows:
    """With the coordinates, neighbours, field and districts of those other rows."""
    features, columns = rows.roll.layout.features, list(rows.table.columns)
    for j in [*districts, *features.columns.places]:
        columns[j] = there.table.columns[j]
    own = rows.placement.features.copy()
    own[:, features.coordinates] = there.places
    placement = replace(there.placement, features=own, units=rows.units)
    return Rows(rows.roll, replace(rows.table, columns=columns), placement)
