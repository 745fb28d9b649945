"""A table's columns as finite floats, with advice that fits each column that has none."""

from collections.abc import Sequence

import numpy as np
from sklearn.exceptions import DataConversionWarning

from .._naming import few, row_name
from .._typing import Array
from .._warn import warn
from .columns import to_float
from .tables import Table


def as_numbers(
    table: Table, name: str = "X", coordinates: Sequence[int] | Array = (), gaps: bool = False
) -> Array:
    """Geometry gives two columns. ``coordinates`` are positions, which may have NaN if ``gaps``."""
    widths = [2 if column.kind == "geometry" else 1 for column in table.columns]
    numbers = np.empty((sum(widths), len(table)))
    for j, (end, width) in enumerate(zip(np.cumsum(widths), widths, strict=True)):
        is_coordinate = j in coordinates
        block = numbers[end - width : end]
        block[:] = _converted(table, j, name, is_coordinate).T
        if np.isinf(block).any() if gaps and is_coordinate else not np.isfinite(block).all():
            raise _not_finite(table, j, block, name, is_coordinate)
    return np.ascontiguousarray(numbers.T)


def _converted(table: Table, j: int, name: str, is_coordinate: bool) -> Array:
    values = table.columns[j].values
    try:
        return to_float(values) if values.dtype == object else values
    except (TypeError, ValueError) as error:
        advice = (
            "Encode it first, for example with OneHotEncoder, or name it as unit_id if it says "
            "which unit each row is"
        )
        if is_coordinate:
            advice = "Give coordinates as decimal numbers, for example with pd.to_numeric"
        elif reads_as_dates(values):
            advice = "For dates, use pd.to_datetime and then take .dt.year or the days elapsed"
        raise type(error)(
            f"{name} must hold real numbers, and column {table.name(j)!r} does not: "
            f"{str(error)[:80]}. {advice}."
        ) from None


def reads_as_dates(values: Array) -> bool:
    first = str(next((cell for cell in values if cell is not None), ""))[:10]
    parts = first.replace("/", "-").replace(".", "-").split(" ")[0].split("-")
    return len(parts) == 3 and all(map(str.isdecimal, parts)) and 4 in map(len, parts[::2])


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


def warn_of_doubtful_slopes(table: Table, covariates: Array) -> None:
    """Dates and codes convert to numbers, but one slope is seldom what is meant by them."""
    dates = [table.name(j) for j in covariates if table.columns[j].kind == "date"]
    if dates:
        warn(
            f"The dates or durations in {few(dates)} are fitted as one slope per day. If you mean "
            "that, convert them to numbers of days yourself. For a level in each year, take "
            ".dt.year and encode it with OneHotEncoder.",
            DataConversionWarning,
        )
    if codes := [table.name(j) for j in covariates if _holds_codes(table, j)]:
        warn(
            f"The categories in {few(codes)} are fitted as numbers, with one slope. For a level "
            'each, encode them with OneHotEncoder(drop="first"). If you mean the slope, convert '
            "them to floats.",
            DataConversionWarning,
        )


def _holds_codes(table: Table, j: int) -> bool:
    column = table.columns[j]
    if column.kind == "text" and table.names is not None:
        looks_coded = all(str(cell).isdecimal() for cell in column.values[:100])
    else:
        looks_coded = column.kind == "category"
    # With two levels, a slope is the same model as a level each.
    return looks_coded and len(set(column.values.tolist())) > 2
