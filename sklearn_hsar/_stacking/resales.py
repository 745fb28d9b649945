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
_MANY_RESALES = 30
# Resales that agree within this share of the mean squared error are more likely copies.
LEAST_NOISE = 0.01
# A quicker resale is often priced from the sale before it, and so repeats that one's noise.
_LEAST_DAYS = 183
# A house is the same while its columns move its value by so many RMSEs, and another at twice that.
_SAME_HOUSE = 2.0
# The resales speak for errors and for waits up to this quantile of their own.
_COVERED = 0.75


@dataclass
class Resales:
    """The sales that show what lasts. Arrays have a value for each sale."""

    units: Array
    weights: Array  # 0 if it was soon resold, or is of another house than its unit's last sale.
    days: Array  # NaN without a date.
    last: Array  # The position of its unit's last sale.
    values: Array  # What the stages make of it, without the market.
    errors: Array  # Held out.
    tolerance: float  # The change in that value up to which a house is the same.

    @classmethod
    def of(cls, sales: Sales, days: Array, values: Array, errors: Array) -> "Resales | None":
        """None if they are too few."""
        units, weights = sales.units, sales.weights * sales.is_usable
        order = np.lexsort([np.nan_to_num(days, nan=-np.inf), weights > 0, units])
        last = order[np.searchsorted(units[order], units, side="right") - 1]
        tolerance = _SAME_HOUSE * float(np.sqrt(np.average(errors**2, weights=weights)))
        weights[order[_are_soon_resold(units[order], days[order])]] = 0
        weights[likeness(values - values[last], tolerance) < 0.5] = 0
        found = cls(units, weights, days, last, values, errors, tolerance)
        return found if found.count >= _MANY_RESALES else None

    @property
    def count(self) -> int:
        units = self.units[self.weights > 0]
        return units.size - np.unique(units).size

    @property
    def is_resold(self) -> Array:
        return (np.bincount(self.units, self.weights > 0)[self.units] > 1) & (self.weights > 0)

    def passing_share(self, latent: Array, noise: Array) -> float:
        """The noise of a sale over the field's, which gives held-out errors ``latent + noise``."""
        share, weights = Spread.of(self, self.errors).passing_share, self.weights
        if not (share > LEAST_NOISE and weights @ noise > 0):
            return 1.0
        return float(share * (weights @ (latent + noise)) / (weights @ noise))

    def relevance(self, std: Array) -> Array:
        """Below 1 where a sale is less certain, or longer ago, than the resales."""
        is_resold, variance = self.is_resold, self.weights * std**2
        usual = max(np.quantile(variance[is_resold], _COVERED), 1e-300)
        found = usual / np.maximum(variance, usual)
        waits = (self.days[self.last] - self.days)[is_resold]
        if (waits := waits[waits > 0]).size:
            usual = np.quantile(waits, _COVERED)
            found *= usual / np.fmax(np.nanmax(self.days) - self.days, usual)
        return found


def _are_soon_resold(units: Array, days: Array) -> Array:
    """Of sales in order. A unit's last is kept, and each that is long before the next one kept."""
    found, next_kept = np.zeros(units.size, dtype=bool), days.copy()
    for k in np.flatnonzero((np.diff(units) == 0) & (np.diff(days) < _LEAST_DAYS))[::-1]:
        if next_kept[k + 1] - days[k] < _LEAST_DAYS:
            found[k], next_kept[k] = True, next_kept[k + 1]
    return found


def likeness(change: Array, tolerance: float) -> Array:
    """From 1 for the same house down to 0 for another, by the change in its value."""
    return np.clip(2 - np.abs(change) / max(tolerance, 1e-300), 0, 1)


class Spread(NamedTuple):
    """Of errors. Both variances come from the resold units, since others may be of another kind."""

    totals: Array  # Each unit's weight, like its mean error below.
    means: Array
    within: float  # The variance of one sale, at a weight of 1.
    between: float  # That of the units.
    passing_share: float  # Of the squared errors, what differs from sale to sale.

    @classmethod
    def of(cls, resales: Resales, errors: Array, n_units: int = 0) -> "Spread":
        units, weights, is_resold = resales.units, resales.weights, resales.is_resold
        totals = np.bincount(units, weights, n_units)
        means = np.bincount(units, weights * errors, n_units) / np.where(totals, totals, 1)
        within = float(weights @ (errors - means[units]) ** 2 / resales.count)
        resold = np.unique(units[is_resold])
        between = float((totals * means**2 - within)[resold].sum() / totals[resold].sum())
        whole = np.mean((weights * errors**2)[is_resold])
        return cls(totals, means, within, between, float(within / max(whole, 1e-300)))


@dataclass
class LastingError:
    """The part of a field's measurement error that no weight makes smaller."""

    passing_share: float  # Of the measurement error's variance: the part that does not last.
    variance: float  # Of the part that lasts.

    @classmethod
    def of(cls, share: float, noise: float) -> "LastingError | None":
        return cls(share, (1 - share) * noise) if share < 1 else None


LASTING_ERROR = record(LastingError, passing_share="passing_share", variance="variance")
