"""Gross errors, such as $1 transfers, where there are more than Student's t can absorb.

Each gross error counts as df + 1 ordinary ones in the estimate of t's scale. So a share of
1 / (df + 1) drives the scale up without limit, and the fit follows the gross errors.
"""

import numpy as np
from scipy import stats

from .._model.problem import Problem
from .._typing import Array

# An error of more than this many times the scale is gross.
GROSS = 6.0
# Beyond this share, a group of errors is too large to be sure that the rest are the true prices.
MOST_RESISTED = 0.38
# t copes alone up to this fraction of the share that breaks it.
_TOLERATED = 0.25
# Errors within this many scales of the centre make up the bulk.
_BULK = 3.0
# A lower group is apart if it ends this many of the upper one's scales below that one's median.
# The halves of a normal sample give 1.4, and those of a uniform one 1.6.
_APART = 4.0
# Responses at the minimum are nominal if their median error, in scales, is below this.
_NOMINAL = -2.0
# No field can absorb a block of errors that are all below this.
_OBVIOUS = -15.0
# The share of odd responses among rows with such columns, from which the columns explain them.
_SINGLED_OUT = 0.75
# How far nominal prices may reach above the minimum, as shares of the way to the dearer sales.
_HEAPS = np.array([0.0, 0.001, 0.003, 0.01, 0.02, 0.05])
_LEAST_HEAP, _ONE_AMOUNT = 5, 0.003


def are_too_many_for_t(is_gross: Array, df: float) -> bool:
    return bool(is_gross.mean() > _TOLERATED / (df + 1))


def center_and_scale(errors: Array) -> tuple[float, float]:
    """The median and the median absolute deviation, as a standard deviation, of the bulk.

    The start is the shortest interval that holds half of them, so almost half may be gross.
    """
    ordered, half = np.sort(errors), errors.size // 2
    first = int(np.argmin(ordered[half:] - ordered[: errors.size - half]))
    low, high = ordered[[first, first + half]]
    center, scale = (low + high) / 2, (high - low) / 2 / stats.norm.ppf(0.75)
    for _ in range(3 if scale else 0):
        bulk = errors[np.abs(errors - center) <= _BULK * scale]
        center, scale = np.median(bulk), robust_scale(bulk) or scale
    return float(center), float(scale or np.std(errors) or 1.0)


def robust_scale(errors: Array) -> float:
    """A standard deviation that gross errors do not sway. It is 0 where most are equal."""
    return float(stats.median_abs_deviation(errors, scale="normal"))


def design_of(problem: Problem) -> Array:
    X = problem.observed_rows(problem.X)
    return np.c_[np.ones(len(X)), (X - X.mean(axis=0)) / np.where(X.std(axis=0), X.std(axis=0), 1)]


def screen(design: Array, y: Array, prior: Array, df: float) -> tuple[Array, Array]:
    """The standardised errors of least squares on the bulk, and which responses are nominal.

    On a scale of dollars, $1 for a cheap house is no gross error by its size. But several responses
    at the very bottom, where the columns expect much more, are no prices.
    """
    is_lowest = are_lowest(y)
    is_lowest &= ~are_a_real_class(design, y, is_lowest)
    if 0 < is_lowest.mean() < 0.5:
        errors = _regression_errors(design, y, prior, ~is_lowest)
        t_copes = errors[is_lowest].max() < _OBVIOUS and not are_too_many_for_t(is_lowest, df)
        # A few of the lowest ordinary responses may lie close together, but hardly at one amount.
        width = np.ptp(np.quantile(y[is_lowest], [0.2, 1], method="lower"))
        is_one_amount = width <= _ONE_AMOUNT * (np.quantile(y, 0.95) - y.min())
        is_no_chance = is_one_amount or is_lowest.sum() >= 3 * _LEAST_HEAP
        if np.median(errors[is_lowest]) < (_NOMINAL if is_no_chance else -GROSS) and not t_copes:
            return errors, is_lowest
    everyone = np.ones(y.size, dtype=bool)
    return _regression_errors(design, y, prior, everyone), ~everyone


def is_end_of_tail(y: Array, errors: Array, is_heap: Array) -> bool:
    """Whether a heap is just the lowest round price, and other sales are as far too cheap."""
    is_near_zero = 0 <= np.median(y[is_heap]) < y[~is_heap].min() / 2
    n_alike = np.sum(errors[~is_heap] < np.median(errors[is_heap]))
    return bool(not is_near_zero and 2 * n_alike >= is_heap.sum())


def are_a_real_class(design: Array, y: Array, is_odd: Array) -> Array:
    """Those of the odd responses that the columns single out and that vary, as vacant lots' do."""
    if not is_odd.any():
        return is_odd
    slopes = np.linalg.lstsq(design.T @ design, design.T @ is_odd, rcond=None)[0]
    is_marked = is_odd & (design @ slopes > _SINGLED_OUT)
    return is_marked & _vary(y[is_marked])


