"""Stretches of the graph without any response, as where a town reports no prices.

Selection can empty a stretch, but so can a cause of its own. The likelihood takes whichever is
likelier: the chance that none of its units is observed, or a price for the other cause.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from .._typing import Array, Sparse

# Districts are made of empty balls that would be this surprising, in units of log-likelihood.
# Only small balls fit in a strip. But chance joins those into a web, in which a block can be lost.
_OF_BALLS = (7.0, 2.6)
# Chance leaves stretches with up to about 1 unit of surprise for each response on their border.
_OF_A_BORDER = 1.2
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
        labels, prices = np.zeros(surprise.size, dtype=int), np.zeros(1)
        for radius in _radii(links, surprise):
            found = cls._of_balls(links, radius, is_observed, surprise)
            labels = np.where(found.are_unexplained(surprise), prices.size + found.labels, labels)
            prices = np.r_[prices, found.prices]
        return cls(labels, prices)

    @classmethod
    def _of_balls(
        cls, links: sparse.csr_matrix, radius: int, is_observed: Array, surprise: Array
    ) -> "Districts":
        steps, _ = _nearest(links, np.flatnonzero(is_observed), radius)
        if not (steps > radius).any():
            return cls.none(surprise.size)
        steps, centers = _nearest(links, np.flatnonzero(steps > radius), radius + 1)
        units, labels = np.flatnonzero(steps <= radius), np.zeros(surprise.size, dtype=int)
        labels[units] = 1 + connected_components(links[units][:, units], directed=False)[1]
        totals = np.bincount(labels, surprise)
        on_border = is_observed & (steps == radius + 1)
        borders = np.bincount(labels[centers[on_border]], minlength=totals.size)
        # To say where a district is, and how its border runs: at least as far as round a disc.
        of_border = np.maximum(_OF_A_BORDER * borders, 3 * np.sqrt(totals))
        return cls(labels, np.log(labels.size) + of_border)

    def are_unexplained(self, surprise: Array) -> Array:
        """For each unit, whether it is in a district that is likelier to have its own cause."""
        totals = np.bincount(self.labels, surprise, self.prices.size)
        return (totals > self.prices)[self.labels] & (self.labels > 0)

    def price(self, is_exempt: Array) -> float:
        return float(self.prices[np.unique(self.labels[is_exempt])].sum())


def _nearest(links: sparse.csr_matrix, units: Array, limit: int) -> tuple[Array, Array]:
    """The steps from each unit to the nearest of ``units``, up to ``limit``, and which that is."""
    steps, _, nearest = dijkstra(
        links, indices=units, unweighted=True, limit=limit, min_only=True, return_predecessors=True
    )
    return steps, nearest


def _radii(links: sparse.csr_matrix, surprise: Array) -> list[int]:
    """The least numbers of steps that make balls so surprising, from the largest."""
    sums = np.zeros(_LARGEST_RADIUS + 1)
    for unit in np.random.default_rng(0).integers(surprise.size, size=_SAMPLE):
        steps = dijkstra(links, indices=unit, unweighted=True, limit=_LARGEST_RADIUS)
        sums += np.bincount(steps[np.isfinite(steps)].astype(int), minlength=sums.size)
    radii = np.searchsorted(np.cumsum(sums) / _SAMPLE * surprise.mean(), _OF_BALLS)
    return sorted(set(radii.clip(1).tolist()), reverse=True)
