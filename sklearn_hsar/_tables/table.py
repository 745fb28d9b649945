"""A table as it was given: its columns, their names and its row labels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from .._linalg.memory import require_memory
from .._naming import few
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


def is_arrow(value: Any) -> bool:
    return is_instance(value, "pyarrow", "Table", "RecordBatch")


def is_pandas(value: Any) -> bool:
    return is_instance(value, "pandas", "DataFrame", "Series")


def index_of(table: Any) -> Array | None:
    """The row labels of a pandas object. Everything else has none."""
    return np.array(table.index.to_flat_index()) if is_pandas(table) else None


def names_of(table: Any) -> list[Any] | None:
    if is_arrow(table):
        return list(table.schema.names)
    return list(table.columns) if hasattr(table, "columns") else None


def n_rows_of(X: Any) -> int:
    return int(X.shape[0]) if hasattr(X, "shape") else len(X)


def columns_of(frame: Any) -> list[Any]:
    """Each as its library holds it."""
    if is_pandas(frame):
        return [series for _, series in frame.items()]
    return list(frame.columns if is_arrow(frame) else frame.get_columns())


def read_table(X: Any, name: str = "X", keep: Sequence[Any] = ()) -> Table:
    """A copy of X. Columns that are a stored index become labels, but for those to ``keep``."""
    if is_instance(X, "polars", "LazyFrame"):
        raise TypeError(f"{name} is a LazyFrame. Pass {name}.collect().")
    if is_arrow(X) or any(is_instance(X, library, "DataFrame") for library in ("pandas", "polars")):
        columns = list(map(read_column, columns_of(X)))
    else:
        columns = list(map(read_column, _as_matrix(X, name).T))
    table = Table(columns, names_of(X), index_of(X))
    if is_instance(X, "geopandas", "GeoDataFrame"):
        for j, column in enumerate(columns):
            column.is_active = table.name(j) == X.active_geometry_name
    if stored := [j for j in _stored_index(X, table.names or []) if table.name(j) not in keep]:
        levels = [_as_labels(columns[j]) for j in stored]
        labels = levels[0] if len(stored) == 1 else np.fromiter(zip(*levels, strict=True), object)
        table = replace(table, index=labels if table.index is None else table.index)
        table = table.select([j for j in range(len(columns)) if j not in stored])
    if not (table.columns and len(table)):
        raise ValueError(f"{name} is empty, with shape {X.shape}. Give it rows and columns.")
    return table


def _as_labels(column: Column) -> Array:
    """Dates as pandas has them, so that they match those of the same frame."""
    if column.kind == "date" and column.original and find_spec("pandas"):
        return np.array(column.original.column.to_pandas().array)
    return column.values


def is_unnamed_index(name: Any) -> bool:
    return str(name).startswith("__index_level_")


def _stored_index(X: Any, names: list[Any]) -> list[int]:
    """The columns that were the index of a pandas frame. polars keeps only their made-up names."""
    marked = (X.schema.pandas_metadata or {}).get("index_columns", []) if is_arrow(X) else []
    return [j for j, n in enumerate(names) if n in marked or is_unnamed_index(n)]


def _as_matrix(X: Any, name: str) -> Array:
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
            have = f"n_features={n}" if names is None else f"its columns are {few(names, 8)}"
            raise ValueError(f"{argument} names column {column!r}, which is not in X: {have}.")
        else:
            raise ValueError(
                f"{argument} names column {column!r}, but X has no column names. Give positions, "
                'or keep the names with pipeline.set_output(transform="pandas").'
            )
    if len(set(positions)) < len(positions):
        raise ValueError(f"{argument} names a column twice: {few(list(wanted))}. Name each once.")
    return np.array(positions, dtype=int)
