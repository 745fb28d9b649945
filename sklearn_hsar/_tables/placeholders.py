"""Numbers that stand for a gap, such as -9999. One of them would decide a covariate's slope."""

import numpy as np

from .._typing import Array
from .field import Span, Where, distance_to, span_of

_RUNS = [float(digit * length) for digit in "123456789" for length in range(4, 16)]
_NINES = [10.0**power - step for power in range(2, 16) for step in (1, 0.1, 0.01)]
_ENDS_OF_INTEGERS = [2.0**bits - step for bits in (15, 16, 31, 32, 63, 64) for step in (0, 1)]
_CODES = np.unique([*_RUNS, *_NINES, *_ENDS_OF_INTEGERS, 998, 9998, 99998])
_HUGE = 1e30
# A code is no measurement if it is beyond the other numbers by so many times their range.
_WIDTHS = 5


def placeholders(values: Array, fitted: Span | None = None) -> Array:
    """Those among these values. The other numbers are the ``fitted`` ones, or else the rest."""
    if fitted is not None and not (values := values[distance_to(fitted, values) > 0]).size:
        return values
    sizes = np.abs(values, dtype=float)
    is_code = sizes >= _CODES[0]
    large = sizes[is_code]
    nearest = _CODES[np.searchsorted(_CODES[:-1], large)]
    is_code[is_code] = (nearest == large) | (np.isfinite(large) & (large >= _HUGE))
    codes = values[is_code].astype(float)
    if not codes.size or (span := fitted or span_of(values[~is_code])) is None:
        return codes[:0]
    width = span[1] - span[0]
    is_far = (distance_to(span, codes) > _WIDTHS * width) | ((codes < 0) & (span[0] >= 0))
    return codes[is_far & (width > 0)]


def check_placeholders(values: Array, where: Where, fitted: Span | None = None) -> None:
    if (found := placeholders(values, fitted)).size:
        raise ValueError(
            f"{where} has {found[0]:.15g}, far from its other numbers. If that stands for a gap, "
            "fill it in, for example with SimpleImputer(missing_values=...). If it is real, fit "
            f"with {where.option('number')}."
        )
