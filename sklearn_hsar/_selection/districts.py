"""Stretches of the graph without any response, as where a town reports no prices.

Selection can empty a stretch, but so can a cause of its own. The likelihood takes whichever is
likelier: the chance that none of its units is observed, or a price for the other cause.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from .._linalg.patterns import submatrix
from .._typing import Array, Sparse

# Districts are made of empty balls that would be this surprising, in units of log-likelihood.
_OF_A_BALL = 7.0
_SAMPLE, _LARGEST_RADIUS = 16, 64


@dataclass
class Districts:
    labels: Array  # Of each unit, counting from 1. It is 0 outside them.
    prices: Array  # Of each label.

    @classmethod
    def none(cls, size: int) -> "Districts":
        return cls(np.zeros(size, dtype=int), np.zeros(1))

    @classmethod
    def find(cls, W: Sparse, is_observed: Array, surprise: Array) -> "Districts":
        """Those that chance cannot explain. ``surprise`` is -log of a unit's chance of a gap."""
        links = sparse.csr_matrix(abs(W) + abs(W.T))

        def steps_from(units: Array, limit: float) -> Array:
            return dijkstra(links, indices=units, unweighted=True, limit=limit, min_only=True)

        radius, in_district = _radius(links, surprise), np.zeros(surprise.size, dtype=bool)
        centers = np.flatnonzero(steps_from(np.flatnonzero(is_observed), radius) > radius)
        if centers.size:
            in_district = steps_from(centers, radius) <= radius
        units, labels = np.flatnonzero(in_district), np.zeros(surprise.size, dtype=int)
        if units.size:
            labels[units] = 1 + connected_components(submatrix(W, units), directed=False)[1]
        # To say where a district is, and how its border runs, which grows as the root of its size.
        prices = np.log(labels.size) + 3 * np.sqrt(np.bincount(labels, surprise))
        return cls(labels * cls(labels, prices).are_unexplained(surprise), prices)

    def are_unexplained(self, surprise: Array) -> Array:
        """For each unit, whether it is in a district that is likelier to have its own cause."""
        totals = np.bincount(self.labels, surprise, self.prices.size)
        return (totals > self.prices)[self.labels] & (self.labels > 0)

    def price(self, is_exempt: Array) -> float:
        return float(self.prices[np.unique(self.labels[is_exempt])].sum())


def _radius(links: sparse.csr_matrix, surprise: Array) -> int:
    """The least number of steps within which chance seldom leaves no response."""
    sums = np.zeros(_LARGEST_RADIUS + 1)
    for unit in np.linspace(0, surprise.size - 1, _SAMPLE).astype(int):
        steps = dijkstra(links, indices=unit, unweighted=True, limit=_LARGEST_RADIUS)
        sums += np.bincount(steps[np.isfinite(steps)].astype(int), minlength=sums.size)
    return max(int(np.searchsorted(np.cumsum(sums) / _SAMPLE * surprise.mean(), _OF_A_BALL)), 1)
