"""The door: any table becomes a ``Table`` here, with its columns, their names and its labels."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from .._linalg.memory import require_memory
from .._naming import few
from .._options import MOST_COLUMNS
from .._typing import Array
from .columns import Column, is_instance, read_column


@dataclass
class Table:
    columns: list[Column]
    names: list[Any] | None
    index: Array | None

    def __len__(self) -> int:
        return len(self.columns[0].values)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.columns)

    def name(self, j: int) -> Any:
        return j if self.names is None else self.names[j]

    def select(self, positions: Sequence[int] | Array) -> "Table":
        names = None if self.names is None else [self.names[j] for j in positions]
        return Table([self.columns[j] for j in positions], names, self.index)

    def take(self, rows: Array) -> "Table":
        columns = [column.take(rows) for column in self.columns]
        return Table(columns, self.names, None if self.index is None else self.index[rows])

    def detached(self) -> "Table":
        """With the values alone, and no reference to the user's own table."""
        return replace(self, columns=[Column(c.kind, c.values) for c in self.columns])


def is_pandas(value: Any) -> bool:
    return isinstance(value, pd.DataFrame | pd.Series)


def as_narwhals(value: Any) -> Any:
    """A frame or Series of another library than pandas, such as polars or pyarrow. Else None."""
    if is_pandas(value) or isinstance(value, np.ndarray):
        return None
    if is_instance(value, "pyarrow", "RecordBatch"):
        value = sys.modules["pyarrow"].table(value)
    elif is_instance(value, "pyarrow", "Array"):
        value = sys.modules["pyarrow"].chunked_array([value])
    found = nw.from_native(value, pass_through=True, allow_series=True)
    if isinstance(found, nw.LazyFrame):
        raise TypeError("X is a lazy frame. Pass X.collect(), or another table that is in memory.")
    return found if isinstance(found, nw.DataFrame | nw.Series) else None


def index_of(table: Any) -> Array | None:
    """The row labels of a pandas object. Everything else has none."""
    return np.array(table.index.to_flat_index()) if is_pandas(table) else None


def names_of(table: Any) -> list[Any] | None:
    frame = table if is_pandas(table) else as_narwhals(table)
    return list(frame.columns) if hasattr(frame, "columns") else None


def n_rows_of(X: Any) -> int:
    if hasattr(X, "shape"):
        return int(X.shape[0])
    return len(X if hasattr(X, "__len__") else np.asarray(X))


def columns_of(X: Any, name: str = "X") -> tuple[list[Any], list[Any] | None]:
    """Arrays, or Series of pandas or narwhals, and their names."""
    if len(shape := list(getattr(X, "shape", ()))) == 2 and shape[1] > MOST_COLUMNS:
        raise ValueError(
            f"{name} has {shape[1]:,} columns, and the limit is {MOST_COLUMNS:,}. Select some, or "
            "if its rows and columns are swapped, transpose it."
        )
    if isinstance(X, pd.DataFrame):
        return [series for _, series in X.items()], list(X.columns)
    if isinstance(frame := as_narwhals(X), nw.DataFrame):
        return list(frame.iter_columns()), list(frame.columns)
    return list(as_matrix(X, name).T), None


def read_table(X: Any, name: str = "X", keep: Sequence[Any] = ()) -> Table:
    """A copy of X. Columns that are a stored index become labels, but for those to ``keep``."""
    cells, names = columns_of(X, name)
    table = Table(columns := list(map(read_column, cells)), names, index_of(X))
    if is_instance(X, "geopandas", "GeoDataFrame") and hasattr(X, "geometry"):
        for j, column in enumerate(columns):
            column.is_active = column.kind == "geometry" and table.name(j) == X.geometry.name
    if stored := [j for j in _stored_index(X, names or []) if table.name(j) not in keep]:
        levels = [_as_labels(columns[j]) for j in stored]
        labels = levels[0] if len(stored) == 1 else np.fromiter(zip(*levels, strict=True), object)
        table = replace(table, index=labels if table.index is None else table.index)
        table = table.select([j for j in range(len(columns)) if j not in stored])
    if not (table.columns and len(table)):
        raise ValueError(f"{name} is empty, with shape {X.shape}. Give it rows and columns.")
    return table


