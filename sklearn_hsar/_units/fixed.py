"""With a fixed W, a row is matched by its label, its position or its values, or refused."""

import numpy as np

from .._naming import few, row_names
from .._tables.labels import are_positions, is_default
from .._tables.table import Table
from .._typing import Array
from .cells import n_distinct
from .unit_index import UnitIndex


def locate(unit_index: UnitIndex, table: Table) -> Array:
    """The unit of each row at prediction, where its covariates may have changed."""
    cells, m, n = unit_index.coder.cells(table), len(table), unit_index.n_units
    if table.index is not None and unit_index.label_index is not None:
        units = unit_index.label_index.match(table.index, "X")
    elif m == n:
        units = _order_of_all(unit_index, cells)
    elif m < n:
        return by_value(unit_index, cells, "X_all or the X that was fitted")
    else:
        raise too_many_rows(m, n)
    changed = ~unit_index.same(cells, units)
    if m < n and is_default(table.index) and changed.any():
        raise ValueError(
            f"X is indexed 0..{m - 1}, but rows {few(np.flatnonzero(changed.any(axis=1)))} do not "
            "have those units' covariates. This looks like a reset_index: pass X with its original "
            f"index, or use unit_id. For a what-if on these units, pass all {n:,} rows."
        )
    described = unit_index.row_of[units] >= 0
    if changed.any() and _look_moved(unit_index, cells[described], units[described]):
        raise ValueError(
            "X seems to hold the fitted units' covariates in another order, so its rows could be "
            "those units, or a what-if in which the units swap covariates. To reorder or resample "
            "units, use a frame that keeps its original index, with "
            'set_output(transform="pandas") in a pipeline. For either, use unit_id.'
        )
    return units


def _order_of_all(unit_index: UnitIndex, cells: Array) -> Array:
    """All units without labels are in W's order, or in that of the rows given to fit."""
    in_W = np.arange(unit_index.n_units)
    labels = unit_index.labels if unit_index.labels_from_W else None
    if not unit_index.fitted_on_array:
        check_positions_are_clear(labels, "X")
    as_fitted = unit_index.rows if unit_index.rows.size == in_W.size else unit_index.table_units
    if as_fitted.size == in_W.size and not np.array_equal(as_fitted, in_W):
        fitted, ordered = (n_columns_alike(unit_index, cells, units) for units in (as_fitted, in_W))
        if fitted > ordered or (fitted == ordered and unit_index.fitted_on_array):
            return as_fitted
    check_positions_are_clear(labels, "X")
    return in_W


def n_columns_alike(unit_index: UnitIndex, cells: Array, units: Array) -> int:
    """Columns that are these units' own, up to a shift, a scale or a change in some rows."""
    own = unit_index.values.own[unit_index.row_of[units]]
    a, b = cells - cells.mean(axis=0), own - own.mean(axis=0)
    sizes = np.linalg.norm(a, axis=0) * np.linalg.norm(b, axis=0)
    correlated = np.abs(np.einsum("ij,ij->j", a, b)) > 0.9 * sizes
    return int(correlated.sum() + unit_index.same(cells, units).all(axis=0).sum())


def _look_moved(unit_index: UnitIndex, cells: Array, units: Array) -> bool:
    """Whether changed rows are other units' rows. Permuting one column is a usual what-if."""
    values, rows = unit_index.values, unit_index.row_of[units]
    changed = ~values.same(cells, rows).all(axis=0)
    varies = np.ptp(cells, axis=0) > 0
    intact = varies & ~changed
    if not (changed & varies).any() or (changed.sum() < 2 and intact.any()):
        return False
    permuted = values.are_reordered(cells, rows)
    if changed.sum() >= 2 and (permuted & changed).any():
        if not intact.any():
            return True
        return bool(permuted.all() and values.find(cells)[1].all() and _is_fine(values.own))
    if intact.any():
        return False
    for j in np.flatnonzero(changed & varies & ~permuted):
        column = unit_index.spots(np.array([j]))
        moved = ~column.same(cells[:, [j]], rows)[:, 0]
        borrowed = _is_fine(column.own) and column.find(cells[:, [j]])[1].all()
        if borrowed and moved.mean() > 0.5 and _is_fine(cells[moved][:, [j]]):
            return True
    return bool(changed.sum() >= 2 and _is_fine(values.own) and values.find(cells)[1].all())


def _is_fine(cells: Array) -> bool:
    """Whether rows are so varied that a what-if would not hit them by chance."""
    return n_distinct(cells) > max(len(cells) / 2, 2)


def by_value(unit_index: UnitIndex, cells: Array, source: str) -> Array:
    """The unit of each row, given that exactly one equals it."""
    units, count = unit_index.find(cells)
    if (count == 0).any():
        raise ValueError(
            f"Rows {row_names(None, np.flatnonzero(count == 0))} of X match no unit: an array with "
            f"fewer rows than there are units is matched by value against {source}. Use unit_id or "
            "frames indexed by unit, or pass all units. If a transformer came between, use "
            "Transductive(pipeline, X_all). For new locations, give W as a builder."
        )
    if (count > 1).any():
        raise ValueError(
            f"Rows {row_names(None, np.flatnonzero(count > 1))} of X match several units, which "
            f"have the same covariates in {source}. Use unit_id, or pass X and X_all as pandas "
            "frames indexed by unit."
        )
    return units


def check_positions_are_clear(labels: Array | None, name: str) -> None:
    """Refuse rows without labels when row i and the unit labelled i are different units."""
    if labels is not None and are_positions(labels) and not is_default(labels):
        raise ValueError(
            f"The labels of W are 0..{labels.size - 1} out of order ({few(labels)}), so row i of "
            f"the array {name} could be the unit labelled i or the i-th unit of W. Use unit_id, or "
            f"a frame indexed by the labels: pd.DataFrame({name}) if row i is the unit labelled i. "
            'In a Pipeline, keep the index with set_output(transform="pandas").'
        )


def too_many_rows(m: int, n: int) -> ValueError:
    return ValueError(
        f"X has {m:,} rows but W has only {n:,} units. W must cover every unit, sold or not. To "
        "predict at new locations, give W as a builder such as KNNWeights."
    )
