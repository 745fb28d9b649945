"""The stages' shares in the stack, by their held-out errors."""

import numpy as np
from scipy import optimize

from .._typing import Array
from .folds import Folds

# The usual shares count for as much as this many sales.
_USUAL_WORTH = 10
# A smaller share is not worth the time and the room that its stage takes.
_LEAST_SHARE = 0.02


def blend(
    held_out: Array, y: Array, weights: Array, usual: Array, folds: Folds
) -> tuple[Array, Array]:
    """The shares, and each sale's blend with shares that were chosen without it.

    ``held_out`` has a column for each stage.
    """
    values = (held_out[~t] @ _shares(held_out[t], y[t], weights[t], usual) for t in folds.trains)
    return _shares(held_out, y, weights, usual), folds.held_out(values)


def _shares(held_out: Array, y: Array, weights: Array, usual: Array) -> Array:
    """Non-negative, with a sum of 1."""
    errors = (held_out - y[:, None]) * np.sqrt(weights / weights.mean())[:, None]
    errors /= np.sqrt(np.mean(errors**2, axis=0)).min() or 1.0
    pull, anchor = np.sqrt(_USUAL_WORTH), 1e3 * np.sqrt(y.size)
    rows = np.vstack([errors, pull * np.eye(usual.size), np.full(usual.size, anchor)])
    targets = np.r_[np.zeros(y.size), pull * usual / usual.sum(), anchor]
    shares = optimize.lsq_linear(rows, targets, (0, np.inf), method="bvls").x
    shares[shares < _LEAST_SHARE * shares.sum()] = 0.0
    return shares / shares.sum()
