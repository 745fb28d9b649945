"""Without W, a row is a fitted unit by its label or its values, or else is a new one."""

import numpy as np

from .._input.labels import is_default
from .._input.tables import Table
from .._naming import few, row_names
from .._typing import Array
from . import fixed
from .unit_index import UnitIndex


def locate(unit_index: UnitIndex, table: Table) -> Array:
    """The unit of each row, or -1."""
    cells = unit_index.coder.cells(table)
    if table.index is None or unit_index.label_index is None:
        return _by_value(unit_index, cells)
    units = np.maximum(unit_index.label_index.find_respelled(table.index), -1)
    if units.min() >= 0:
        return fixed.locate(unit_index, table)
    changed = (units >= 0) & ~unit_index.same(cells, units).all(axis=1)
    if is_default(table.index) and changed.any():
        raise ValueError(
            f"X is indexed 0..{len(table) - 1}, but rows {few(np.flatnonzero(changed))} do not "
            "have those units' covariates. Give new units labels of their own, or use unit_id."
        )
    return units


def _by_value(unit_index: UnitIndex, cells: Array) -> Array:
    for order in (unit_index.rows, unit_index.table_units):
        if order.size == len(cells) and unit_index.same(cells, order).all():
            return order
    units, count = unit_index.find(cells)
    if (count > 1).any():
        raise ValueError(
            f"Rows {row_names(None, np.flatnonzero(count > 1))} of X match several fitted units, "
            "which have the same covariates. Use unit_id, or frames indexed by unit."
        )
    return np.where(count == 1, units, -1)
