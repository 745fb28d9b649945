"""What a row's variance gains where the graph overrates its ties to the fitted units.

A graph knows links, and not their lengths. So it takes an island for a unit among sold neighbours,
and a location far beyond the map for one on its edge. The residuals show how far off that is.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from sklearn.isotonic import isotonic_regression

from .._linalg.patterns import major_indices
from .._typing import Array, Sparse
from .._units.graph import Graph
from .._units.places import is_placed

# The variogram rests on so many responses, each paired with others at so many ranks of distance.
_MOST_RESPONSES, _RANKS = 2000, 20


@dataclass
class Remoteness:
    """``residuals`` are what the trend and further terms leave of the responses at ``nodes``."""

    graph: Graph
    nodes: Array
    residuals: Array

    @cached_property
    def _points(self) -> Array:
        assert self.graph.builder is not None
        return self.graph.builder.embed(self.graph.spots)

    @cached_property
    def _variogram(self) -> tuple[Array, Array]:
        """Distances, and the mean squared difference of residuals so far apart."""
        kept = np.flatnonzero(is_placed(self._points[self.nodes]))
        # By their places, so that the order of the rows is immaterial.
        kept = kept[np.lexsort([self.residuals[kept], *self._points[self.nodes[kept]].T])]
        kept = kept[:: 1 + kept.size // _MOST_RESPONSES]
        points, values = self._points[self.nodes[kept]], self.residuals[kept]
        ranks = np.unique(np.geomspace(2, max(kept.size // 2, 2), _RANKS).astype(int))
        distances, others = KDTree(points).query(points, ranks)
        squares = np.square(values[others] - values[:, None]).mean(axis=0)
        return np.median(distances, axis=0), isotonic_regression(squares)

    def _lengths(self, points: Array, links: Sparse) -> Array:
        return np.linalg.norm(points[major_indices(links)] - self._points[links.indices], axis=1)

    @cached_property
    def _reach(self) -> Array:
        """The length of each node's longest link."""
        W, reach = self.graph.W, np.zeros(self.graph.size)
        np.maximum.at(reach, major_indices(W), self._lengths(self._points, W))
        return reach

    def of_new_locations(self, places: Array, weights: Sparse) -> Array:
        """The variogram's rise up to the distance from the neighbours.

        It is 0 within their own longest links, and then counts from ever shorter distances.
        """
        assert self.graph.builder is not None
        rows = major_indices(weights)
        lengths = self._lengths(self.graph.builder.embed(places), weights)
        distances = np.bincount(rows, weights.data * lengths, len(places))
        usual = weights @ self._reach
        added = np.zeros(len(places))
        if (is_far := distances > usual).any():
            far, near = distances[is_far], usual[is_far] ** 2 / distances[is_far]
            added[is_far] = np.interp(far, *self._variogram) - np.interp(near, *self._variogram)
        return added

    def of_islands(self, own_variances: Array) -> float:
        """How much more the linked units' residuals vary than the model lets an island's."""
        is_linked = self.graph.n_links[self.nodes] > 0
        excess = (self.residuals**2 - own_variances)[is_linked]
        return max(float(excess.mean()), 0.0) if excess.size else 0.0
