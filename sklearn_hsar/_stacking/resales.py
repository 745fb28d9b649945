"""What resales show: how much of a unit's error is its own and lasts from one sale to the next.

A field that is pooled, or smooth, cannot hold that part, and counts it as measurement error.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._saving.codecs import record
from .._typing import Array
from .sales import Sales

# From this many resales, they show how much of an error lasts.
MANY_RESALES = 30
# Resales that agree within this share of the mean squared error are more likely copies.
LEAST_NOISE = 0.01


def count_resales(sales: Sales) -> int:
    units = sales.units[sales.is_usable]
    return units.size - np.unique(units).size


class _Spread(NamedTuple):
    """Of errors. Both variances come from the resold units, since others may be of another kind."""

    totals: Array  # Each unit's weight, like its mean error below.
    means: Array
    within: float  # The variance of one sale, at a weight of 1.
    between: float  # That of the units.
    passing_share: float  # Of the squared errors, what differs from sale to sale.

    @classmethod
    def of(cls, sales: Sales, errors: Array, n_units: int) -> "_Spread | None":
        if (n_resales := count_resales(sales)) < MANY_RESALES:
            return None
        units, weights = sales.units, sales.weights * sales.is_usable
        totals = np.bincount(units, weights, n_units)
        means = np.bincount(units, weights * errors, n_units) / np.where(totals, totals, 1)
        within = float(weights @ (errors - means[units]) ** 2 / n_resales)
        is_resold = np.bincount(units, weights > 0, n_units) > 1
        between = float((totals * means**2 - within)[is_resold].sum() / totals[is_resold].sum())
        whole = np.mean((weights * errors**2)[is_resold[units] & (weights > 0)])
        if not (between > 0 and within > LEAST_NOISE * whole):
            return None
        return cls(totals, means, within, between, float(within / whole))


class UnitEffects(NamedTuple):
    """The best linear predictions of a random effect for each unit, with variances by moments."""

    values: Array
    known_shares: Array  # Of each effect's variance, what the unit's sales explain.

    @classmethod
    def of(cls, sales: Sales, residuals: Array, n_units: int) -> "UnitEffects | None":
        if (spread := _Spread.of(sales, residuals, n_units)) is None:
            return None
        signal = spread.between * spread.totals
        shares = signal / (signal + spread.within)
        return cls(spread.means * shares, shares)


@dataclass
class LastingError:
    """The part of a field's measurement error that no weight makes smaller."""

    passing_share: float  # Of the measurement error's variance: the part that does not last.
    variance: float  # Of the part that lasts.
    known_shares: Array | None  # Of that variance, what each unit's effect explains.

    @classmethod
    def of(
        cls, sales: Sales, errors: Array, latent: Array, noise: Array, effects: UnitEffects | None
    ) -> "LastingError | None":
        """``errors`` are held out, and the field gives them the variance ``latent + noise``."""
        spread = _Spread.of(sales, errors, int(sales.units.max()) + 1)
        weights = sales.weights * sales.is_usable
        if spread is None or not weights @ noise > 0:
            return None
        passing = spread.passing_share * (weights @ (latent + noise))
        if (share := float(passing / (weights @ noise))) >= 1:
            return None
        variance = (1 - share) * float(np.average(noise, weights=weights))
        return cls(share, variance, effects and effects.known_shares)

    def unknown_shares(self, units: Array) -> Array | float:
        """What these units' effects leave of their lasting errors. A new unit is negative."""
        if self.known_shares is None:
            return 1.0
        return 1 - self.known_shares[np.maximum(units, 0)] * (units >= 0)


LASTING_ERROR = record(
    LastingError, passing_share="passing_share", variance="variance", known_shares="known_shares"
)
