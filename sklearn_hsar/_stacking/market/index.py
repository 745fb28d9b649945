"""A price index: a Gaussian process over dates, given the sales."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg

from ..._saving.codecs import record
from ..._typing import Array
from .prior import Evidence, Movement

# Draws are made at no more than so many dates, and interpolated between them.
_MOST_DRAWN = 600


@dataclass
class PriceIndex:
    """Its values and errors are relative to its mean over the sales. Dates are whole days."""

    prior: Movement
    knots: Array
    shares: Array  # Of the sales, at each knot.
    coefficients: Array  # Of a date's covariances with the knots.
    gain: Array  # Times those covariances, the root of the variance that the sales explain.
    surprise: Movement | None = None  # A further movement, which starts at the last knot.

    @classmethod
    def given(cls, evidence: Evidence, prior: Movement, shares: Array) -> Self:
        gain = np.linalg.solve(root := evidence.root(prior), evidence.contrasts)
        coefficients = np.linalg.solve(root, evidence.values) @ gain
        return cls(prior, evidence.knots, shares, coefficients, gain)

    def __call__(self, days: Array) -> Array:
        """NaN stands for an average time."""
        days, of_rows = np.unique(days, return_inverse=True)
        # Not a matrix product, whose rounding would depend on the other dates in the call.
        values = (self._with_knots(days, self.knots, self.shares) * self.coefficients).sum(1)
        return np.nan_to_num(values)[of_rows]

    def _with_knots(self, days: Array, base: Array, shares: Array) -> Array:
        """The prior covariances with the knots, of the index less its mean over ``base``."""
        covariance = self.prior.covariance
        return covariance(days, self.knots) - shares @ covariance(base, self.knots)

    def _ahead(self, days: Array) -> Array:
        return np.maximum(days - self.knots[-1], 0)

    def variance(self, days: Array, since: float | None = None) -> Array:
        """Of the index at these dates, or of its change ``since`` a date before the last sale."""
        days, of_rows = np.unique(days, return_inverse=True)
        base, shares = self.knots, self.shares
        if since is not None:
            base, shares = np.array([since]), np.ones(1)
        covariance = self.prior.covariance
        variance = shares @ covariance(base, base) @ shares - 2 * covariance(days, base) @ shares
        variance -= np.sum((self._with_knots(days, base, shares) @ self.gain.T) ** 2, axis=1)
        if self.surprise is not None:
            variance += self.surprise.variogram(self._ahead(days))
        return np.maximum(variance, 0)[of_rows]

    def _covariance(self, days: Array) -> Array:
        knots, shares, covariance = self.knots, self.shares, self.prior.covariance
        with_mean = covariance(days, knots) @ shares
        found = covariance(days, days) - with_mean - with_mean[:, None]
        found += shares @ covariance(knots, knots) @ shares
        explained = self._with_knots(days, knots, shares) @ self.gain.T
        if self.surprise is not None:
            ahead = self._ahead(days)
            own = self.surprise.variogram(ahead) / 2
            found += self.surprise.covariance(ahead, ahead) + own + own[:, None]
        return found - explained @ explained.T

    def errors(self, days: Array, n_samples: int, rng: np.random.Generator) -> Array:
        """Joint draws, with a row for each of these dates."""
        days, of_rows = np.unique(days, return_inverse=True)
        drawn = days[np.unique(np.linspace(0, days.size - 1, _MOST_DRAWN).round().astype(int))]
        sizes, axes = linalg.eigh(self._covariance(drawn))
        root = axes * np.sqrt(np.maximum(sizes, 0)) @ axes.T
        if drawn.size < days.size:
            root = np.column_stack([np.interp(days, drawn, column) for column in root.T])
        return (root @ rng.standard_normal((drawn.size, n_samples)))[of_rows]


def market_at(index: PriceIndex | None, days: Array) -> Array:
    return np.zeros(days.size) if index is None else index(days)


_PRIOR = record(
    Movement,
    drift="drift",
    slope="slope",
    walk="walk",
    season="season",
    noise="noise",
    reversion="reversion",
    year="year",
)
PRICE_INDEX = record(
    PriceIndex,
    prior=("prior", _PRIOR),
    knots="knots",
    shares="shares",
    coefficients="coefficients",
    gain="gain",
    surprise=("surprise", _PRIOR),
)
