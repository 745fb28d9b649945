"""Sales that are listed twice. They pass for resales with no measurement error."""

import numpy as np
from scipy import stats

from .._naming import few
from .._typing import Array

_UNLIKELY = 1e-3
# Real resales at the old price, as in a transfer to a trust, are below this share of all resales.
_SOME_RESALES = 0.1
# A price and its rounded copy differ by less than this share of y's standard deviation.
_NEAR = 0.01


def find_copies(units: Array, y: Array, covariates: Array | None) -> tuple[Array, Array]:
    """The responses that repeat another of their unit more than chance would, and those others."""
    covariates = np.zeros((y.size, 0)) if covariates is None else covariates
    if np.bincount(units).max() < 2:
        return units[:0], units[:0]
    order = np.lexsort([*covariates.T, y, units])
    is_pair = units[order[1:]] == units[order[:-1]]
    first, second = order[:-1][is_pair], order[1:][is_pair]
    ranks = np.unique(y, return_inverse=True)[1]
    steps, chance = ranks[second] - ranks[first], _chance_of_a_tie(ranks, units)
    are_alike = (covariates[first] == covariates[second]).all(axis=1)
    is_copy = _are_rounded_copies(y[first], y[second], _NEAR * y.std())
    # A join can repeat one sale on rows that differ, such as those of a parcel's two buildings.
    for pairs, rate in ((are_alike, chance), (~are_alike, max(chance, _SOME_RESALES))):
        if _are_beyond_chance(steps[pairs], rate):
            is_copy |= pairs & (steps == 0)
    return second[is_copy], first[is_copy]


def copies_message(rows: Array) -> str:
    return (
        f"{rows.size:,} sales seem to be listed twice: rows {few(np.sort(rows))} repeat another "
        "response of their unit. They count once. Drop rows that are copies of others."
    )


def _are_rounded_copies(lower: Array, higher: Array, near: float) -> Array:
    """Pairs that nearly agree, one of them a round amount, if few differ by just a little more."""
    gaps, has_round = higher - lower, _are_round(lower) | _are_round(higher)
    is_near = has_round & (gaps > 0) & (gaps <= near)
    expected = 1 + np.count_nonzero(has_round & (gaps > near) & (gaps <= 3 * near))
    return is_near & (stats.poisson.sf(is_near.sum() - 1, expected) < _UNLIKELY)


def _are_round(y: Array) -> Array:
    """Whether each is a multiple of 10, or the logarithm of one."""
    tens = np.array([y, np.exp(np.clip(y, 0, 22)), 10 ** np.clip(y, 0, 9.5)]) / 10
    return ((tens >= 10) & (np.abs(tens - np.round(tens)) < 1e-5)).any(axis=0)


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
