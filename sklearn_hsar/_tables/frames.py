"""Taking, converting and stacking rows in the kind of table that a user's own steps expect."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from .._typing import Array
from .columns import Original, is_instance
from .table import columns_of, is_arrow, is_pandas, names_of


def take_rows(table: Any, rows: Array) -> Any:
    """A copy of those rows."""
    if is_pandas(table):
        return table.iloc[rows].copy()
    if is_arrow(table) or is_instance(table, "pyarrow", "Array", "ChunkedArray"):
        return table.take(rows)
    if sparse.issparse(table):
        return table.tocsr()[rows]
    return (table if hasattr(table, "shape") else _cells(table))[rows]


def _cells(table: Any) -> Array:
    if sparse.issparse(table):
        return table.toarray()
    if (names := names_of(table)) is not None and not is_pandas(table):
        # Each column by itself, or dates would become the numbers that they are stored as.
        cells = np.array([_as_list(column) for column in columns_of(table)], dtype=object).T
        with suppress(TypeError, ValueError):
            return cells.astype(float) if str not in set(map(type, cells.flat)) else cells
        return cells.reshape(-1, len(names))
    cells = np.asarray(table)
    return np.array(table, dtype=object) if cells.dtype.kind in "US" else cells


def _as_list(column: Any) -> list[Any]:
    """With None for a null."""
    if is_pandas(column):
        return column.astype(object).where(column.notna(), None).tolist()
    if isinstance(column, np.ndarray):
        return column.tolist()
    return column.to_pylist() if hasattr(column, "to_pylist") else column.to_list()


def as_pandas(original: Original) -> Any:
    """A Series of the nearest type that pandas has, indexed from 0."""
    import pandas as pd

    column = original.column
    if isinstance(column, np.ndarray):
        series = pd.Series(column).infer_objects()
    elif is_pandas(column):
        series = column
    else:
        try:
            series = column.to_pandas(date_as_object=False)
        except (ImportError, TypeError, ValueError, NotImplementedError):
            # polars converts through pyarrow, which may be absent or lack the type.
            series = pd.Series(_as_list(column))
    return (series if original.rows is None else series.iloc[original.rows]).reset_index(drop=True)


def _converted(column: Any, convert: Any) -> Any:
    """polars and pyarrow hold one type in a column, so cells of several types become text."""
    cells = _as_list(column)
    try:
        return convert(cells)
    except (TypeError, ValueError, OverflowError):
        return convert([cell if cell is None else str(cell) for cell in cells])


def converted_like(model: Any, X: Any, names: list[Any] | None) -> Any:
    """X in the library of ``model``, column by column. ``names`` are those of its columns."""
    if names is None or _library(X) == _library(model):
        return X
    if (own := names_of(X)) is None:
        columns = dict(zip(names, _cells(X).T, strict=True))
    else:
        given = dict(zip(own, columns_of(X), strict=True))
        # pyarrow may hold an index besides.
        order = names if set(names) <= set(own) else own
        columns = {name: given[source] for name, source in zip(names, order, strict=False)}
    if is_pandas(model):
        import pandas as pd

        return pd.DataFrame({name: as_pandas(Original(c)) for name, c in columns.items()})
    if is_arrow(model):
        import pyarrow as pa

        return type(model).from_pydict({n: _converted(c, pa.array) for n, c in columns.items()})
    import polars as pl

    return pl.DataFrame({name: _converted(c, pl.Series) for name, c in columns.items()})


def _library(table: Any) -> str:
    return "pandas" if is_pandas(table) else type(table).__module__.split(".")[0]


def with_rows(table: Any, places: Array, X: Any, names: list[Any] | None) -> Any:
    """The table with the rows of X in those places."""
    n, X = table.shape[0], converted_like(table, X, names)
    source = np.arange(n)
    source[places] = n + np.arange(places.size)
    if is_pandas(table):
        import pandas as pd

        if getattr(table, "crs", None) is not None and getattr(X, "crs", None) is not None:
            X = X.to_crs(table.crs)
        return pd.concat([table, X], ignore_index=True).iloc[source].set_axis(table.index)
    if is_instance(table, "polars", "DataFrame"):
        import polars as pl

        return pl.concat([table.select(names), X.select(names)], how="vertical_relaxed")[source]
    if is_arrow(table):
        import pyarrow as pa

        stacked = pa.table(table)
        for name in names or ():
            own, new = stacked[name], pa.table(X)[name]
            both = _converted(np.array(_as_list(own) + _as_list(new), dtype=object), pa.array)
            with suppress(pa.ArrowException):
                both = both.cast(own.type)
            stacked = stacked.set_column(stacked.column_names.index(name), name, both.take(source))
        return stacked
    cells = np.concatenate([_cells(table), _cells(X)])[source]
    return sparse.csr_array(cells) if sparse.issparse(table) else cells


def with_text(X: Any, columns: dict[Any, Array]) -> Any:
    """A frame with this text in place of the columns of those names."""
    for name, cells in columns.items():
        if is_pandas(X):
            X = X.copy()
            X[name] = np.where(np.equal(cells, None), np.nan, cells)  # type: ignore[call-overload]
        elif is_arrow(X):
            import pyarrow as pa

            X = X.set_column(X.schema.names.index(name), name, pa.array(cells, pa.string()))
        else:
            import polars as pl

            X = X.with_columns(pl.Series(name, cells.tolist(), pl.String))
    return X
