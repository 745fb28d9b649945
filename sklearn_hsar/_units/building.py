"""From the arguments of ``fit`` to a layout."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._input.graph import as_weights, labels_of
from .._input.labels import LabelIndex, are_unique, repeated
from .._input.tables import Table, find_columns, read_table, with_columns_of
from .._naming import few
from .._typing import Array
from .._warn import warn
from ..exceptions import UnitMatchWarning
from ..weights._builder import WeightsBuilder
from . import by_id, matcher
from .cells import n_distinct
from .features import FeatureColumns, Features, group_means
from .graph import Graph
from .layout import Layout

# From a table, and its columns of coordinates and of ids, the table to take numbers from.
Prepare = Callable[[Table, Array, int | None], Table]


def build_layout(
    table: Table, y: Array, y_index: Array | None, model: Any, prepare: Prepare | None = None
) -> Layout:
    """``model`` has the arguments W, X_all, unit_id and durbin.

    Rows are matched as given. The features come from the tables after ``prepare``, if any, and
    coordinates may then have gaps.
    """
    everyone, id_column = None, by_id.id_column(model.unit_id, table)
    if model.X_all is not None:
        everyone = with_columns_of(table, read_table(model.X_all, "X_all"))
    given = matcher.Given(table, y, y_index, everyone, id_column=id_column)
    builder, places = None, np.array([], dtype=int)
    if isinstance(model.W, WeightsBuilder):
        builder, places = model.W.bind(table)
    else:
        given.W, given.labels = as_weights(model.W), labels_of(model.W)
    if id_column in places.tolist():
        raise ValueError("unit_id names a coordinate. Name a column of ids.")
    if prepare is not None:
        table = prepare(table, places, id_column)
        everyone = everyone and prepare(everyone, places, id_column)
    origins = _origins(table, places, id_column)
    columns = FeatureColumns(np.unique(origins), places, allows_unplaced=prepare is not None)
    numbers = columns.numbers(table)
    all_numbers = numbers if everyone is None else columns.numbers(everyone, "X_all")
    unit_index = matcher.index_units(given)
    values, varies = group_means(unit_index.table_units, all_numbers, unit_index.n_units)
    offsets = None if varies is None else numbers - values[unit_index.rows]
    if varies is None and everyone is not None:
        values[unit_index.rows] = numbers

    coordinates = np.array([k for j in places for k in np.flatnonzero(origins == j)], dtype=int)
    covariates = np.setdiff1d(np.arange(origins.size), coordinates)
    lagged = _lagged(model.durbin, table, origins, covariates)
    names = [f"x{j}" if table.names is None else str(table.names[j]) for j in origins]
    features = Features(columns, values, names, coordinates, covariates, lagged, offsets, varies)
    if builder is None:
        return Layout(unit_index, features, Graph(given.W, None, values[:, coordinates]))
    graph = Graph.built(builder, values[:, coordinates])
    if id_column is None:
        _warn_of_repeated_labels(table.index, numbers[:, coordinates])
    return Layout(unit_index, features, graph)


def _origins(table: Table, places: Array, id_column: int | None) -> Array:
    """The column that each feature comes from."""
    shapes = np.array([column.kind == "geometry" for column in table.columns])
    widths = np.where(shapes, 0, 1)
    widths[[column.kind == "left out" for column in table.columns]] = 0
    widths[places] += 2 * shapes[places]
    if id_column is not None:
        widths[id_column] = 0
    return np.repeat(np.arange(widths.size), widths)


def _lagged(durbin: Any, table: Table, origins: Array, covariates: Array) -> Array:
    if isinstance(durbin, bool | np.bool_):
        return covariates if durbin else covariates[:0]
    columns = find_columns(durbin, table.names, table.shape[1], "durbin")
    if not np.isin(columns, origins[covariates]).all():
        raise ValueError("durbin names a column that is not a numeric covariate. Remove it.")
    return np.searchsorted(origins, columns)


def _warn_of_repeated_labels(index: Array | None, spots: Array) -> None:
    if index is None or are_unique(index):
        return
    codes = LabelIndex(by_id.in_order_of_appearance(index)).find(index)
    if n_distinct(np.c_[codes, spots]) < index.size:
        warn(
            f"X has repeated labels at the same spot: {few(repeated(index))}. Each row is fitted "
            "as a unit of its own. If they are repeat sales, put the labels in a column and name "
            "it as unit_id.",
            UnitMatchWarning,
        )
