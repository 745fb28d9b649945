"""What is a house's own and lasts from one sale to the next, such as a view."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._typing import Array
from .sales import LEAST_DAYS, Sales

# A change in a house's columns that moves its value by so many RMSEs makes it half another house.
_OTHER_HOUSE = 3.0
# What is assumed counts as so many resales, and fades once there are more.
_PRIOR_RESALES = 10
# Resales speak for the errors and the waits up to this quantile of their own.
_COVERED = 0.75


@dataclass
class Lasting:
    effects: Array  # Of each unit, like the next.
    as_sold: Array  # Its value at its last sale.
    reach: float

    @classmethod
    def of(
        cls, sales: Sales, values: Array, errors: Array, lasting: Array | float, noise: float
    ) -> Self:
        """The term's mean given ``errors``, which are what the sales' ``values`` leave."""
        units, n_units = sales.rows.units, sales.rows.roll.layout.n_units
        order, as_sold = (
            np.argsort(np.nan_to_num(sales.rows.days), kind="stable"),
            np.zeros(n_units),
        )
        as_sold[units[order]] = values[order]
        reach = _OTHER_HOUSE * float(np.sqrt(np.average(errors**2, weights=sales.weights))) or 1.0
        weights = sales.weights * _likeness((values - as_sold[units]) / reach) * lasting
        weights *= ~sales.are_soon_resold
        totals = np.bincount(units, weights, n_units) + noise
        return cls(np.bincount(units, weights * errors, n_units) / totals, as_sold, reach)

    def rebase(self, sales: Sales, gaps: Array) -> None:
        """For errors that were those of other values, which lie ``gaps`` above the sales' own."""
        units, size = sales.rows.units, self.effects.size
        totals = np.maximum(np.bincount(units, sales.weights, size), 1e-300)
        self.effects += np.bincount(units, sales.weights * gaps, size) / totals

    def at(self, units: Array, values: Array) -> Array:
        """For rows with these values. The price of a lot says nothing of the house built on it."""
        own = np.maximum(units, 0)
        return (
            (units >= 0) * self.effects[own] * _likeness((values - self.as_sold[own]) / self.reach)
        )


def _likeness(changes: Array) -> Array:
    return 1 / (1 + changes**4)


def proven_shares(
    sales: Sales, errors: Array, std: Array, modelled: Array, assumed: Array
) -> Array:
    """For each unit, how much of what the model takes to last is borne out by dated resales.

    ``modelled`` is that share of each held-out error's variance, and ``assumed`` the one to expect.
    """
    units, days = sales.rows.units, sales.rows.days
    order = np.lexsort([np.nan_to_num(days), sales.units])
    order = order[sales.are_sound[order]]
    is_resale = (np.diff(units[order]) == 0) & (np.diff(days[order]) >= LEAST_DAYS)
    first, second = order[:-1][is_resale], order[1:][is_resale]
    scores, variances = errors / np.maximum(std, 1e-300), std**2 * sales.given
    # A correlation near 1 is far better known than the covariance, which the squares' luck sways.
    squares = np.sum(scores[first] ** 2 + scores[second] ** 2) / max(2 * first.size, 1)
    prior = _PRIOR_RESALES**2 / max(first.size, _PRIOR_RESALES)
    seen = scores[first] @ scores[second] / (squares or 1.0) + prior * assumed.mean()
    share = seen / max(modelled[second].sum() + prior * modelled.mean(), 1e-300)
    shares = np.full(units.size, np.clip(share, 0, 1))
    if first.size:
        waits, ages = days[second] - days[first], np.nanmax(days) - days
        for resold, own in ((variances[second], variances), (waits, ages)):
            shares *= (usual := np.quantile(resold, _COVERED)) / np.fmax(own, max(usual, 1e-300))
    proven = np.zeros(sales.rows.roll.layout.n_units)
    proven[units[order]] = shares[order]
    return proven
