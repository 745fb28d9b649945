"""Which columns describe the place, and not the house."""

from functools import cached_property

import numpy as np
from scipy import stats

from .._linalg.patterns import major_indices
from .._tables.hints import names_a_place
from .._typing import Array
from .features import group_means
from .layout import Layout
from .places import is_placed

# Districts explain so much of the variance of the coordinates. Two halves of a square explain 3/8.
_COMPACT = 0.3
# Cohen's kappa between neighbours: enough for a column named like a place, and for any other
# where there are no coordinates.
_ALIKE, _NEARLY_SAME = 0.4, 0.8
# A place's number lies outside its neighbours' range by at most this share of what chance gives.
_OUTSIDE = 0.012
# So many units are looked at.
_SAMPLE = 5000


class PlaceColumns:
    """Holds the positions of those columns of X."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._table = layout, layout.unit_index.table

    def __contains__(self, column: int) -> bool:
        if self._table.columns[column].kind != "category":
            return self._outside_neighbours(column) < _OUTSIDE
        has_places = self._layout.graph.builder is not None
        if has_places and self._compactness(column) > _COMPACT:
            return True
        if names_a_place(self._layout.schema.name(column)):
            return self._agreement(column) > _ALIKE
        return not has_places and self._agreement(column) > _NEARLY_SAME

    @cached_property
    def _links(self) -> tuple[Array, Array]:
        """Rows of the table: of some nodes, and of each of their neighbours in turn."""
        graph, rows = self._layout.graph, np.full(self._layout.graph.size, -1)
        rows[graph.nodes_of(self._layout.unit_index.table_units)] = np.arange(len(self._table))
        links = graph.W[nodes := _sample(graph.size)]
        ends = np.array([rows[nodes][major_indices(links)], rows[links.indices]])
        own, others = ends[:, ends.min(axis=0) >= 0]
        return own, others

    def _at_both_ends(self, column: int) -> Array:
        cells = self._table.columns[column].take(np.concatenate(self._links))
        return (cells.distinct.of_rows if cells.kind == "category" else cells.values).reshape(2, -1)

    def _outside_neighbours(self, column: int) -> float:
        """A tract's income equals some neighbour's, and a distance lies between two of theirs.

        The year built is alike among neighbours too, but some houses match none of them.
        """
        values = np.nan_to_num(self._at_both_ends(column).astype(float), nan=np.inf)
        own, others = stats.rankdata(values).reshape(2, -1)
        if not (starts := np.flatnonzero(np.diff(self._links[0], prepend=-1))).size:
            return 1.0
        low, high = np.minimum.reduceat(others, starts), np.maximum.reduceat(others, starts)
        found, by_chance = (
            np.abs(ranks - np.clip(ranks, low, high)).mean()
            for ranks in (own[starts], np.random.default_rng(0).permutation(own[starts]))
        )
        return float(found / by_chance) if by_chance else 1.0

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

    def _agreement(self, column: int) -> float:
        own, others = self._at_both_ends(column)
        if not own.size or (chance := np.sum((np.bincount(own) / own.size) ** 2)) == 1:
            return 0.0
        return float((np.mean(own == others) - chance) / (1 - chance))


def _sample(size: int) -> Array:
    """Not at even steps, which could follow a lattice's rows."""
    return np.sort(np.random.default_rng(0).choice(size, min(size, _SAMPLE), replace=False))
