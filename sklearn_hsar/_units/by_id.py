"""With ``unit_id``, the column alone says which unit a row is."""

from typing import Any

import numpy as np

from .._input.labels import LabelIndex
from .._input.tables import Table, find_columns
from .._naming import few, row_name
from .._typing import Array


def id_column(unit_id: Any, table: Table) -> int | None:
    if unit_id is None:
        return None
    if np.ndim(unit_id):
        raise ValueError(
            "unit_id must be the name or position of one column of X. Put the ids in a column, "
            "for example with X.reset_index(), and name that."
        )
    return int(find_columns([unit_id], table.names, table.shape[1], "unit_id")[0])


def read_ids(table: Table, j: int, name: str) -> Array:
    """Whole numbers come back as integers, whatever type carried them."""
    column, where = table.columns[j], f"The unit_id column {table.name(j)!r} of {name}"
    ids = column.values
    if column.kind == "geometry":
        raise ValueError(f"{where} is a geometry. Name a column of ids.")
    if (gaps := column.is_gap).any():
        row = row_name(table.index, int(gaps.argmax()))
        raise ValueError(f"{where} has a gap in row {row}. Give every row an id.")
    if ids.dtype.kind == "f":
        if np.abs(ids).max() >= 2 ** (np.finfo(ids.dtype).nmant + 1):
            raise ValueError(
                f"{where} is of type {ids.dtype}, which has rounded ids as large as these. Keep "
                "the column as integers or text, or number the units from 0."
            )
        return ids.astype(np.int64 if (ids == np.round(ids)).all() else float)
    return ids.astype(np.int64) if ids.dtype.kind in "iu" else ids


def in_order_of_appearance(ids: Array) -> Array:
    """Each id once."""
    if ids.dtype == object:
        return np.fromiter(dict.fromkeys(ids.tolist()), dtype=object)
    return ids[np.sort(np.unique(ids, return_index=True)[1])]


def find_ids(known: LabelIndex, ids: Array, name: str, *, allow_new: bool) -> Array:
    units = known.find(ids)
    if (units < 0).any() and known.labels.dtype.kind == ids.dtype.kind == "f":
        units = np.where(units < 0, _nearest(known.labels, ids), units)
    if not (unknown := ids[units < 0]).size:
        return units
    if twins := known.of_another_type(unknown):
        raise ValueError(
            f"The unit_id column of {name} has ids of another type than the units' ({twins[0]!r} "
            f"against {twins[1]!r}). Give them the same type and spelling."
        )
    if not allow_new:
        raise ValueError(
            f"The unit_id column of {name} has unknown ids: {few(unknown, 3)}. It must hold W's "
            f"labels, or positions where W has none: {few(known.labels, 3)}. Pass it through "
            "transformers unchanged. For new locations, give W as a builder such as KNNWeights."
        )
    return units


def _nearest(known: Array, ids: Array) -> Array:
    """Ids that a scaler has made fractions come back with other rounding."""
    order = np.argsort(known)
    ordered = known[order]
    nearest = np.searchsorted((ordered[1:] + ordered[:-1]) / 2, ids)
    allowed = min(1e-6 * np.abs(known).max(), np.diff(ordered).min(initial=np.inf) / 4)
    return np.where(np.abs(ordered[nearest] - ids) <= allowed, order[nearest], -1)
