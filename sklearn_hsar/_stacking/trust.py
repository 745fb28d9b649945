"""Finding gifts and other gross errors, which nothing should learn from."""

import numpy as np

from .._inference import gross
from .._noise.student import OUTLIER
from .._typing import Array, Sparse
from .additive import AdditiveFit
from .design import Design
from .sales import Sales

# Without error_df: robust standard deviations below the expected price, and the trust there.
# A bargain teaches nothing, but unsold houses have them too, so it still counts as an error.
_GIFT = (8.0, 12.0, 24.0), (1.0, 0.01, 0.0)
_ROUNDS = 5
# No price pulls on the values by more than so many robust standard deviations.
_REACH = 3.0
_MOST_BANDS, _LEAST_IN_BAND = 8, 200


def resistant_fit(
    design: Design, sales: Sales, matrix: Sparse, error_df: float | None
) -> tuple[AdditiveFit, Array]:
    """An additive model without a field, and its held-out errors. It lowers ``sales.trust``."""
    # A level's effect would explain its gifts, if it has no other sale.
    sales.trust = start = sales.trust * ~(gross.are_nominal_logs(sales.y) & (error_df != np.inf))
    for count in range(_ROUNDS):
        fit = AdditiveFit(design, sales, matrix, sales.y, sales.weights)
        errors = fit.errors(sales.y, matrix)
        if error_df == np.inf or count == _ROUNDS - 1:
            break
        trust = start * _trust(sales, errors, error_df)
        if np.abs(trust - sales.trust).sum() <= 1e-3 * trust.size * bool(count) + 1e-9:
            break
        sales.trust = trust
    return fit, errors


def _trust(sales: Sales, errors: Array, error_df: float | None) -> Array:
    """From 1 for an ordinary error down to 0 for a gross one."""
    scaled = errors * np.sqrt(np.minimum(sales.given / np.median(sales.given), 1))
    # In dollars, $1 for a cheap house is no gross error by its size.
    is_lowest = gross.are_lowest(sales.y)
    center, scale = gross.center_and_scale(scaled[~is_lowest])
    sizes = (center - scaled) / scale
    if error_df is None:
        trust = np.interp(sizes, *_GIFT)
    else:
        trust = np.interp(np.abs(sizes), [OUTLIER, gross.GROSS], [1, 0])
    if is_lowest.any() and np.median(sizes[is_lowest]) > 2:
        trust[is_lowest] *= gross.is_end_of_tail(sales.y, -sizes, is_lowest)
    return trust


def beyond_reach(y: Array, held_out: Array, fitted: Array, given: Array, weights: Array) -> Array:
    """What winsorising takes off the sales that have a weight.

    The geometric mean of the held-out and the fitted error is studentised, so a sale is not blamed
    for what only it could show, such as the effect of a rare level. Cheap houses vary more, so each
    band of values has its own reach, and keeps its mean.
    """
    errors, used, excess = y - held_out, np.flatnonzero(weights), np.zeros(y.size)
    sizes = np.sqrt(np.abs(errors * (y - fitted)) * np.minimum(given / np.median(given), 1))
    n_bands = int(np.clip(used.size // _LEAST_IN_BAND, 1, _MOST_BANDS))
    for band in np.array_split(used[np.argsort(held_out[used], kind="stable")], n_bands):
        reach = _REACH * gross.robust_scale(np.sign(errors[band]) * sizes[band]) or np.inf
        own = errors[band] * np.maximum(1 - reach / np.maximum(sizes[band], 1e-100), 0)
        excess[band] = own - np.average(own, weights=weights[band])
    return excess
