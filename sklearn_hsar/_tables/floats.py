"""A table's columns as finite floats, with advice that fits each column that has none."""

from collections.abc import Sequence

import numpy as np

from .._naming import row_name
from .._typing import Array
from .columns import to_float
from .table import Table


def as_coordinates(table: Table, name: str, gaps: bool = False) -> Array:
    """Of two columns, or of one geometry."""
    return side_by_side(
        [floats(table, j, name, True, gaps) for j in range(table.shape[1])], len(table)
    )


def side_by_side(blocks: Sequence[Array], n_rows: int) -> Array:
    return np.ascontiguousarray(np.concatenate([np.empty((0, n_rows)), *blocks]).T)


def floats(table: Table, j: int, name: str, is_coordinate: bool, gaps: bool) -> Array:
    """Column j as one row, or as two for a geometry. Only coordinates may have ``gaps``."""
    block = _converted(table, j, name).reshape(len(table), -1).T
    if np.isinf(block).any() if gaps and is_coordinate else not np.isfinite(block).all():
        raise _not_finite(table, j, block, name, is_coordinate)
    return block


def _converted(table: Table, j: int, name: str) -> Array:
    values = table.columns[j].values
    try:
        return to_float(values) if values.dtype == object else values
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"{name} must hold real numbers, and column {table.name(j)!r} does not: "
            f"{str(error)[:80]}. Convert it, for example with pd.to_numeric."
        ) from None


def _not_finite(table: Table, j: int, block: Array, name: str, is_coordinate: bool) -> ValueError:
    row = int(np.isfinite(block).all(axis=0).argmin())
    if is_coordinate:
        advice = "A unit needs its place: look its coordinates up, or drop the row from X and y"
    elif table.columns[j].kind == "date":
        advice = "Give unsold units the date at which to value them, for example with fillna"
    elif np.isnan(block[0, row]):
        advice = f"Only y may have gaps: fill those in {name} first, for example with SimpleImputer"
    else:
        advice = "Correct it, or use log1p if it is the log of a zero"
    what = "NaN" if np.isnan(block[:, row]).any() else "infinity"
    return ValueError(
        f"{name} contains {what} in row {row_name(table.index, row)}, column {table.name(j)!r}. "
        f"{advice}."
    )
