"""The way out: tables in the user's own library, for results and for their own steps."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from scipy import sparse

from .._typing import Array
from .columns import as_series
from .table import as_matrix, as_narwhals, columns_of, is_pandas, names_of


def library_of(X: Any) -> str:
    """That of the tables which go with X."""
    return "pandas" if (frame := as_narwhals(X)) is None else str(frame.implementation)


def as_frame(library: str, columns: dict[str, Array], index: Any = None) -> Any:
    if library == "pandas":
        return pd.DataFrame(columns, index=index)
    typed = {name: _of_one_type(v) if v.dtype == object else v for name, v in columns.items()}
    return nw.from_dict(typed, backend=import_module(library)).to_native()


def as_frame_like(X: Any, columns: dict[str, Array]) -> Any:
    """A table of X's library, or else of pandas, with X's index."""
    return as_frame(library_of(X), columns, X.index.copy() if is_pandas(X) else None)


def _of_one_type(cells: Array) -> list[Any]:
    """Other libraries hold one type in a column, so mixed cells and tuples become text."""
    types = set(map(type, cells)) - {type(None)}
    if len(types) > 1 or tuple in types:
        return [cell if cell is None else _as_label(cell) for cell in cells]
    return cells.tolist()


def _as_label(cell: Any) -> str:
    return f"({', '.join(map(str, cell))})" if isinstance(cell, tuple) else str(cell)


def take_rows(table: Any, rows: Array) -> Any:
    """A copy of those rows."""
    if is_pandas(table):
        return table.iloc[rows].copy()
    if sparse.issparse(table):
        return table.tocsr()[rows]
    if (frame := as_narwhals(table)) is None:
        cells = np.asarray(table)
        is_list_of_text = cells.dtype.kind in "US" and not hasattr(table, "shape")
        return np.asanyarray(table, dtype=object if is_list_of_text else None)[rows]
    if isinstance(frame, nw.Series):
        return take_rows(frame.alias("cells").to_frame().to_native(), rows)["cells"]
    # pyarrow cannot take from the views that polars gives it.
    for cells in frame.iter_columns():
        if str(getattr(cells.to_native(), "type", "")).endswith("_view"):
            copy = nw.new_series(cells.name, cells.to_list(), backend=cells.implementation)
            frame = frame.with_columns(copy)
    return frame[rows].to_native()


def to_pandas(X: Any, names: list[Any] | None = None) -> pd.DataFrame:
    """Indexed from 0. ``names`` selects columns or, if X lacks them, names its own."""
    cells, own = columns_of(X)
    columns = [as_series(column).reset_index(drop=True) for column in cells]
    if names and own and own != names and set(names) <= set(own):
        columns = [columns[own.index(name)] for name in names]
    return pd.concat(columns, axis=1).set_axis(names or own or range(len(columns)), axis=1)


def with_columns(X: Any, columns: dict[Any, pd.Series]) -> Any:
    """A frame with these in place of its columns of the same names."""
    if not columns:
        return X
    if is_pandas(X):
        X = X.copy()
        for name, series in columns.items():
            X[name] = series.set_axis(X.index)
        return X
    frame = as_narwhals(X)
    return frame.with_columns(_like(frame[n], series) for n, series in columns.items()).to_native()


def _like(old: nw.Series, series: pd.Series) -> nw.Series:
    """With the name and library of ``old``. Dates stay dates, and categories categories."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf" and not series.hasnans:
        cells: Any = series.to_numpy()
    else:
        cells = _of_one_type(series.astype(object).where(series.notna(), None).to_numpy())
    dtype = nw.Float64 if series.dtype == np.float64 else None
    new = nw.new_series(old.name, cells, dtype, backend=old.implementation)
    if series.dtype == "category" and new.dtype == nw.String:
        return new.cast(nw.Categorical)
    return new.cast(nw.Date) if old.dtype == nw.Date and new.dtype == nw.Datetime else new


def converted_like(model: Any, X: Any, names: list[Any] | None) -> Any:
    """X in the library of ``model``. ``names`` are those of its columns."""
    if names is None or (library_of(X) == library_of(model) and names_of(X)):
        return X
    frame = to_pandas(X, names)
    if is_pandas(model):
        return frame
    return with_columns(take_rows(model, np.zeros(len(frame), int)), dict(frame.items()))


def with_rows(table: Any, places: Array, X: Any, names: list[Any] | None) -> Any:
    """The table with the rows of X in those places."""
    source = np.arange(table.shape[0])
    source[places] = source.size + np.arange(places.size)
    if names is None:
        cells = np.concatenate([as_matrix(table, "X_all"), to_pandas(X).to_numpy()])[source]
        return sparse.csr_array(cells) if sparse.issparse(table) else cells
    if getattr(table, "crs", None) is not None and getattr(X, "crs", None) is not None:
        X = X.to_crs(table.crs)
    both = pd.concat([to_pandas(table, names), to_pandas(X, names)], ignore_index=True)
    return with_columns(table, dict(both.iloc[source].items()))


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
        if (library := library_of(y)) != "pandas":
            return cls(library, dtype, shape, name)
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
        if self.kind in ("list", "tuple"):
            return (list if self.kind == "list" else tuple)(values.reshape(self.shape).tolist())
        if self.kind in ("array", "masked"):
            return (np.array if self.kind == "array" else np.ma.array)(values.reshape(self.shape))
        if self.kind == "pandas":
            nullable = self.dtype.startswith(("Float", "Int", "UInt"))
            dtype = str(values.dtype).capitalize() if nullable else None
            series = pd.Series(values, index=self.index.copy(), name=self.name, dtype=dtype)
            return series if len(self.shape) == 1 else series.to_frame(self.name)
        other = nw.new_series(self.name or "", values, backend=import_module(self.kind))
        if len(self.shape) == 2:
            return other.to_frame().to_native()
        return other.to_arrow() if self.kind == "pyarrow" else other.to_native()
