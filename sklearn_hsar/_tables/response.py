"""Responses, weights and groups: the arguments that have a value for each row."""

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import column_or_1d

from .._naming import row_name
from .._typing import Array
from .columns import to_float
from .distinct import Distinct
from .labels import is_default
from .placeholders import placeholders
from .spelling import unify
from .table import index_of, is_pandas


def as_response(y: Any, X: Any, n_rows: int) -> Array:
    """One float for each row of X, NaN where it is missing."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    try:
        values = to_float(y)
    except (TypeError, ValueError) as error:
        raise ValueError(f"y must hold real numbers, with NaN where missing: {error}.") from None
    values = column_or_1d(values[:, 0] if _is_one_column_frame(y) else values, warn=True)
    if values.size != n_rows:
        raise ValueError(
            f"X has {n_rows} rows but y has {values.size}: inconsistent numbers of samples. Give "
            "one y for each row, with NaN where it is missing."
        )
    if np.isinf(values).any():
        row = row_name(index_of(y), int(np.isinf(values).argmax()))
        raise ValueError(
            f"y contains infinity in row {row} (the log of a zero price?). Set it to NaN to treat "
            "it as missing."
        )
    if np.isnan(values).all():
        raise ValueError("y has no observed value: every entry is NaN. Give some responses.")
    if (largest := np.nanmax(np.abs(values))) > 1e140 or 0 < largest < 1e-140:
        raise ValueError(f"y is of size {largest:.1g}, which cannot be squared. Rescale it.")
    # A price may well be 999,999.
    if (code := placeholders(values).min(initial=0)) < 0:
        raise ValueError(f"y has {code:.15g}, far below the rest. Use NaN for a missing response.")
    if is_pandas(X) and is_pandas(y) and _is_reordered(X.index, y.index):
        raise ValueError(
            "X and y have the same labels in different orders. Pass y.loc[X.index] to pair them "
            "by label, or y.to_numpy() to pair them by position."
        )
    return values


def as_sample_weight(
    weights: Any, n_rows: int, *aligned: Any, allow_zero: bool = True
) -> Array | None:
    """One for each row. ``aligned`` are the tables that go with them."""
    if weights is None:
        return None
    try:
        values = to_float(weights)
    except (TypeError, ValueError) as error:
        raise ValueError(f"sample_weight must hold real numbers: {error}.") from None
    if values.ndim == 0:
        values = np.full(n_rows, values)
    if values.shape != (n_rows,):
        raise ValueError(
            f"sample_weight has shape {values.shape}, but X has {n_rows} rows. Give one weight for "
            "each row, sold or not."
        )
    if (bad := ~(np.isfinite(values) & (values >= 0) if allow_zero else values > 0)).any():
        rule = (
            "finite and non-negative. Use 0 for no response, and a large one for an exact response"
            if allow_zero
            else "positive for a new observation, or np.inf for the true value"
        )
        row = row_name(index_of(weights), int(bad.argmax()))
        raise ValueError(
            f"sample_weight is {values[bad][0]:g} in row {row}. Weights must be {rule}."
        )
    if not values.any():
        raise ValueError("sample_weight is zero in every row. Give some rows a positive weight.")
    check_aligned(weights, "sample_weight", aligned)
    return values


def as_groups(groups: Any, n_rows: int, *aligned: Any) -> Array:
    """A code for each row, and NaN for one in no group. ``aligned`` are the rows' tables."""
    labels = np.array(getattr(groups, "to_pylist", lambda: groups)(), dtype=object)
    if labels.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"groups has shape {labels.shape}, but X has {n_rows} rows. Give one label for each "
            "row, sold or not, with None for a row in no group."
        )
    check_aligned(groups, "groups", aligned)
    cells = Distinct.of(labels.ravel())
    is_given = np.array(list(map(bool, cells.texts)))
    unified = unify(list(compress(cells.cells, is_given)))[0]
    codes = np.full(is_given.size, np.nan)
    codes[is_given] = pd.factorize(np.fromiter(unified, object))[0]
    return codes[cells.of_rows]


def check_aligned(values: Any, name: str, tables: tuple[Any, ...]) -> None:
    """That a pandas argument with a value for each row is labelled as the rows are."""
    for table in filter(is_pandas, tables if is_pandas(values) else ()):
        labelled = not (is_default(index_of(values)) or is_default(index_of(table)))
        differs = labelled and not values.index.equals(table.index)
        if differs or _is_reordered(table.index, values.index):
            raise ValueError(
                f"{name} has other labels than the rows, or the same in another order. Pass "
                f"{name}.loc[X.index] to pair them by label, or .to_numpy() by position."
            )


def check_weights_are_idle(weights: Array) -> None:
    if not np.isin(weights, (0, 1, np.inf)).all():
        raise ValueError(
            "sample_weight divides the variance of the measurement error, and there is none with "
            "measurement_error=False or sigma2_eps=0. Leave one of the two out."
        )


def _is_one_column_frame(y: Any) -> bool:
    return hasattr(y, "columns") and len(y.columns) == 1


def _is_reordered(a: Any, b: Any) -> bool:
    return not a.equals(b) and a.nlevels == b.nlevels and a.isin(b).all() and b.isin(a).all()
