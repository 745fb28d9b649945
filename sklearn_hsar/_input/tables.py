"""Covariates and responses, from whatever container they come in."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array, column_or_1d

from .._linalg.memory import require_memory
from .._typing import Array


def is_instance(value: Any, module: str, *names: str) -> bool:
    """``isinstance`` for an optional library, which is never imported just to ask."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, n) for n in names))


def is_pandas(value: Any) -> bool:
    return is_instance(value, "pandas", "DataFrame", "Series")


def index_of(table: Any) -> Array | None:
    """The row labels of a pandas object. Everything else has none."""
    return np.array(table.index.to_flat_index()) if is_pandas(table) else None


def names_of(table: Any) -> list[Any] | None:
    return list(table.columns) if hasattr(table, "columns") else None


def to_float(values: Any) -> Array:
    """A float64 copy in which None, pd.NA and masked entries are NaN."""
    if np.ma.isMaskedArray(values):
        return to_float(np.where(np.ma.getmaskarray(values), np.nan, values.data))
    array = np.asarray(values)
    if array.dtype.kind in "cmM":
        what = "Complex data" if array.dtype.kind == "c" else "Dates and durations are"
        raise ValueError(f"{what} not supported")
    if array.dtype == object and "pandas" in sys.modules:
        array = np.where(sys.modules["pandas"].isna(array), np.nan, array)
    return np.array(array, dtype=np.float64, order="C")


def as_features(X: Any, name: str = "X") -> Array:
    """A finite float64 matrix that shares no memory with X."""
    if sparse.issparse(X):
        require_memory(
            64.0 * X.shape[0] * X.shape[-1],
            f"The sparse {name} of shape {X.shape}, which is used as a dense array,",
            "Use fewer columns",
        )
        X = X.toarray()
    names = names_of(X)
    try:
        values = to_float(X)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"{name} must hold real numbers{_first_bad_column(X, names)}: {error}. Encode other "
            "columns first, for example with OneHotEncoder."
        ) from None
    values = check_array(values, ensure_all_finite=False, input_name=name)
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0].tolist()
        raise ValueError(
            f"{name} contains {'NaN' if np.isnan(values[row, column]) else 'infinity'} in row "
            f"{_row_name(X, row)}, column {names[column] if names else column!r}. Only y may have "
            f"gaps: fill those in {name} first, for example with SimpleImputer."
        )
    return values


def _row_name(table: Any, row: int) -> str:
    index = index_of(table)
    return str(row) if index is None or index[row] == row else f"{row} (label {index[row]})"


def _first_bad_column(X: Any, names: list[Any] | None) -> str:
    for name in names or ():
        try:
            to_float(X[name])
        except (TypeError, ValueError):
            return f", and column {name!r} does not"
    return ""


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
        raise ValueError(
            f"y contains infinity in row {_row_name(y, int(np.isinf(values).argmax()))} (the log "
            "of a zero price?). Set it to NaN to treat it as missing."
        )
    if np.isnan(values).all():
        raise ValueError("y has no observed value: every entry is NaN. Give some responses.")
    if (largest := np.nanmax(np.abs(values))) > 1e140 or 0 < largest < 1e-140:
        raise ValueError(f"y is of size {largest:.1g}, which cannot be squared. Rescale it.")
    if is_pandas(X) and is_pandas(y) and _is_reordered(X.index, y.index):
        raise ValueError(
            "X and y have the same labels in different orders. Pass y.loc[X.index] to pair them "
            "by label, or y.to_numpy() to pair them by position."
        )
    return values


def _is_one_column_frame(y: Any) -> bool:
    return hasattr(y, "columns") and len(y.columns) == 1


def _is_reordered(a: Any, b: Any) -> bool:
    return not a.equals(b) and a.nlevels == b.nlevels and a.isin(b).all() and b.isin(a).all()


def find_columns(wanted: Any, names: Sequence[Any] | None, n: int, argument: str) -> Array:
    """The positions of columns given by name or by position."""
    if isinstance(wanted, str) or not np.iterable(wanted):
        raise ValueError(f"{argument} must be a list of columns of X, not {wanted!r}.")
    positions = []
    for column in wanted:
        number = isinstance(column, Integral) and not isinstance(column, bool)
        if number and -n <= column < n:
            positions.append(int(column) % n)
        elif isinstance(column, str) and names is not None and column in names:
            positions.append(list(names).index(column))
        elif names is not None or not isinstance(column, str):
            have = f"n_features={n}" if names is None else f"its columns are {list(names)}"
            raise ValueError(f"{argument} names column {column!r}, which is not in X: {have}.")
        else:
            raise ValueError(
                f"{argument} names column {column!r}, but X has no column names. Give positions, "
                'or keep the names with pipeline.set_output(transform="pandas").'
            )
    if len(set(positions)) < len(positions):
        raise ValueError(f"{argument} names a column twice: {list(wanted)}. Name each once.")
    return np.array(positions, dtype=int)


@dataclass
class Container:
    """What it takes to give a response back in the form it came in."""

    kind: str
    dtype: str
    shape: tuple[int, ...]
    name: Any = None
    index: Any = None

    @classmethod
    def of(cls, y: Any) -> "Container":
        name = y.columns[0] if hasattr(y, "columns") else getattr(y, "name", None)
        shape = tuple(y.shape) if hasattr(y, "shape") else np.asarray(y).shape
        dtype = str(y[name].dtype if hasattr(y, "columns") else getattr(y, "dtype", ""))
        if is_pandas(y):
            return cls("pandas", dtype, shape, name, y.index.copy(deep=True))
        if is_instance(y, "polars", "Series", "DataFrame"):
            return cls("polars", dtype, shape, name)
        if type(y) in (list, tuple):
            return cls(type(y).__name__, dtype, shape)
        return cls("masked" if np.ma.isMaskedArray(y) else "array", dtype, shape)

    def wrap(self, values: Array) -> Any:
        """Integers become floats, since imputed values are not whole."""
        if self.dtype.lower() == "float32":
            values = values.astype(np.float32)
        if self.kind in ("pandas", "polars"):
            series = self._series(values)
            if len(self.shape) == 1:
                return series
            return series.to_frame(self.name)
        values = values.reshape(self.shape)
        if self.kind in ("list", "tuple"):
            return values.tolist() if self.kind == "list" else tuple(values.tolist())
        return np.ma.array(values) if self.kind == "masked" else values

    def _series(self, values: Array) -> Any:
        if self.kind == "polars":
            import polars as pl

            return pl.Series(self.name, values)
        import pandas as pd

        nullable = self.dtype.startswith(("Float", "Int", "UInt"))
        dtype = str(values.dtype).capitalize() if nullable else None
        return pd.Series(values, index=self.index.copy(), name=self.name, dtype=dtype)
