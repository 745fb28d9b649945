"""With ``unit_id``, the column alone says which unit a row is."""

from typing import Any

import numpy as np

from .._naming import few, row_name
from .._tables.distinct import Distinct
from .._tables.labels import LabelIndex
from .._tables.spelling import AMBIGUOUS, unify
from .._tables.table import Table, find_columns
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
    gaps = column.is_gap
    if ids.dtype == object:
        gaps |= [type(cell) is str and not cell.strip() for cell in ids.tolist()]
    if gaps.any():
        row = row_name(table.index, int(gaps.argmax()))
        raise ValueError(f"{where} has a gap in row {row}. Give every row an id.")
    if ids.dtype.kind == "f":
        if np.abs(ids).max() >= 2 ** (np.finfo(ids.dtype).nmant + 1):
            raise ValueError(
                f"{where} is of type {ids.dtype}, which has rounded ids as large as these. Keep "
                "the column as integers or text, or number the units from 0."
            )
        return ids.astype(np.int64 if (ids == np.round(ids)).all() else float)
    return ids.astype(np.int64) if ids.dtype.kind in "iu" and int(ids.max()) < 2**63 else ids


def number_units(ids: Array, name: str) -> tuple[Array, Array]:
    """The units' labels, and each row's unit. Ids that differ in type or padding are one unit."""
    labels = in_order_of_appearance(ids)
    units = LabelIndex(labels).find(ids)
    if ids.dtype != object:
        return labels, units
    unified, twins = unify(labels.tolist())
    if twins:
        raise ValueError(
            f"The unit_id column of {name} has both {twins[0]!r} and {twins[1]!r}. If they are one "
            "unit, spell them alike, for example with .str.zfill(). If not, give one a prefix."
        )
    distinct = Distinct.of(np.fromiter(unified, object, labels.size))
    return np.fromiter(distinct.cells, object), distinct.of_rows[units]


def in_order_of_appearance(ids: Array) -> Array:
    """Each id once."""
    if ids.dtype == object:
        return np.fromiter(dict.fromkeys(ids.tolist()), dtype=object)
    return ids[np.sort(np.unique(ids, return_index=True)[1])]


def find_ids(known: LabelIndex, ids: Array, name: str, *, allow_new: bool) -> Array:
    units = known.find_respelled(ids)
    if (units < 0).any() and known.labels.dtype.kind == ids.dtype.kind == "f":
        units = np.where(units < 0, _nearest(known.labels, ids), units)
    if not (unknown := ids[units < 0]).size:
        return units
    if (unclear := ids[units == AMBIGUOUS]).size:
        raise ValueError(
            f"The unit_id column of {name} has {few(unclear, 3)}, which could be several units "
            "whose ids differ only in padding or leading zeros. Spell them as the units' are, for "
            "example with pd.read_csv(..., dtype=str)."
        )
    if not allow_new:
        raise ValueError(
            f"The unit_id column of {name} has unknown ids: {few(unknown, 3)}. It must hold W's "
            f"labels, or positions where W has none: {few(known.labels, 3)}. Pass it through "
            "transformers unchanged. For new locations, give W as a builder such as KNNWeights."
        )
    if len(pairs := known.lookalikes(unknown[:100])) > unknown[:100].size / 2:
        raise ValueError(
            f"The unit_id column of {name} has unknown ids that look like fitted ones, as "
            f"{pairs[0][0]!r} does like {pairs[0][1]!r}. If they are those units, spell them as at "
            "fit. If they are new locations, give them a prefix."
        )
    return units


def _nearest(known: Array, ids: Array) -> Array:
    """Ids that a scaler has made fractions come back with other rounding."""
    order = np.argsort(known)
    ordered = known[order]
    nearest = np.searchsorted((ordered[1:] + ordered[:-1]) / 2, ids)
    allowed = min(1e-6 * np.abs(known).max(), np.diff(ordered).min(initial=np.inf) / 4)
    return np.where(np.abs(ordered[nearest] - ids) <= allowed, order[nearest], -1)
