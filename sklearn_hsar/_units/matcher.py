"""The one matcher: which unit each row given to fit is, and which any later row is."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._naming import few
from .._tables.labels import LabelIndex, are_positions, are_unique, check_unique, is_default
from .._tables.table import Table
from .._typing import Array, Sparse
from . import alignment, built, by_id, fixed, unlinked
from .unit_index import UnitIndex


@dataclass
class Given:
    """What a fit is given that bears on the match."""

    table: Table
    y: Array
    y_index: Array | None
    everyone: Table | None = None  # X_all
    W: Sparse | None = None  # None where the table of all units makes the graph.
    labels: Array | None = None  # W's own
    id_column: int | None = None


def index_units(given: Given) -> UnitIndex:
    unit_index = _index_units(given)
    # A transformer drops the index of X, but y keeps its own.
    unit_index.row_labels = given.y_index if given.table.index is None else given.table.index
    return unit_index


def _index_units(given: Given) -> UnitIndex:
    if given.id_column is not None:
        return _index_by_id(given, given.id_column)
    table, m = given.table, len(given.table)
    if given.W is None and given.everyone is None:
        alignment.check_not_resampled(table, given.y)
        return UnitIndex(m, table, np.arange(m), np.arange(m), table.index)
    n = len(given.everyone or table) if given.W is None else given.W.shape[0]
    if m > n:
        raise fixed.too_many_rows(m, n)
    if given.everyone is None:
        unit_index, y, y_index, name = _index_rows(given, n), given.y, given.y_index, "X"
    else:
        unit_index, y_index, name = _index_among(given, given.everyone, n), None, "X_all"
        y = np.full(n, np.nan)
        y[unit_index.row_of[unit_index.rows]] = given.y
    if given.W is not None:
        alignment.check_not_resampled(unit_index.table, y)
        alignment.check_alignment(unit_index, given.W, y, y_index, name)
    return unit_index


def locate(
    unit_index: UnitIndex, table: Table, coordinates: Array | None = None, is_unlinked: bool = False
) -> Array:
    """The unit of each row. With a builder's ``coordinates`` or no W, -1 - k is new unit k."""
    allow_new = coordinates is not None or is_unlinked
    if unit_index.id_column is not None and unit_index.label_index is not None:
        ids = by_id.read_ids(table, unit_index.id_column, "X")
        units = by_id.find_ids(unit_index.label_index, ids, "X", allow_new=allow_new)
        if (new := ids[units < 0]).size:
            units[units < 0] = -1 - by_id.number_units(new, "X")[1]
        return units
    if not allow_new:
        return fixed.locate(unit_index, table)
    if coordinates is None:
        units = np.array(unlinked.locate(unit_index, table))
    else:
        units = np.array(built.locate(unit_index, table, coordinates))
    units[units < 0] = -1 - np.arange(np.count_nonzero(units < 0))
    return units


def _index_by_id(given: Given, j: int) -> UnitIndex:
    table, name = (given.table, "X") if given.everyone is None else (given.everyone, "X_all")
    ids = by_id.read_ids(table, j, name)
    if given.W is None:
        labels, table_units = by_id.number_units(ids, name)
    else:
        labels = np.arange(given.W.shape[0]) if given.labels is None else given.labels
        table_units = by_id.find_ids(LabelIndex(labels), ids, name, allow_new=False)
    unit_index = UnitIndex(
        labels.size, table, table_units, table_units, labels, given.labels is not None, j
    )
    if given.everyone is not None:
        _check_covers(int((unit_index.row_of >= 0).sum()), labels.size)
        unit_index.rows = locate(unit_index, given.table)
        cells = unit_index.cells(given.table, unit_index.rows)
        agrees: Any = unit_index.same(cells, unit_index.rows).all(axis=1)
        agrees[~agrees] = unit_index.find(cells[~agrees])[1] > 0
        _check_agrees(agrees)
    return unit_index


def _index_rows(given: Given, n: int) -> UnitIndex:
    """Without X_all."""
    table, labels, m = given.table, given.labels, len(given.table)
    by_y = _units_by_y(given, labels)
    by_X = labels is not None and table.index is not None
    if by_y is not None and (not is_default(given.y_index) or (m == n and not by_X)):
        rows = by_y
    elif labels is not None and table.index is not None:
        rows = LabelIndex(labels).match(table.index, "X")
    elif m == n:
        fixed.check_positions_are_clear(labels, "X")
        rows = np.arange(n)
    else:
        raise ValueError(
            f"X has {m:,} rows but W has {n:,} units, and nothing says which units the rows are. "
            "Use unit_id, pass the covariates of all units as X_all, or fit on all rows with NaN "
            "in y where missing. If X has all the units, W is of the wrong size."
        )
    if rows is by_y and m == n and is_default(labels) and not is_default(by_y):
        # W is numbered by position, so the rows are too. check_alignment tries y's labels.
        rows = np.arange(n)
    if labels is None and table.index is not None:
        check_unique(table.index, "X")
    if rows is by_y and not are_positions(labels):
        table = replace(table, index=given.y_index)
    own = table.index if labels is None else labels
    return UnitIndex(n, table, rows, rows, own, labels is not None, None, given.table.index is None)


def _units_by_y(given: Given, labels: Array | None) -> Array | None:
    """A transformer drops the index of X, but y keeps its own."""
    index = given.y_index
    if labels is None or index is None or not are_unique(index):
        return None
    if given.table.index is not None and not is_default(given.table.index):
        return None
    units = LabelIndex(labels).find(index)
    return units if units.min() >= 0 else None


def _index_among(given: Given, everyone: Table, n: int) -> UnitIndex:
    _check_covers(len(everyone), n)
    table, labels, table_units = given.table, given.labels, np.arange(n)
    if everyone.index is None:
        fixed.check_positions_are_clear(labels, "X_all")
    elif labels is None:
        check_unique(labels := everyone.index, "X_all")
    else:
        table_units = LabelIndex(labels).match(everyone.index, "X_all")
    if labels is None and len(table) == n:
        labels = table.index
    unit_index = UnitIndex(n, everyone, table_units, table_units, labels, given.labels is not None)
    unit_index.fitted_on_array = table.index is None
    cells, by_y = unit_index.coder.cells(table), _units_by_y(given, labels)
    if by_y is not None and unit_index.same(cells, by_y).all():
        unit_index.rows = by_y
    elif table.index is not None and labels is not None:
        unit_index.rows = LabelIndex(labels).match(table.index, "X")
    elif len(table) < n:
        unit_index.rows = fixed.by_value(unit_index, cells, "X_all")
        if (twice := np.flatnonzero(np.bincount(unit_index.rows) > 1)).size:
            raise ValueError(
                f"X has repeated rows, for the units at positions {few(twice)}. For repeat sales, "
                "use unit_id. Don't resample with replacement."
            )
    elif not unit_index.same(cells, table_units).all():
        fixed.check_positions_are_clear(given.labels, "X")
        unit_index.rows = np.arange(n)
    _check_agrees(unit_index.same(cells, unit_index.rows).all(axis=1))
    return unit_index


def _check_covers(count: int, n: int) -> None:
    if count != n:
        raise ValueError(
            f"X_all has {count:,} rows but W has {n:,} units. Give a row for each unit."
        )


def _check_agrees(agrees: Any) -> None:
    if (bad := np.flatnonzero(~agrees)).size:
        raise ValueError(
            f"Rows {few(bad)} of X disagree with the same units in X_all. If a transformer came "
            "between, drop X_all from the model and use Transductive(pipeline, X_all). If X was "
            "reordered or its index reset, pass it with its original index, or use unit_id."
        )
