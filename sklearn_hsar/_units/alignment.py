"""A match at fit that the rules settle can still be unintended. Refuse it if the data say so."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from .._tables.labels import LabelIndex, are_positions, are_unique, is_default
from .._tables.table import Table
from .._typing import Array, Sparse
from .evidence import Neighbourhoods, look_resampled
from .unit_index import UnitIndex


def numbers_of(table: Table) -> Array:
    columns = [c.values.T for c in table.columns if c.values.dtype != object]
    return np.vstack([np.empty((0, len(table))), *columns], dtype=float).T


def check_not_resampled(table: Table, y: Array) -> None:
    if look_resampled([c.values for c in table.columns if c.values.dtype != object], y):
        raise ValueError(
            "Many rows of X and y are copies of others, as in a bootstrap or BaggingRegressor, but "
            "each would be a unit of its own. Use unit_id, or subsample without replacement. "
            "sample_y gives draws of the predictions."
        )


def check_alignment(
    unit_index: UnitIndex, W: Sparse, y: Array, y_index: Array | None, name: str
) -> None:
    """Of the index's table, which is called ``name``. y and its index go with its rows."""
    table, current = unit_index.table, unit_index.table_units
    data = Neighbourhoods(W, numbers_of(table), y)
    if doubt := next(_doubts(unit_index, data, y_index, name), None):
        raise ValueError(f"{doubt}, or name the column of ids as unit_id.")
    for column in table.columns:
        if column.kind == "geometry" and not data.are_close(column.values, current):
            raise ValueError(
                f"The rows of {name} that W links are no nearer on the map than any others. Build "
                f"W from {name} as it is now, or use unit_id. If W is not about distance, drop the "
                "geometry."
            )


def _doubts(
    unit_index: UnitIndex, data: Neighbourhoods, y_index: Array | None, name: str
) -> Iterator[str]:
    table, current, m = unit_index.table, unit_index.table_units, len(unit_index.table)
    labels = unit_index.labels if unit_index.labels_from_W else None
    if labels is not None and table.index is not None and not are_positions(labels):
        return
    if m < unit_index.n_units:
        if are_positions(table.index) and not data.vouch_for(current):
            yield (
                f"{name} is indexed 0..{m - 1}, so it is read as the first {m:,} of W's "
                f"{unit_index.n_units:,} units, but nothing in the data bears that out. If "
                "reset_index, a merge or set_output made that index, keep the original one, or fit "
                "on all rows with NaN in y"
            )
        return
    tried = [current]
    for match, where, fix in _other_matches(table, labels, y_index, name):
        if not any(np.array_equal(match, earlier) for earlier in tried):
            tried.append(match)
            if data.favour(match, current):
                yield (
                    f"The rows of {name} seem to be given to the wrong units: neighbours resemble "
                    f"each other far more when W is taken to be in {where}. {fix}"
                )
    if data.sorted_on_a_lattice(current):
        yield (
            f"{name} or y is sorted by value, but the rows are read as the cells of a lattice in "
            "W's order. Restore that order"
        )


def _other_matches(
    table: Table, labels: Array | None, y_index: Array | None, name: str
) -> Iterator[tuple[Array, str, str]]:
    """Each with the order that it takes W to be in, and the fix."""
    yield (
        np.arange(len(table)),
        "the order of the rows, not of their labels",
        "libpysal numbers units by position by default: build W with use_index=True or ids",
    )
    keys = [(table.index, f"the index of {name}"), (y_index, "the index of y")]
    keys += [
        (column.values, f"column {table.name(j)!r}")
        for j, column in enumerate(table.columns)
        if _could_be_ids(column.values)
    ]
    for key, what in keys:
        if key is None or is_default(key) or not are_unique(key):
            continue
        fix = f"Sort {name} and y into W's order, or label W by those ids"
        if labels is not None and (units := LabelIndex(labels).find(key)).min() >= 0:
            yield units, f"the order of {what}", fix
        else:
            for order in _sorted_orders(key):
                yield np.argsort(order), f"the sorted order of {what}", fix
    if labels is not None and table.index is None:
        for order in _sorted_orders(labels):
            yield order, "the sorted order of its labels", "Use frames indexed by W's labels"


def _could_be_ids(values: Array) -> bool:
    if values.ndim > 1 or not are_unique(head := values[:200]):
        return False
    return values.dtype == object or bool(np.all(head == np.round(head)))


def _sorted_orders(labels: Array) -> Iterator[Array]:
    """Text sorts by its letters, and also so that "lot 9" comes before "lot 10"."""
    with suppress(TypeError):
        yield (order := np.argsort(labels))
        if isinstance(labels[0], str):
            yield order[np.argsort(list(map(len, labels[order])), kind="stable")]
