"""A table's cells as the estimators read them, for users' own steps."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .._naming import few
from .._typing import Frame
from .categories import CategoryField
from .days import as_dates
from .frames import to_pandas, with_columns
from .schema import Roles, declared_types, settle
from .table import names_of, read_table


def read_columns(X: Any, column_types: Mapping[Any, str] | None = None) -> Frame:
    """Return X with its cells read as the stack reads them: as numbers, dates and categories.

    Parameters
    ----------
    X : array-like of shape (n, n_features)
        A raw table. It is not changed.
    column_types : dict, optional
        From a column to ``"number"``, ``"category"`` or ``"date"``. With ``"ignore"`` or ``"id"``
        it is left as it is, like any geometry.

    Returns
    -------
    DataFrame
        With the library and the index of X. An array gives a pandas frame. Dates have no zone.

    Raises
    ------
    ValueError
        If a column has two readings, or cells that cannot be read. It names them, and the fix.

    See Also
    --------
    StackedTrendRegressor : Reads its table in this way.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_hsar import read_columns
    >>> raw = pd.DataFrame({"price": ["$301,300", "n/a"], "sold": ["Oct 23 2019", ""]})
    >>> print(read_columns(raw))
          price       sold
    0  301300.0 2019-10-23
    1       NaN        NaT
    """
    X = to_pandas(X) if names_of(X) is None else X
    given = read_table(X, keep=list(column_types) if isinstance(column_types, Mapping) else ())
    if (names := pd.Index(given.names)).has_duplicates:
        raise ValueError(f"X has several columns named {few(names[names.duplicated()])}. Keep one.")
    types = {
        j: "ignore" if t == "id" else t for j, t in declared_types(column_types, given).items()
    }
    schema, table = settle(given, Roles(None, [], types), "stack")
    columns = {}
    for name, field, raw, read in zip(
        names, schema.fields, given.columns, table.columns, strict=True
    ):
        if isinstance(field, CategoryField):
            is_ordered = getattr(raw.given().dtype, "ordered", False)
            columns[name] = pd.Series(pd.Categorical(read.values, field.levels, is_ordered))
        elif field.kind == "date":
            columns[name] = pd.Series(as_dates(read.values, read.is_duration))
        elif field.kind == "number" and (raw.kind != "number" or raw.given().dtype == object):
            columns[name] = pd.Series(read.values)
    return with_columns(X, columns)
