"""The index as one more block of the additive model's effects: its values at some knots."""

from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np
from scipy import sparse

from ..._inference.gross import robust_scale
from ..._typing import Array, Sparse
from ..design import Prior
from ..smoother import Smoother
from .history import surprise
from .index import PriceIndex
from .prior import Evidence, Movement

# Each knot costs one solve with the field.
_MOST_KNOTS, _LEAST_SPACING = 130, 14


class Market:
    """``days`` has NaN for a sale from an average time. Its effects start at ``first_slot``."""

    def __init__(self, days: Array, y: Array, weights: Array, first_slot: int) -> None:
        is_dated = ~np.isnan(days)
        self._knots = _choose_knots(days[is_dated])
        self._usual = self._movement = Movement.usual(robust_scale(y) or float(y.std()) or 1.0)
        self._slots = first_slot + np.arange(self._knots.size)
        self._evidence = Evidence(self._knots, np.zeros((0, self._knots.size)), np.zeros(0))
        self.hats = _hats(days, self._knots)
        self._shares = self.hats.T @ weights / (weights @ is_dated)

    def hats_at(self, days: Array) -> Sparse:
        return _hats(days, self._knots)

    def prior(self) -> Prior:
        centring = np.eye(self._knots.size) - self._shares
        covariance = centring @ self._movement.at_knots(self._knots) @ centring.T
        sizes, axes = np.linalg.eigh(covariance)
        return Prior(self._slots, axes * np.sqrt(np.maximum(sizes, 0)), "fixed", "market")

    def learnt(self, smoother: Smoother, y: Array) -> Self:
        """With the way that this market moves, found with every other effect unknown."""
        market = copy(self)
        market._evidence = Evidence.of(self._knots, *smoother.evidence(y, "market"))
        market._movement = market._evidence.fitted_prior(self._usual)
        return market

    def indices(self, pulls: Array) -> list[PriceIndex]:
        """For each column of responses times their precision."""
        index = PriceIndex.given(self._evidence, self._movement, self._shares)
        sums = self.hats.T @ pulls
        sums -= np.outer(self._shares, sums.sum(axis=0))
        return [replace(index, coefficients=own.copy()) for own in sums.T]

    def with_surprise(
        self, index: PriceIndex, days: Array, implied: Array, precisions: Array
    ) -> PriceIndex:
        """``implied`` is the index that each sale would give by itself."""
        hats = self.hats_at(days)
        totals, sums = hats.T @ precisions, hats.T @ (precisions * implied)
        kept = totals > 0
        evidence = self._knots[kept], sums[kept] / totals[kept], 1 / totals[kept]
        return replace(index, surprise=surprise(index, self._usual, *evidence))


def _choose_knots(days: Array) -> Array:
    """Evenly spaced, but only where there are sales, so that a stray date costs no detail."""
    days, spacing = np.unique(days), float(_LEAST_SPACING)
    while True:
        steps = (days[-1] - days) / spacing
        knots = days[-1] - spacing * np.union1d(np.floor(steps), np.ceil(steps))[::-1]
        if days.size <= min(knots.size, _MOST_KNOTS):
            return days
        if knots.size <= _MOST_KNOTS:
            return knots
        spacing *= 1.1


def _hats(days: Array, knots: Array) -> Sparse:
    """From values at the knots to those on straight lines between them."""
    rows = np.flatnonzero(~np.isnan(days))
    at = np.interp(days[rows], knots, np.arange(knots.size))
    entries = (
        np.r_[1 - at % 1, at % 1],
        (np.r_[rows, rows], np.r_[np.floor(at), np.ceil(at)].astype(int)),
    )
    return sparse.csr_array(entries, shape=(days.size, knots.size))