def fill_levels(levels: Array, y: Array, is_odd: Array) -> Array:
    """The same for the odd responses that make up whole levels of a group term."""
    counts, odd = np.bincount(levels), np.bincount(levels, is_odd)
    is_marked = is_odd & ((counts > 1) & (odd > _SINGLED_OUT * counts))[levels]
    return is_marked & (2 * np.unique(y[is_marked]).size > is_marked.sum())


def _vary(y: Array) -> bool:
    """Unlike a few nominal amounts."""
    return np.unique(y).size > max(6, 0.05 * y.size)


def are_lowest(y: Array) -> Array:
    """A heap of responses at the very bottom, with few just above it, if the rest vary freely.

    Or else all those below a gap that is wider than the range of the rest.
    """
    ordered, top = np.sort(y), np.quantile(y, 0.95)
    reaches = (top - ordered[0]) * _HEAPS
    in_heap, above = (np.searchsorted(ordered, ordered[0] + k * reaches, "right") for k in (1, 3))
    merits = in_heap - 5 * (above - in_heap)
    best = int(np.argmax(merits))
    end = ordered[in_heap[best] - 1] if merits[best] > in_heap[best] / 2 else -np.inf
    is_lowest = y <= _below_a_gap(ordered)[0].max(initial=end)
    return is_lowest & (is_lowest.sum() >= _LEAST_HEAP and _vary_freely(y[~is_lowest]))


def are_nominal_logs(y: Array) -> Array:
    """A few amounts near the log of $1, far below all prices, whatever the columns suggest."""
    lower, upper = _below_a_gap(np.sort(y))
    is_low = y <= lower[(lower >= 0) & (lower < upper / 2)].max(initial=-np.inf)
    return is_low & (not _vary(y[is_low]) and _vary_freely(y[~is_low]))


def _below_a_gap(ordered: Array) -> tuple[Array, Array]:
    """The two ends of each gap in the lower half that is wider than the range above it."""
    lower, upper = ordered[: ordered.size // 2], ordered[1 : ordered.size // 2 + 1]
    is_wide = upper - lower > np.quantile(ordered, 0.95) - upper
    return lower[is_wide], upper[is_wide]


def _vary_freely(y: Array) -> bool:
    return np.unique(y).size > min(20, 0.8 * y.size)


def _regression_errors(design: Array, y: Array, prior: Array, usable: Array) -> Array:
    shrink, errors = np.sqrt(np.minimum(prior / np.median(prior), 1)), y
    for _ in range(6):
        center, scale = center_and_scale(errors[usable])
        is_bulk = usable & (np.abs(errors - center) <= _BULK * scale)
        bulk = design[is_bulk]
        slopes = np.linalg.lstsq(bulk.T @ bulk, bulk.T @ y[is_bulk], rcond=None)[0]
        errors = (y - design @ slopes) * shrink
    center, scale = center_and_scale(errors[usable])
    return (errors - center) / scale


def unresisted_message(y: Array, errors: Array, n_nominal: int) -> str | None:
    if not (share := _unresisted_share(y, errors, n_nominal)):
        return None
    return (
        f"{share:.0%} of the observed responses lie far below the rest. A fit resists gross "
        "errors only in up to a third of them, so the values may be far off and outliers_ may "
        "mark the true prices. Set gifts and $1 transfers to NaN in y. If both groups are "
        "real, add the column that tells them apart."
    )


def _unresisted_share(y: Array, errors: Array, n_nominal: int) -> float:
    """The share of the responses that lie far below the rest, if too many to resist. Else 0.

    ``errors`` are what the fit leaves of y. ``n_nominal`` more responses were left out of it.
    """
    is_lowest = are_lowest(y)
    if is_lowest.any() and _vary(y[is_lowest]) and _is_explained(y, errors, is_lowest):
        is_lowest[:] = False
    if (share := float((is_lowest.sum() + n_nominal) / (y.size + n_nominal))) > MOST_RESISTED:
        return share
    for values in (y, errors):
        is_low = _lower_group(values)
        share = float((is_low.sum() + n_nominal) / (y.size + n_nominal))
        if share <= MOST_RESISTED or min(is_low.sum(), (~is_low).sum()) < 10:
            continue
        # A small upper group is ordinary outliers, unless the lower is a few nominal amounts.
        is_large = is_low.mean() < 0.8 or not _vary(y[is_low])
        gap = np.median(values[~is_low]) - np.quantile(values[is_low], 0.9)
        is_apart = gap > _APART * robust_scale(values[~is_low]) > 0
        if is_large and is_apart and not _is_explained(values, errors, is_low):
            return share
    return 0.0


def _is_explained(values: Array, errors: Array, is_low: Array) -> bool:
    """Whether the fit accounts for most of what the low values are below the rest."""
    before, after = (np.median(v[~is_low]) - np.median(v[is_low]) for v in (values, errors))
    return bool(after < before / 3)


def _lower_group(values: Array) -> Array:
    """By the cut in two that leaves the least variance within the groups."""
    ordered, counts = np.sort(values - values.mean()), np.arange(1, values.size)
    between = np.cumsum(ordered)[:-1] ** 2 / (counts * (values.size - counts))
    return values - values.mean() <= ordered[np.argmax(between)]
