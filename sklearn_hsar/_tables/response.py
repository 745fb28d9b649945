"""Responses, from whatever container they come in, and back into it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils import column_or_1d

from .._naming import row_name
from .._typing import Array
from .columns import is_instance, to_float
from .labels import is_default
from .table import index_of, is_arrow, is_pandas, names_of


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
        name = names[0] if (names := names_of(y)) else getattr(y, "name", None)
        shape = tuple(y.shape) if hasattr(y, "shape") else np.asarray(y).shape
        dtype = str(getattr(y[name] if names else y, "dtype", ""))
        if is_pandas(y):
            return cls("pandas", dtype, shape, name, y.index.copy(deep=True))
        if is_instance(y, "polars", "Series", "DataFrame"):
            return cls("polars", dtype, shape, name)
        if is_instance(y, "pyarrow", "Array", "ChunkedArray"):
            return cls("pyarrow", dtype, shape)
        if type(y) in (list, tuple):
            return cls(type(y).__name__, dtype, shape)
        return cls("masked" if np.ma.isMaskedArray(y) else "array", dtype, shape)

    @property
    def labels(self) -> Array | None:
        return None if self.index is None else np.array(self.index.to_flat_index())

    def wrap(self, values: Array) -> Any:
        """Integers become floats, since imputed values are not whole."""
        if self.dtype.lower() == "float32":
            values = values.astype(np.float32)
        if self.kind in ("pandas", "polars"):
            series = self._series(values)
            if len(self.shape) == 1:
                return series
            return series.to_frame(self.name)
        if self.kind == "pyarrow":
            import pyarrow as pa

            return pa.array(values)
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


def library_of(X: Any) -> str:
    """That of the tables which go with X."""
    if is_instance(X, "polars", "DataFrame"):
        return "polars"
    return "pyarrow" if is_arrow(X) else "pandas"


def as_frame(library: str, columns: dict[str, Array], index: Any = None) -> Any:
    if library == "pandas":
        return import_pandas().DataFrame(columns, index=index)
    # Neither knows the type of NumPy's objects.
    typed = {name: _of_one_type(v) if v.dtype == object else v for name, v in columns.items()}
    if library == "polars":
        import polars as pl

        return pl.DataFrame(typed)
    import pyarrow as pa

    return pa.table(typed)


def _of_one_type(values: Array) -> list[Any]:
    """Labels of several types become text."""
    cells = values.tolist()
    return cells if len(set(map(type, cells))) <= 1 else list(map(str, cells))


def as_frame_like(X: Any, columns: dict[str, Array]) -> Any:
    """A table of X's library, or else of pandas, with X's index."""
    return as_frame(library_of(X), columns, X.index.copy() if is_pandas(X) else None)


def import_pandas() -> Any:
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError(
            'This needs pandas: run pip install ".[pandas]" in the sklearn-hsar checkout.'
        ) from error
    return pd
