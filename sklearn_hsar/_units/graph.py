"""The weights among the units, and those that new locations give to them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._input.graph import compact
from .._typing import Array, Sparse
from ..weights._builder import Attacher, WeightsBuilder


@dataclass
class Graph:
    W: Sparse
    builder: WeightsBuilder | None
    spots: Array  # The coordinates of each unit, or NaN. Without a builder it has no columns.

    @classmethod
    def built(cls, builder: WeightsBuilder, spots: Array) -> "Graph":
        if (placed := np.flatnonzero(is_placed(spots))).size == len(spots):
            return cls(builder.weights(spots), builder, spots)
        W = _spread_out(builder.weights(spots[placed]), placed, placed, (len(spots),) * 2)
        return cls(W, builder, spots)

    @property
    def size(self) -> int:
        return self.W.shape[0]

    @cached_property
    def _placed(self) -> Array:
        return np.flatnonzero(is_placed(self.spots))

    @cached_property
    def _attacher(self) -> Attacher:
        placed = self._placed
        W = self.W if placed.size == self.size else self.W[placed][:, placed]
        assert self.builder is not None
        return self.builder.attacher(self.spots[placed], W)

    def attach(self, new: Array) -> Sparse:
        """The weights that new spots give to the fitted ones."""
        if not (rows := np.flatnonzero(is_placed(new))).size:
            return sparse.csr_array((len(new), self.size))
        if rows.size == len(new) and self._placed.size == self.size:
            return self._attacher(new)
        return _spread_out(self._attacher(new[rows]), rows, self._placed, (len(new), self.size))


def is_placed(spots: Array) -> Array:
    return ~np.isnan(spots.sum(axis=1))


def _spread_out(matrix: Sparse, rows: Array, columns: Array, shape: tuple[int, ...]) -> Sparse:
    """Within a larger matrix, at those rows and columns."""
    part = matrix.tocoo()
    whole = sparse.csr_array((part.data, (rows[part.row], columns[part.col])), shape=shape)
    return compact(whole, whole.data)
