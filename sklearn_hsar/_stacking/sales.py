"""The observed rows of X, as the stack learns from them."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from .rows import Rows

# A quicker resale follows a bargain, or is priced from the sale before it.
LEAST_DAYS = 183


@dataclass
class Sales:
    """In the order of their places, so that the order of X's rows is immaterial."""

    rows: Rows  # Their days are NaN where a sale has no date.
    y: Array
    in_X: Array  # Their positions there.
    given: Array  # sample_weight
    trust: Array  # From 1 down to 0, for gross errors and for copies of a sale.
    shares: Array | float = 1.0  # Below 1 for the sales of a large deal.

    @property
    def weights(self) -> Array:
        return self.trust * self.given * self.shares

    @property
    def are_sound(self) -> Array:
        """For what takes no weights."""
        return self.trust > 0.5

    @property
    def units(self) -> Array:
        """Numbered in this order."""
        _, first, units = np.unique(self.rows.units, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(first))[units]

    @property
    def are_soon_resold(self) -> Array:
        """Such a sale says nothing of what lasts. Without dates, none is known to be."""
        units, days, found = self.rows.units, self.rows.days, np.zeros(self.y.size, dtype=bool)
        if self.rows.roll.dates is not None:
            order = np.lexsort([days, units])
            found[order[:-1]] = (np.diff(units[order]) == 0) & (np.diff(days[order]) < LEAST_DAYS)
        return found
