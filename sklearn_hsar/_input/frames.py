"""Taking and stacking rows in the user's own kind of table, which their transformers expect."""

from typing import Any

import numpy as np
from scipy import sparse

from .._typing import Array
from .columns import is_instance
from .tables import is_pandas, names_of


def _is_arrow(table: Any) -> bool:
    return is_instance(table, "pyarrow", "Table", "RecordBatch", "Array", "ChunkedArray")


def take_rows(table: Any, rows: Array) -> Any:
    """A copy of those rows."""
    if is_pandas(table):
        return table.iloc[rows].copy()
    if _is_arrow(table):
        return table.take(rows)
    if sparse.issparse(table):
        return table.tocsr()[rows]
    return (table if hasattr(table, "shape") else _cells(table))[rows]


def _cells(table: Any) -> Array:
    if sparse.issparse(table):
        return table.toarray()
    cells = np.asarray(table)
    return np.array(table, dtype=object) if cells.dtype.kind in "US" else cells


def converted_like(model: Any, X: Any) -> Any:
    """X in the library of ``model`` and with its column names."""
    names = names_of(model)
    if names is None or type(X).__module__.split(".")[0] == type(model).__module__.split(".")[0]:
        return X
    if is_pandas(model):
        import pandas as pd

        return X if is_pandas(X) else pd.DataFrame(_cells(X), columns=names).infer_objects()
    columns = dict(zip(names, _cells(X).T.tolist(), strict=True))
    return type(model).from_pydict(columns) if _is_arrow(model) else type(model)(columns)


def with_rows(table: Any, places: Array, X: Any) -> Any:
    """The table with the rows of X in those places."""
    n, X = table.shape[0], converted_like(table, X)
    source = np.arange(n)
    source[places] = n + np.arange(places.size)
    if is_pandas(table):
        import pandas as pd

        return pd.concat([table, X], ignore_index=True).iloc[source].set_axis(table.index)
    if is_instance(table, "polars", "DataFrame"):
        import polars as pl

        return pl.concat([table, X], how="vertical_relaxed")[source]
    if _is_arrow(table):
        import pyarrow as pa

        both = [pa.table(table), pa.table(X)]
        return pa.concat_tables(both, promote_options="permissive").take(source)
    cells = np.concatenate([_cells(table), _cells(X)])[source]
    return sparse.csr_array(cells) if sparse.issparse(table) else cells
