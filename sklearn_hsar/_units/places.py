"""Where a unit is when its rows disagree, and which places are off the map."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from .._naming import few, row_names
from .._tables.table import Table
from .._typing import Array
from .._warn import warn
from ..exceptions import PlaceWarning
from ..weights._builder import WeightsBuilder
from .features import group_means

# Two places are distant if so many other units are nearer to the first, or half of all units.
_UNITS_BETWEEN = 100
# On sparse outskirts, a place is far only beyond so many times the spacing there.
_SPACINGS = 5.0
# Samples of so few spots see the gaps between a few towns, but not those between many buildings.
_THIN_SAMPLE, _SAMPLES = 16, 100
# A place is astray beyond so many times the map's width.
_ASTRAY = 100.0


def is_placed(spots: Array) -> Array:
    return ~np.isnan(spots.sum(axis=1))


class Map:
    """Judges distances by the spacing and the extent of these spots, whatever their unit."""

    def __init__(self, builder: WeightsBuilder, spots: Array) -> None:
        self._embed, self._points = builder.embed, builder.embed(spots[is_placed(spots)])

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(np.unique(self._points, axis=0))

    @cached_property
    def _core(self) -> tuple[Array, float]:
        """A spot in the middle, and the diagonal of the box around the middle 90%."""
        # Distinct ones, since a crowd may sit on a placeholder.
        sample = np.unique(self._points[:: 1 + len(self._points) // 5000], axis=0)
        low, middle, high = np.quantile(sample, [0.05, 0.5, 0.95], axis=0)
        central = sample[np.linalg.norm(sample - middle, axis=1).argmin()]
        return central, float(np.linalg.norm(high - low))

    def standardised(self, spots: Array) -> Array:
        """From the middle of the map, in its widths."""
        return (self._embed(spots) - self._core[0]) / (self._core[1] or 1.0)

    def from_middle(self, spots: Array) -> Array:
        return np.sqrt(np.square(self._embed(spots) - self._core[0]).sum(axis=1))

    def _reach(self, points: Array, count: int) -> Array:
        """The distance within which each point has so many other spots."""
        return self._tree.query(points, [min(count + 1, self._tree.n)])[0][:, 0]

    def are_distant(self, spots: Array, others: Array) -> Array:
        """For each pair, whether it is too far apart to be one unit. NaN is not."""
        is_distant = is_placed(spots) & is_placed(others) & (spots != others).any(axis=1)
        if is_distant.any():
            points, other = self._embed(spots[is_distant]), self._embed(others[is_distant])
            reach = self._reach(points, min(_UNITS_BETWEEN, max(self._tree.n // 2, 1)))
            is_distant[is_distant] = np.linalg.norm(points - other, axis=1) > reach
        return is_distant

    def are_astray(self, spots: Array) -> Array:
        """Whether each is so far out that other units beside it would only share its mistake."""
        return self.from_middle(spots) > _ASTRAY * self._core[1]

    def are_far(self, spots: Array, widths: float = 1.0) -> Array:
        """Whether the nearest unit is more than so many of the map's widths away. NaN is not."""
        outward, width = self.from_middle(spots), widths * self._core[1]
        if (is_far := outward > width).any():
            distances, nearest = self._tree.query(self._embed(spots[is_far]))
            spacing = self._reach(self._tree.data[nearest], 1)
            is_far[is_far] = distances > np.maximum(width, _SPACINGS * spacing)
        return is_far | (outward > _ASTRAY * self._core[1])

    def gaps(self, spots: Array) -> tuple[Array, Array]:
        """The distance from each spot to the nearest unit, and from there to the third nearest."""
        distances, nearest = self._tree.query(self._embed(spots))
        return distances, self._reach(self._tree.data[nearest], 3)

    @cached_property
    def _covered_width(self) -> float:
        """The side of a square in which a thin sample of the spots would be as far apart."""
        rng, size = np.random.default_rng(0), min(_THIN_SAMPLE, self._tree.n)
        samples = (rng.choice(self._tree.data, size, replace=False) for _ in range(_SAMPLES))
        spacing = np.quantile([KDTree(some).query(some, [2])[0] for some in samples], 0.75)
        return float(spacing * np.sqrt(np.pi * size / np.log(4)))

    def are_isolated(self, spots: Array, widths: float) -> Array:
        """As ``are_far``, but also between two towns."""
        distances = self._tree.query(self._embed(spots), 4)[0]
        nearest, fourth = distances[:, 0], distances[:, min(3, self._tree.n - 1)]
        # The spacing is at least their difference, which clears most spots with one query.
        if (is_isolated := nearest > _SPACINGS * (fourth - nearest)).any():
            is_isolated[is_isolated] = nearest[is_isolated] > (
                _SPACINGS * self.gaps(spots[is_isolated])[1]
            )
        if is_isolated.any() and self._tree.n > 1:
            is_isolated &= nearest > widths * self._covered_width
        return is_isolated


def places_of(
    units: Array, spots: Array, n_units: int, builder: WeightsBuilder, known: Map | None = None
) -> tuple[Array, Array]:
    """Each unit's place from its rows' spots, and the rows that are distant from it.

    The place is their mean. The distant ones are told from the row nearest the middle of the map,
    so that one geocoded to (0, 0) takes the blame.
    """
    means, varies = group_means(units, spots, n_units)
    is_kept, is_distant = is_placed(spots), np.zeros(units.size, dtype=bool)
    if varies is None or not varies.any() or not is_kept.any():
        return means, is_distant
    rows = np.flatnonzero(is_kept)
    rows = rows[np.argsort((known or Map(builder, spots)).from_middle(spots[rows]))]
    anchors = np.full((n_units, 2), np.nan)
    placed, first = np.unique(units[rows], return_index=True)
    anchors[placed] = spots[rows[first]]
    is_distant = (known or Map(builder, anchors)).are_distant(anchors[units], spots)
    return group_means(units[is_kept], spots[is_kept], n_units)[0], is_distant


def check_one_place_each(
    table: Table, id_column: int | None, is_distant: Array, name: str = "X"
) -> None:
    if id_column is not None and (rows := np.flatnonzero(is_distant)).size:
        raise ValueError(
            f"The unit_id column {table.name(id_column)!r} has "
            f"{few(table.columns[id_column].values[rows[:1]])} in two distant places. Correct the "
            f"coordinates of rows {row_names(table.index, rows)} of {name} or, if they are other "
            "houses, give them ids of their own."
        )


def warn_of_far_rows(index: Array | None, is_far: Array, name: str = "X") -> None:
    if is_far.any():
        warn(
            f"Rows {row_names(index, np.flatnonzero(is_far))} of {name} are further from the other "
            "units than the fitted area is wide, so their values and intervals cannot be trusted. "
            "Check the order, the unit and the CRS of their coordinates, and look for (0, 0).",
            PlaceWarning,
        )
