"""A table's columns as finite floats, with advice that fits each column that has none."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from .._naming import row_name
from .._typing import Array
from .columns import to_float
from .table import Table


def as_numbers(
    table: Table, name: str = "X", coordinates: Sequence[int] | Array = (), gaps: bool = False
) -> Array:
    """Geometry gives two columns. ``coordinates`` are positions, which may have NaN if ``gaps``."""
    widths = [2 if column.kind == "geometry" else 1 for column in table.columns]
    numbers = np.empty((sum(widths), len(table)))
    places = set(map(int, coordinates))
    for j, (end, width) in enumerate(zip(accumulate(widths), widths, strict=True)):
        is_coordinate = j in places
        block = numbers[end - width : end]
        block[:] = _converted(table, j, name).T
        if np.isinf(block).any() if gaps and is_coordinate else not np.isfinite(block).all():
            raise _not_finite(table, j, block, name, is_coordinate)
    return np.ascontiguousarray(numbers.T)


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
