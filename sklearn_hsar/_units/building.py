"""From the arguments of ``fit`` to a layout."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._naming import few
from .._options import has_measurement_error
from .._tables.labels import LabelIndex, are_unique, repeated
from .._tables.table import Table, find_columns
from .._typing import Array
from ..weights._fixed import as_weights, labels_of
from . import by_id, matcher
from .cells import n_distinct
from .dummies import Dummies
from .error_graph import error_graph
from .features import FeatureColumns, Features, group_means
from .graph import Graph
from .groups import groupings_for
from .layout import Layout
from .places import check_one_place_each, places_of, warn_of_far_rows
from .reading import Tables

# From a table, and its columns of coordinates and of ids, the table to take numbers from.
Prepare = Callable[[Table, Array, int | None], Table]


def build_layout(
    tables: Tables,
    y: Array,
    y_index: Array | None,
    model: Any,
    prepare: Prepare | None = None,
    dummies: Sequence[Dummies] = (),
) -> Layout:
    """``model`` has the regressor's arguments.

    Rows are matched as they were read. The features come from the tables after ``prepare``, if
    any, and coordinates may then have gaps.
    """
    table, everyone, places = tables.table, tables.everyone, tables.places
    given = matcher.Given(table.detached(), y, y_index, everyone and everyone.detached())
    given.id_column = tables.id_column
    is_unlinked = model.W is None and model.rho == 0 and prepare is None and model._kind != "sac"
    if tables.builder is None and not is_unlinked:
        given.W, given.labels = as_weights(model.W), labels_of(model.W)
    if prepare is not None:
        table = prepare(table, places, tables.id_column)
        everyone = everyone and prepare(everyone, places, tables.id_column)
    origins, names = _features_of(
        table, places, [tables.id_column, tables.period, *tables.groups], dummies
    )
    coordinates = np.array([k for j in places for k in np.flatnonzero(origins == j)], dtype=int)
    columns = FeatureColumns(np.unique(origins), places, prepare is not None, list(dummies))
    numbers = columns.numbers(table)
    all_numbers = numbers if everyone is None else columns.numbers(everyone, "X_all")

    unit_index = matcher.index_units(given)
    values, varies = group_means(unit_index.table_units, all_numbers, unit_index.n_units)
    if varies is None and everyone is not None:
        values[unit_index.rows] = numbers
    if tables.builder is None:
        W = sparse.csr_array((len(values),) * 2) if is_unlinked else given.W
        graph = Graph(W, None, values[:, coordinates], None)
    else:
        name = "X" if everyone is None else "X_all"
        if varies is not None:
            values[:, coordinates], is_distant = places_of(
                unit_index.table_units, all_numbers[:, coordinates], len(values), tables.builder
            )
            check_one_place_each(unit_index.table, tables.id_column, is_distant, name)
        spots = values[:, coordinates]
        may_merge = has_measurement_error(model) or tables.period is not None
        graph = Graph.built(tables.builder.for_units(spots, may_merge), spots)
        is_astray = graph.map.are_astray(graph.places)[unit_index.table_units]
        warn_of_far_rows(unit_index.table.index, is_astray, name)
        if tables.id_column is None:
            _check_repeated_labels(table.index, numbers[:, coordinates])

    graph.averages_islands = model.islands == "average"
    covariates = np.setdiff1d(np.arange(origins.size), coordinates)
    lagged = _lagged(model.durbin, table, origins, covariates)
    if is_unlinked and lagged.size:
        raise ValueError("durbin adds the neighbours' covariates, and W is missing. Pass W.")
    offsets = None if varies is None else numbers - values[unit_index.rows]
    features = Features(columns, values, names, coordinates, covariates, lagged, offsets, varies)
    groups = groupings_for(tables, unit_index)
    layout = Layout(
        tables.schema, unit_index, features, graph, groups, tables.library, tables.period
    )
    if (W_error := getattr(model, "W_error", None)) is not None:
        layout.error_graph = error_graph(W_error, model.W, graph, tables)
    return layout


def _features_of(
    table: Table, places: Array, left_out: list[int | None], dummies: Sequence[Dummies]
) -> tuple[Array, list[str]]:
    """The column that each feature comes from, and the feature's name."""
    coded, origins, names = {some.column: some for some in dummies}, [], []
    for j, column in enumerate(table.columns):
        own = [f"x{j}" if table.names is None else str(table.names[j])]
        if j in left_out or column.kind in ("ignored", "geometry"):
            own *= 2 * (j in places)
        elif j in coded:
            own = coded[j].names(own[0])
        origins += [j] * len(own)
        names += own
    return np.array(origins, dtype=int), names


def _lagged(durbin: Any, table: Table, origins: Array, covariates: Array) -> Array:
    if isinstance(durbin, bool | np.bool_):
        return covariates if durbin else covariates[:0]
    columns = find_columns(durbin, table.names, table.shape[1], "durbin")
    if not np.isin(columns, origins[covariates]).all():
        raise ValueError("durbin names a column that is not a covariate. Remove it.")
    return np.array([k for j in columns for k in np.flatnonzero(origins == j)], dtype=int)


def _check_repeated_labels(index: Array | None, spots: Array) -> None:
    if index is None or are_unique(index):
        return
    codes = LabelIndex(by_id.in_order_of_appearance(index)).find(index)
    if n_distinct(np.c_[codes, spots]) < index.size:
        raise ValueError(
            f"X has repeated labels at the same spot: {few(repeated(index))}. If they are repeat "
            "sales, put the labels in a column and name it as unit_id. If each row is a unit of "
            "its own, use reset_index."
        )
