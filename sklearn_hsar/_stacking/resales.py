"""What a unit's own sales say of its next, which a field on pools cannot hold."""

import numpy as np

from .._typing import Array
from .sales import Sales

# From this many resales, they show how much of an error is a unit's own and lasts.
MANY_RESALES = 30


def count_resales(sales: Sales) -> int:
    units = sales.units[sales.is_usable]
    return units.size - np.unique(units).size


def unit_effects(sales: Sales, residuals: Array, n_units: int) -> Array | None:
    """The best linear predictions of a random effect for each unit, with variances by moments."""
    weights = sales.weights * sales.is_usable
    totals = np.bincount(sales.units, weights, n_units)
    means = np.bincount(sales.units, weights * residuals, n_units) / np.where(totals, totals, 1)
    within = weights @ (residuals - means[sales.units]) ** 2 / count_resales(sales)
    # Houses that sold once may be of another kind, so both variances come from the resold ones.
    is_resold = np.bincount(sales.units, weights > 0, n_units) > 1
    between = (totals * means**2 - within)[is_resold].sum() / totals[is_resold].sum()
    if not between > 0:
        return None
    return means * between * totals / np.where(totals, between * totals + within, 1)
