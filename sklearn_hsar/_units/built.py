"""With a builder, a row is a fitted unit by its label and spot or by its values, or else is new.

The numbered rules are those of docs/contributing/rules.md.
"""

import numpy as np

from .._naming import row_names
from .._tables.labels import is_default
from .._tables.table import Table
from .._typing import Array
from .._warn import warn
from ..exceptions import UnitMatchWarning
from .cells import n_distinct
from .unit_index import UnitIndex

# A coincidence less likely than this is taken to be none.
_UNLIKELY = 0.01
# More changed rows than this, all at the spots of single units, are hardly new locations.
_MANY = 10
_FIX = "Use unit_id, or frames that keep their original index."


def locate(unit_index: UnitIndex, table: Table, coordinates: Array) -> Array:
    """The unit of each row, or -1. ``coordinates`` are columns of the table."""
    return _Batch(unit_index, table, coordinates).units()


class _Batch:
    def __init__(self, unit_index: UnitIndex, table: Table, coordinates: Array) -> None:
        self.unit_index, self.index = unit_index, table.index
        self.cells = unit_index.coder.cells(table)
        self.place = unit_index.coder.positions(coordinates)
        self.spots = unit_index.spots(self.place)
        self.is_labelled = table.index is not None and unit_index.label_index is not None
        self.named = self.claimed = np.full(len(table), -1)
        if table.index is not None and unit_index.label_index is not None:
            self.named = np.maximum(unit_index.label_index.find_respelled(table.index), -1)
            self.claimed = np.where(self._at_spot(self.named), self.named, -1)
        self.n_displaced = int((self.claimed != self.named).sum())
        # Labels that say nothing: there are none, or they contradict the spots, or count from 0.
        self.made_up = (
            not self.is_labelled
            or 2 * self.n_displaced > (self.named >= 0).sum()
            or (is_default(table.index) and not self._precede_the_fitted())
        )

    def _precede_the_fitted(self) -> bool:
        """As the first fold of an unshuffled split does."""
        labels = self.unit_index.labels
        return labels is not None and labels.dtype.kind in "iu" and labels.min() == len(self.cells)

    def _at_spot(self, units: Array) -> Array:
        if units.max() < 0:
            return np.zeros(units.size, dtype=bool)
        same = self.spots.same(self.cells[:, self.place], self.unit_index.row_of[units])
        return (units >= 0) & same.all(axis=1)

    def _is_intact(self, units: Array) -> Array:
        return (units >= 0) & self.unit_index.same(self.cells, units).all(axis=1)

    def _is_shared(self, units: Array) -> Array:
        shared = np.zeros(units.size, dtype=bool)
        spots = self.spots.own[self.unit_index.row_of[units[units >= 0]]]
        shared[units >= 0] = self.spots.find(spots)[1] > 1
        return shared

    def units(self) -> Array:
        units = self.claimed if self.claimed.min() >= 0 else self._all_in_order()
        complete = units.min() >= 0
        if complete and not (self.made_up and self._are_swapped(units)):
            return units
        found, count = self.unit_index.find(self.cells)
        if complete and not count.all():
            return units
        if complete or (self.made_up and self.n_displaced):
            units = self._without_coincidences(units, count)
        return self._by_value(units, found, count)

    def _all_in_order(self) -> Array:
        """Rule 2, or else what rule 1 found."""
        unit_index, orders = self.unit_index, [self.unit_index.rows, self.unit_index.table_units]
        if len(self.cells) == unit_index.n_units:
            orders.append(np.arange(unit_index.n_units))
        for order in orders:
            in_place = order.size == len(self.cells) and self._at_spot(order).all()
            if in_place and (self.made_up or self._is_intact(order).all()):
                return order
        return self.claimed

    def _are_swapped(self, units: Array) -> bool:
        """Whether all the fitted rows are here, but reordered within their buildings."""
        if units.size != self.unit_index.n_units or self._is_intact(units).all():
            return False
        return bool(
            self.unit_index.values.are_reordered(self.cells, self.unit_index.row_of[units]).all()
        )

    def _without_coincidences(self, units: Array, count: Array) -> Array:
        """After a reset_index, a label can fall on another flat of the right building."""
        shared, intact = self._is_shared(units), self._is_intact(units)
        if count.all():
            return np.where(shared & ~(intact & (count == 1)), -1, units)
        if 2 * self.n_displaced > (self.named >= 0).sum():
            return np.where(shared & ~intact, -1, units)
        self._refuse(
            shared & ~intact,
            "could be changes to the flats with their labels, but other labels are at the wrong "
            "spots, as after a reset_index",
        )
        return units

    def _by_value(self, units: Array, found: Array, count: Array) -> Array:
        """Rules 3 and 4."""
        alone, several = (units < 0) & (count == 1), (units < 0) & (count > 1)
        stand_in = np.zeros(units.size, dtype=bool)
        if self.is_labelled and alone.any():
            stand_in = self._is_shared(np.where(alone, found, -1))
            if self.made_up and stand_in.any() and self._equality_identifies(count):
                stand_in[:] = False
        units = np.where(alone & ~stand_in, found, units)
        if self.made_up and (several | stand_in).any():
            # New flats in a fitted building do equal its others, so this is no refusal.
            warn(
                f"Rows {row_names(self.index, np.flatnonzero(several | stand_in))} of X equal "
                "fitted rows at a spot that several units share. Nothing says which unit each is, "
                f"so they are predicted as new locations. {_FIX}",
                UnitMatchWarning,
            )
        elif self.made_up and (units < 0).sum() > _MANY and not count[units < 0].any():
            sharing = self.spots.find(self.cells[:, self.place])[1]
            if sharing.all() and np.mean(sharing == 1) > 0.5:
                self._refuse(
                    units < 0,
                    "are at fitted units' spots with other covariates, so they could be a what-if "
                    "on those units, or new ones, which need new labels",
                )
        return units

    def _equality_identifies(self, count: Array) -> bool:
        """Whether new flats would hardly equal fitted ones, judged by how often those do."""
        n = self.unit_index.n_units
        twins, flats = n - n_distinct(self.unit_index.values.own), n - n_distinct(self.spots.own)
        chance = (twins + 1) / (flats + 2)
        return chance ** (count.size if count.all() else 1) < _UNLIKELY

    def _refuse(self, rows: Array, what: str) -> None:
        if rows.any():
            names = row_names(self.index, np.flatnonzero(rows))
            raise ValueError(f"Rows {names} of X {what}. {_FIX}")
