"""Which columns describe the place, and not the house."""

from functools import cached_property

import numpy as np
from scipy import stats

from .._linalg.patterns import major_indices
from .._tables.hints import names_a_place, names_the_house
from .._typing import Array
from .features import group_means
from .layout import Layout
from .places import is_placed

# Districts explain so much of the variance of the coordinates. Two halves of a square explain 3/8.
_COMPACT = 0.3
# A place's cell is unlike all its neighbours' at most this share as often as by chance: in any
# column, and in one that is named like a place.
_UNLIKE, _UNLIKE_IF_NAMED = 0.012, 0.25
# So many units are looked at.
_SAMPLE = 5000


class PlaceColumns:
    """Holds the positions of those columns of X."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._table = layout, layout.unit_index.table

    def __contains__(self, column: int) -> bool:
        return self._describes_place(column, by_neighbours=True)

    def has_districts(self, column: int) -> bool:
        """Being alike among neighbours is not enough: so are vacant lots in one estate."""
        return self._describes_place(column, by_neighbours=self._layout.graph.builder is None)

    def _describes_place(self, column: int, by_neighbours: bool) -> bool:
        name, has_levels = self._layout.schema.name(column), self._has_levels(column)
        is_named = names_a_place(name, has_levels)
        if names_the_house(name) and not is_named:
            return False  # A subdivision's houses may all be of one age or size.
        if has_levels and self._layout.graph.builder and self._compactness(column) > _COMPACT:
            return True
        most = _UNLIKE_IF_NAMED if is_named else _UNLIKE * by_neighbours
        return self._unlike_neighbours(column) < most

    def _has_levels(self, column: int) -> bool:
        return self._table.columns[column].kind == "category"

    @cached_property
    def _links(self) -> tuple[Array, Array]:
        """Rows of the table: of some nodes, and of each of their neighbours in turn."""
        graph, rows = self._layout.graph, np.full(self._layout.graph.size, -1)
        rows[graph.nodes_of(self._layout.unit_index.table_units)] = np.arange(len(self._table))
        links = graph.W[nodes := _sample(graph.size)]
        ends = np.array([rows[nodes][major_indices(links)], rows[links.indices]])
        own, others = ends[:, ends.min(axis=0) >= 0]
        return own, others

    def _unlike_neighbours(self, column: int) -> float:
        """A tract's income equals some neighbour's, and a distance lies between two of theirs.

        What is the house's own can be alike among neighbours too, but some match none of them.
        """
        cells = self._table.columns[column].take(np.concatenate(self._links))
        is_kept = ~cells.is_gap.reshape(2, -1).any(axis=0)
        if not (starts := np.flatnonzero(np.diff(self._links[0][is_kept], prepend=-1))).size:
            return 1.0
        has_levels, counts = self._has_levels(column), np.diff(starts, append=is_kept.sum())
        values = (cells.distinct.of_rows if has_levels else cells.values).reshape(2, -1)
        own, others = stats.rankdata(values[:, is_kept]).reshape(2, -1)

        def unlike(ranks: Array) -> float:
            gaps = np.repeat(ranks, counts) - others
            if has_levels:
                return float(np.minimum.reduceat(gaps != 0, starts).mean())
            least, most = np.minimum.reduceat(gaps, starts), np.maximum.reduceat(gaps, starts)
            return float(np.abs(np.clip(0, least, most)).mean())

        by_chance = unlike(np.random.default_rng(0).permutation(own[starts]))
        return unlike(own[starts]) / by_chance if by_chance else 1.0

    def _compactness(self, column: int) -> float:
        """The adjusted R squared of the coordinates on the levels, without stray places."""
        graph, rows = self._layout.graph, self._rows
        assert graph.builder is not None
        points = graph.builder.embed(graph.places[self._layout.unit_index.table_units[rows]])
        cells = self._table.columns[column].take(rows).distinct
        if (count := len(cells.cells)) == rows.size or not (total := points.var(0, ddof=1).sum()):
            return 0.0
        within = points - group_means(cells.of_rows, points, count)[0][cells.of_rows]
        return float(1 - np.sum(within**2) / (rows.size - count) / total)

    @cached_property
    def _rows(self) -> Array:
        """One of the table for each of some units that have a usual place."""
        graph, units = self._layout.graph, self._layout.unit_index.table_units
        rows = _sample(units.size)
        rows = rows[np.unique(units[rows], return_index=True)[1]]
        places = graph.places[units[rows]]
        return rows[is_placed(places) & ~graph.map.are_far(places)]


def _sample(size: int) -> Array:
    """Not at even steps, which could follow a lattice's rows."""
    return np.sort(np.random.default_rng(0).choice(size, min(size, _SAMPLE), replace=False))
