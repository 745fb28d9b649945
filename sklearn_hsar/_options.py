"""Checks of scalar arguments, with messages that say what is allowed."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

# The stated limits, each far above real use. docs/limits.md lists them.
MOST_COLUMNS = 10_000
MOST_DRAWS = MOST_FITS = 1_000_000
MOST_CELLS = 100_000_000


def check_choice(value: Any, name: str, *choices: Any) -> None:
    if not (value is None or isinstance(value, str | int | np.bool_)) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_count(value: Any, name: str, least: int = 1, most: float = np.inf) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    if int(value) > most:
        raise ValueError(
            f"{name} is {value:,}, and the limit is {most:,}. Ask for fewer at a time."
        )


def check_positive(value: Any, name: str, *, or_zero: bool = False) -> None:
    if not (isinstance(value, Real) and (0 < float(value) < np.inf or (or_zero and value == 0))):
        kind = "non-negative" if or_zero else "positive"
        raise ValueError(f"{name} must be a finite, {kind} number, not {value!r}.")


def check_finite(value: Any, name: str, or_else: str) -> None:
    if not isinstance(value, Real) or isinstance(value, bool) or not np.isfinite(float(value)):
        raise ValueError(f"{name} must be {or_else} or a finite number, not {value!r}.")


def has_measurement_error(regressor: Any) -> bool:
    return bool(regressor.measurement_error and regressor.sigma2_eps != 0)


def check_error_df(df: Any) -> None:
    if df is not None and not (isinstance(df, Real) and 2 < float(df) < np.inf):
        raise ValueError(
            f"error_df must be None or a finite number above 2, such as 4, not {df!r}."
        )


def check_level(level: Any) -> None:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")


def check_missing(missing: Any) -> None:
    if not 0 <= missing < 1:
        raise ValueError(
            f"missing must be a share from 0 to below 1, such as 0.9, not {missing!r}."
        )


def as_generator(random_state: Any) -> np.random.Generator:
    """From anything that scikit-learn takes as ``random_state``, or a NumPy generator or seed."""
    if random_state is None or isinstance(random_state, np.random.RandomState):
        random_state = check_random_state(random_state).randint(2**31, size=4)
    return np.random.default_rng(random_state)
