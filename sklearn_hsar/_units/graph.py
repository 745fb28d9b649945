"""The graph of the field. Its nodes are the units or, where those are merged, the spots."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._typing import Array, Sparse
from ..weights._builder import Attacher, WeightsBuilder
from ..weights._fixed import compact
from ..weights._spots import distinct_spots
from .cells import RowIndex
from .features import group_means
from .places import Map, is_placed

# How far from 1 the rows of a standardised W may sum, once a file has rounded its weights.
_ROUNDED = 0.05


@dataclass
class Graph:
    W: Sparse
    builder: WeightsBuilder | None
    places: Array  # The coordinates of each unit, or NaN. Without a builder it has no columns.
    nodes: Array | None  # Of each unit. With None, each is a node of its own.
    averages_islands: bool = False  # Whether they are taken to be like the other nodes.

    @classmethod
    def built(cls, builder: WeightsBuilder, places: Array) -> "Graph":
        spots, nodes = distinct_spots(places) if builder.merges else (places, None)
        if (placed := np.flatnonzero(is_placed(spots))).size == len(spots):
            return cls(builder.weights(spots), builder, places, nodes)
        W = _spread_out(builder.weights(spots[placed]), placed, placed, (len(spots),) * 2)
        return cls(W, builder, places, nodes)

    @property
    def size(self) -> int:
        return self.W.shape[0]

    @property
    def is_unlinked(self) -> bool:
        """Whether W was left out."""
        return self.builder is None and not self.W.nnz

    @cached_property
    def n_links(self) -> Array:
        return np.diff(self.W.indptr)

    @cached_property
    def has_average_neighbour(self) -> bool:
        """Whether islands look to one. That needs the other rows of W to be averages too."""
        sums = self.W.sum(axis=1)[self.n_links > 0] if self.averages_islands else []
        return len(sums) > 0 and bool(np.allclose(sums, 1, rtol=0, atol=_ROUNDED))

    def lags(self, weights: Sparse, values: Array, fitted: Array) -> Array:
        """Weighted sums of the nodes' ``values``. An island has the mean of the ``fitted`` ones."""
        lags, is_island = weights @ values, np.diff(weights.indptr) == 0
        if is_island.any() and self.has_average_neighbour:
            lags[is_island] = fitted.mean(axis=0)
        return lags

    @cached_property
    def no_weights(self) -> Sparse:
        """Those of no new nodes."""
        return sparse.csr_array((0, self.size))

    def nodes_of(self, units: Array) -> Array:
        return units if self.nodes is None else self.nodes[units]

    def on_nodes(self, values: Array) -> Array:
        """From a row for each unit, the mean of each node's."""
        return values if self.nodes is None else group_means(self.nodes, values, self.size)[0]

    @cached_property
    def spots(self) -> Array:
        return self.on_nodes(self.places)

    @cached_property
    def _placed(self) -> Array:
        return np.flatnonzero(is_placed(self.spots))

    @cached_property
    def map(self) -> Map:
        assert self.builder is not None
        return Map(self.builder, self.spots)

    @cached_property
    def _spot_index(self) -> RowIndex:
        return RowIndex(self._wrapped(self.spots[self._placed]))

    def _wrapped(self, spots: Array) -> Array:
        """With longitudes from -180 to 180."""
        if self.builder is None or self.builder.metric != "haversine":
            return spots
        return spots - np.outer(spots[:, 0] > 180, [360, 0])

    @cached_property
    def _attacher(self) -> Attacher:
        placed = self._placed
        W = self.W if placed.size == self.size else self.W[placed][:, placed]
        assert self.builder is not None
        return self.builder.attacher(self.spots[placed], W)

    def attach(self, places: Array) -> tuple[Array, Sparse]:
        """The node of each new unit, with -1 - k for new node k, and the new nodes' weights."""
        if self.nodes is None:
            return -1 - np.arange(len(places)), self.weights_from(places)
        nodes, has_place = np.full(len(places), -1), is_placed(places)
        if has_place.any():
            found = self._spot_index.find(self._wrapped(places[has_place]))[0]
            nodes[has_place] = np.where(found < 0, -1, self._placed[found])
        spots, new = distinct_spots(places[nodes < 0])
        nodes[nodes < 0] = -1 - new
        return nodes, self.weights_from(spots)

    def weights_from(self, spots: Array) -> Sparse:
        if not (rows := np.flatnonzero(is_placed(spots))).size:
            return sparse.csr_array((len(spots), self.size))
        if rows.size == len(spots) and self._placed.size == self.size:
            return self._attacher(spots)
        return _spread_out(self._attacher(spots[rows]), rows, self._placed, (len(spots), self.size))


def _spread_out(matrix: Sparse, rows: Array, columns: Array, shape: tuple[int, ...]) -> Sparse:
    """Within a larger matrix, at those rows and columns."""
    part = matrix.tocoo()
    whole = sparse.csr_array((part.data, (rows[part.row], columns[part.col])), shape=shape)
    return compact(whole, whole.data)
