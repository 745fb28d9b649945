"""Sales that are listed twice. They pass for resales with no measurement error."""

import numpy as np
from scipy import stats

from .._model.observations import Observations
from .._typing import Array

_UNLIKELY = 1e-3
# Real resales at the old price, as in a transfer to a trust, are below this share of all resales.
_SOME_RESALES = 0.1


def find_copies(observations: Observations) -> Array:
    """Marks each response that repeats an earlier one of its unit, unless chance explains them."""
    y, units = observations.y, observations.units
    is_copy = np.zeros(y.size, dtype=bool)
    if not observations.has_repeats:
        return is_copy
    covariates = (
        np.zeros((y.size, 0)) if observations.departures is None else observations.departures
    )
    order = np.lexsort([*covariates.T, y, units])
    is_pair = units[order[1:]] == units[order[:-1]]
    first, second = order[:-1][is_pair], order[1:][is_pair]
    ranks = np.unique(y, return_inverse=True)[1]
    steps = ranks[second] - ranks[first]
    are_alike = (covariates[first] == covariates[second]).all(axis=1)
    if _are_beyond_chance(steps[are_alike], _chance_of_a_tie(ranks, units)):
        is_copy[second[are_alike & (steps == 0)]] = True
    # A join can repeat one sale on rows that differ, such as those of a parcel's two buildings.
    others = steps[~are_alike]
    if _are_beyond_chance(others, max(_chance_of_a_tie(ranks, units), _SOME_RESALES)):
        is_copy[second[~are_alike & (steps == 0)]] = True
    return is_copy


def _chance_of_a_tie(ranks: Array, units: Array) -> float:
    """Between the responses of two different units."""
    counts = np.bincount(ranks[np.unique(units, return_index=True)[1]]).astype(float)
    return float(counts @ (counts - 1) / max(counts.sum() * (counts.sum() - 1), 1))


def _are_beyond_chance(steps: Array, chance: float) -> bool:
    """``steps`` are between a unit's responses, counted in distinct values of y.

    Where rounding makes some ties, it makes steps of one about as often.
    """
    n_ties, n_single = np.count_nonzero(steps == 0), np.count_nonzero(steps == 1)
    if n_single > (steps.size - n_ties) / 2:
        return False  # y is so coarse that it could make any number of ties.
    return bool(stats.poisson.sf(n_ties - 1, max(chance * steps.size, n_single)) < _UNLIKELY)
