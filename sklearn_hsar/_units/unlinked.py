"""Without W, a row is a fitted unit by its label or its values, or else is a new one."""

import numpy as np

from .._naming import few, row_names
from .._tables.labels import is_default
from .._tables.table import Table
from .._typing import Array
from . import fixed
from .cells import n_distinct
from .unit_index import UnitIndex

_FIX = (
    "Use unit_id, or frames that keep one index of areas throughout. In a Pipeline, keep it with "
    'set_output(transform="pandas").'
)
# More new rows than this, mostly equal to single fitted rows, are hardly new units.
_MANY = 3


def locate(unit_index: UnitIndex, table: Table) -> Array:
    """The unit of each row, or -1."""
    cells = unit_index.coder.cells(table)
    if table.index is None or unit_index.label_index is None:
        units = _by_value(unit_index, cells, table.index)
    else:
        named = np.maximum(unit_index.label_index.find_respelled(table.index), -1)
        units = _by_label(unit_index, table, cells, named)
    if _look_fitted(unit_index, cells, units < 0):
        what = "look like fitted units, but lack their labels or differ in some value"
        _refuse(table.index, units < 0, what)
    return units


def _by_label(unit_index: UnitIndex, table: Table, cells: Array, units: Array) -> Array:
    changed = (units >= 0) & ~unit_index.same(cells, units).all(axis=1)
    if units.min() >= 0:
        units = fixed.locate(unit_index, table)
    elif is_default(table.index) and changed.any():
        raise ValueError(
            f"X is indexed 0..{len(table) - 1}, but rows {few(np.flatnonzero(changed))} do not "
            "have those units' covariates. Give new units labels of their own, or use unit_id."
        )
    # Labels that count from 0 may be the work of reset_index, and then name no unit.
    if is_default(unit_index.labels) and (len(table) != unit_index.n_units or units.min() < 0):
        what = "have other covariates than the fitted rows at those positions, so may be others"
        _refuse(table.index, changed, what)
    return units


def _by_value(unit_index: UnitIndex, cells: Array, index: Array | None) -> Array:
    for order in (unit_index.rows, unit_index.table_units):
        if order.size == len(cells) and unit_index.same(cells, order).all():
            return order
    units, count = unit_index.find(cells)
    if (count > 1).any():
        raise ValueError(
            f"Rows {row_names(index, np.flatnonzero(count > 1))} of X match several fitted units, "
            f"which have the same covariates. {_FIX}"
        )
    if n_distinct(unit_index.values.own) < len(unit_index.table):
        _refuse(index, count == 1, "equal fitted units, but that may be chance")
    return np.where(count == 1, units, -1)


def _look_fitted(unit_index: UnitIndex, cells: Array, is_new: Array) -> bool:
    if not is_new.any():
        return False
    rows = unit_index.rows
    if len(cells) == rows.size and fixed.n_columns_alike(unit_index, cells, rows) >= cells.shape[1]:
        return True
    return bool(is_new.sum() > _MANY and np.mean(unit_index.find(cells[is_new])[1] == 1) > 0.5)


def _refuse(index: Array | None, rows: Array, what: str) -> None:
    if rows.any():
        raise ValueError(f"Rows {row_names(index, np.flatnonzero(rows))} of X {what}. {_FIX}")
