"""X and X_all as ``fit`` reads them: against one schema, settled on the table of all units."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._tables.frames import library_of
from .._tables.schema import Reader, Roles, Schema, declared_types, settle
from .._tables.table import Table, find_columns, read_table, with_columns_of
from .._typing import Array
from ..weights._builder import WeightsBuilder
from . import by_id


@dataclass
class Tables:
    schema: Schema
    table: Table  # X
    everyone: Table | None  # X_all
    id_column: int | None
    builder: WeightsBuilder | None
    places: Array  # The columns that hold the builder's coordinates.
    sale_date: int | None  # The column that the user named for it.
    groups: dict[int, Any]  # The columns in group_effects, each as the user named it.
    period: int | None
    library: str  # That of the tables which go with X.


def read_for_fit(
    X: Any, model: Any, reader: Reader, column_types: Any = None, sale_date: Any = None
) -> Tables:
    """``model`` has the regressor's arguments. These ``column_types`` are added to its own.

    The column ``sale_date`` is read as dates, even if it holds numbers.
    """
    keep = _asked_for(model.unit_id, model.W, model.column_types, column_types)
    grouped = [] if model.group_effects is None else model.group_effects
    keep += [
        name
        for name in (sale_date, model.period, *np.ravel(grouped).tolist())
        if isinstance(name, str)
    ]
    table, everyone = read_table(X, keep=keep), None
    if model.X_all is not None:
        everyone = with_columns_of(table, read_table(model.X_all, "X_all", keep))
        everyone = replace(everyone, names=table.names)
    id_column, builder, places = by_id.id_column(model.unit_id, table), None, np.array([], int)
    if isinstance(model.W, WeightsBuilder):
        builder, places = model.W.bind(everyone or table)
    if id_column in places.tolist():
        raise ValueError("unit_id names a coordinate. Name a column of ids.")
    types = declared_types(model.column_types, table) | declared_types(column_types, table)
    date_column = None
    if sale_date is not None:
        date_column = int(find_columns([sale_date], table.names, table.shape[1], "sale_date")[0])
    found = find_columns(grouped, table.names, table.shape[1], "group_effects").tolist()
    for j in set(found) - {id_column}:
        if (
            j in places
            or types.get(j, "category") != "category"
            or table.columns[j].kind == "geometry"
        ):
            raise ValueError(
                f"group_effects names column {table.name(j)!r}, which is a place or has another "
                "type in column_types. Name a column of levels."
            )
    period = None if model.period is None else _period_column(model, table)
    if period is not None:
        if period in (id_column, *places, *found):
            raise ValueError(
                "period names a column that has another use. Give that use a copy of the column."
            )
        types[period] = "number"
    groups = dict(zip(found, grouped, strict=True))
    roles = Roles(id_column, places, types, date_column, found)
    if everyone is None:
        schema, table = settle(table, roles, reader)
    else:
        schema, everyone = settle(everyone, roles, reader, "X_all")
        table = schema.convert(table)
    return Tables(
        schema,
        table,
        everyone,
        id_column,
        builder,
        places,
        date_column,
        groups,
        period,
        library_of(X),
    )


def _period_column(model: Any, table: Table) -> int:
    if np.ndim(model.period):
        raise ValueError("period must be the name or position of one column of X.")
    if model.X_all is not None:
        raise ValueError("A panel takes no X_all. Give fit all rows, with NaN where y is missing.")
    j = int(find_columns([model.period], table.names, table.shape[1], "period")[0])
    if table.columns[j].kind == "date":
        raise ValueError(
            f"The period column {table.name(j)!r} holds dates. Count the periods in whole numbers, "
            "as .dt.year does, or 12 * .dt.year + .dt.month."
        )
    return j


def _asked_for(unit_id: Any, W: Any, *column_types: Any) -> list[Any]:
    """The columns that these arguments ask for, even if a table stores them as its index."""
    coords = W.coords if isinstance(W, WeightsBuilder) and np.iterable(W.coords) else []
    names = [unit_id, *coords]
    for types in column_types:
        names += list(types) if isinstance(types, Mapping) else []
    return [name for name in names if isinstance(name, str)]
