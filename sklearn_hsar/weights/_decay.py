"""How a link's weight falls with its length."""

from collections.abc import Callable

import numpy as np

from .._typing import Array

# Of the length over the longest that the builder allows.
DECAYS: dict[str | None, Callable[[Array], Array]] = {
    None: np.ones_like,
    "inverse": lambda d: 1 / np.maximum(d, 0.01),
    "exponential": lambda d: np.exp(-3 * d),
    "gaussian": lambda d: np.exp(-3 * d**2),
}
