"""What a unit's own sales say of it, and how much of that still holds at a row."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from .._saving.codecs import record
from .._typing import Array
from .resales import LEAST_NOISE, Resales, Spread, likeness


class InField(NamedTuple):
    """What the field takes from a unit's own sales, with a value for each sale."""

    gains: Array  # The share of the unit's held-out error.
    narrowing: Array  # The fall in its variance.


class OwnSales(NamedTuple):
    """For each row to predict."""

    values: Array  # Added to its value.
    known_shares: Array  # Of the variance of its unit's effect.
    widening: Array  # Added to its latent variance.


@dataclass
class UnitEffects:
    """The best linear predictions of a random effect for each unit, with variances by moments.

    The field holds a part of the effect too. Where the sales do not apply, that is taken back.
    """

    values: Array
    known_shares: Array
    in_field: Array
    narrowing: Array
    relevance: Array
    as_sold: Array  # Each unit's value at its last sale, without the market and the effect.
    tolerance: float

    @classmethod
    def of(cls, resales: Resales, y: Array, std: Array, field: InField, n_units: int) -> Self:
        def by_unit(values: Array) -> Array:
            found = np.zeros(n_units)
            found[resales.units] = values[resales.last]
            return found

        spread, shares = Spread.of(resales, y - resales.values, n_units), np.zeros(n_units)
        if spread.between > 0 and spread.passing_share > LEAST_NOISE:
            signal = spread.between * spread.totals
            shares = signal / (signal + spread.within)
        return cls(
            values=spread.means * shares,
            known_shares=shares,
            in_field=by_unit(field.gains) * Spread.of(resales, resales.errors, n_units).means,
            narrowing=by_unit(field.narrowing),
            relevance=by_unit(resales.relevance(std)),
            as_sold=by_unit(resales.values),
            tolerance=resales.tolerance,
        )

    def at(self, units: Array, values: Array) -> OwnSales:
        """For rows with these values. A new unit is negative."""
        k, is_fitted = np.maximum(units, 0), units >= 0
        kept = self.relevance[k] * likeness(values - self.as_sold[k], self.tolerance)
        return OwnSales(
            is_fitted * (kept * self.values[k] - (1 - kept) * self.in_field[k]),
            is_fitted * kept**2 * self.known_shares[k],
            is_fitted * (1 - kept**2) * self.narrowing[k],
        )


UNIT_EFFECTS = record(
    UnitEffects,
    values="values",
    known_shares="known_shares",
    in_field="in_field",
    narrowing="narrowing",
    relevance="relevance",
    as_sold="as_sold",
    tolerance="tolerance",
)