def _as_labels(column: Column) -> Array:
    """Dates as pandas has them, so that they match those of the same frame."""
    return np.array(column.given().array) if column.kind == "date" else column.values


def is_unnamed_index(name: Any) -> bool:
    return str(name).startswith("__index_level_")


def _stored_index(X: Any, names: list[Any]) -> list[int]:
    """The columns that were the index of a pandas frame. polars keeps only their made-up names."""
    is_arrow = is_instance(X, "pyarrow", "Table", "RecordBatch")
    marked = (X.schema.pandas_metadata or {}).get("index_columns", []) if is_arrow else []
    return [j for j, n in enumerate(names) if n in marked or is_unnamed_index(n)]


def as_matrix(X: Any, name: str) -> Array:
    if sparse.issparse(X):
        require_memory(
            64.0 * X.shape[0] * X.shape[-1],
            f"The sparse {name} of shape {X.shape}, which is used as a dense array,",
            "Use fewer columns",
        )
        X = X.toarray()
    if np.ma.isMaskedArray(X):
        X = np.where(np.ma.getmaskarray(X), np.nan, X.data)
    matrix = np.asarray(X)
    if matrix.dtype.kind in "US" and isinstance(X, list | tuple):
        matrix = np.array(X, dtype=object)
    if matrix.ndim == 1:
        raise ValueError(
            f"{name} must be a table with a row for each unit, but it has one dimension. Reshape "
            f"your data: {name}.reshape(-1, 1) for one column, or frame[[column]]."
        )
    if matrix.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} must hold real numbers.")
    if matrix.ndim == 2 and matrix.size:
        return matrix
    # For the wording of its errors.
    return check_array(matrix, dtype=None, ensure_all_finite=False, input_name=name)


def with_columns_of(table: Table, everyone: Table) -> Table:
    """X_all, with its columns in the order of X's."""
    own, theirs = everyone.names, table.names
    if own and theirs and own != theirs and len(own) == len(theirs) and set(own) == set(theirs):
        return everyone.select([own.index(name) for name in theirs])
    if everyone.shape[1] != table.shape[1] or (own and theirs and own != theirs):
        raise columns_disagree(table, everyone)
    return everyone


def columns_disagree(table: Table, everyone: Table) -> ValueError:
    if table.names and everyone.names:
        odd = sorted(set(table.names) ^ set(everyone.names), key=str)
        detail = f"only one has {few(odd)}" if odd else "their order differs"
    else:
        detail = f"{everyone.shape[1]} against {table.shape[1]}"
    return ValueError(
        f"X_all and X disagree in their columns: {detail}. Give both the same. If a transformer "
        "came between, drop X_all from the model and use Transductive(pipeline, X_all)."
    )


def find_columns(wanted: Any, names: Sequence[Any] | None, n: int, argument: str) -> Array:
    """The positions of columns that are given by name or by position."""
    if isinstance(wanted, str) or not np.iterable(wanted):
        raise ValueError(f"{argument} must be a list of columns of X, not {wanted!r}.")
    positions = []
    for column in wanted:
        if isinstance(column, Integral) and not isinstance(column, bool) and -n <= int(column) < n:
            positions.append(int(column) % n)
        elif isinstance(column, str) and names is None:
            raise ValueError(
                f"{argument} names column {column!r}, but X has no column names. Pass a frame, and "
                'in a pipeline keep its names with pipeline.set_output(transform="pandas").'
            )
        elif len(found := columns_named(column, names or [])) == 1:
            positions += found
        elif found and names:
            several = few([names[j] for j in found])
            raise ValueError(f"{argument} names {column!r}, which could be {several}. Name one.")
        else:
            have = f"n_features={n}" if names is None else f"its columns are {few(names, 8)}"
            raise ValueError(f"{argument} names column {column!r}, which is not in X: {have}.")
    if len(set(positions)) < len(positions):
        raise ValueError(f"{argument} names a column twice: {few(list(wanted))}. Name each once.")
    return np.array(positions, dtype=int)


def columns_named(name: Any, names: Sequence[Any]) -> list[int]:
    """Those of that name, or else those that have it behind a transformer's prefix."""
    exact = [j for j, own in enumerate(names) if isinstance(name, str) and own == name]
    return exact or [j for j, own in enumerate(names) if str(own).endswith(f"__{name}")]
