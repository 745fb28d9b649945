"""Raw columns as numbers and category codes, by what the observed rows hold."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.exceptions import DataConversionWarning

from .._inference.support import fences
from .._input.columns import Column, from_array, to_float
from .._input.numbers import reads_as_dates
from .._input.tables import Table
from .._naming import few, row_name
from .._typing import Array
from .._warn import warn
from ..weights import DistanceBandWeights

# Numbers are rounded to this share of their spread, since a tree turns rounding into a step.
_RESOLUTION = 2.0**-17
# Rounding is off-centre, so that no round number lies on the border between two steps.
_OFFSET = 0.382


@dataclass
class Encoding:
    """Of one column: a category by its ``levels``, or a number, which may be a date."""

    levels: list[str] | None = None
    step: float = 0.0
    middle: float = 0.0
    observed: tuple[float, float] = (-np.inf, np.inf)  # The range, like the next.
    plausible: tuple[float, float] = (-np.inf, np.inf)
    dtype: Any = None  # In pandas, for a user's own trend.
    place_step: float = 0.0  # For the graph, if it is a coordinate.
    offset: float = _OFFSET

    @classmethod
    def of(cls, column: Column, seen: Array, name: Any, rounded: bool) -> "Encoding":
        if column.kind == "geometry":
            return cls(step=_step(column.values[seen, 0]) * rounded)
        if (values := _as_numbers(column, at_fit=True)) is None:
            if column.kind == "text" and reads_as_dates(column.values):
                warn(
                    f"Column {name!r} looks like dates, but not in the form 2020-12-31, so it is "
                    "taken as categories. Convert it with pd.to_datetime.",
                    DataConversionWarning,
                )
            return cls(levels=sorted(set(_as_text(column.values[seen]))))
        if not (values := values[seen & np.isfinite(values)]).size:
            return cls(observed=(0.0, 0.0))
        step = _step(values) * rounded
        values = _rounded(values, step, _OFFSET)
        low, middle, high = np.quantile(values, [0, 0.5, 1]).tolist()
        plausible = fences(np.array(low), np.array(middle), np.array(high))
        # A column that is mostly at one end, such as the area of a pool, has no usual range.
        is_usual = low < middle < high
        ends = (float(plausible[0]), float(plausible[1])) if is_usual else (-np.inf, np.inf)
        return cls(None, step, middle, (low, high), ends)

    def values(self, table: Table, j: int) -> Array:
        """Codes or numbers, with NaN for a level never observed and for a gap in a number."""
        column = table.columns[j]
        if self.levels is not None:
            codes = {level: code for code, level in enumerate(self.levels)}
            return np.array([codes.get(text, np.nan) for text in _as_text(column.values)])
        if (values := _as_numbers(column, at_fit=False)) is None:
            raise ValueError(
                f"Column {table.name(j)!r} of X held numbers or dates at fit, and now holds "
                f"{few(column.values[~column.is_gap], 2)}. Convert it, with NaN for gaps."
            )
        if np.isinf(values).any():
            row = row_name(table.index, int(np.argwhere(np.isinf(values))[0, 0]))
            raise ValueError(
                f"X contains infinity in row {row}, column {table.name(j)!r}. Correct it, or set "
                "it to NaN as a gap."
            )
        return _rounded(values, self.step, self.offset)


@dataclass
class Encoder:
    """``clipped`` holds numbers to the observed range. Otherwise only wild values are moved."""

    encodings: list[Encoding]
    clipped: bool = False

    @classmethod
    def of(cls, table: Table, seen: Array, X: Any, clipped: bool, W: Any) -> "Encoder":
        columns = enumerate(table.columns)
        encodings = [Encoding.of(column, seen, table.name(j), clipped) for j, column in columns]
        if table.index is not None:
            encodings = [replace(e, dtype=t) for e, t in zip(encodings, X.dtypes, strict=True)]
        # Rounding keeps ties among neighbours, but could move a point across a radius.
        if not isinstance(W, DistanceBandWeights):
            encodings = [replace(e, place_step=e.step / 16) for e in encodings]
        return cls(encodings, clipped)

    def prepared(self, table: Table, places: Array, id_column: int | None) -> Table:
        """For a linear model: numbers filled and in range, and categories marked to be left out."""
        columns = list(table.columns)
        for j, encoding in enumerate(self.encodings):
            if j in places and encoding.place_step:
                values = (
                    columns[j].values
                    if columns[j].kind == "geometry"
                    else _as_numbers(columns[j], False)
                )
                if values is not None:
                    values = _rounded(values, encoding.place_step, encoding.offset)
                    columns[j] = replace(columns[j], values=values)
            if j == id_column or j in places or columns[j].kind == "geometry":
                continue
            if encoding.levels is not None:
                columns[j] = replace(columns[j], kind="left out")
                continue
            values = np.nan_to_num(encoding.values(table, j), nan=encoding.middle)
            is_moved = self.clipped | self._is_wild(encoding, values)
            columns[j] = Column(
                "number", np.where(is_moved, np.clip(values, *encoding.observed), values)
            )
        return replace(table, columns=columns)

    @staticmethod
    def _is_wild(encoding: Encoding, values: Array) -> Array:
        return (values < encoding.plausible[0]) | (values > encoding.plausible[1])

    def wild_rows(self, table: Table, columns: Array) -> dict[int, Array]:
        """For each of these columns that has values far outside the observed ones: their rows."""
        numbers = [j for j in columns.tolist() if self.encodings[j].levels is None]
        masks = {
            j: self._is_wild(self.encodings[j], self.encodings[j].values(table, j)) for j in numbers
        }
        return {j: np.flatnonzero(mask) for j, mask in masks.items() if mask.any()}


def _as_text(values: Array) -> list[str]:
    """The same for 7, 7.0 and "7". A gap is a level of its own."""
    cells = values.tolist()
    return [cell if type(cell) is str else _cell_as_text(cell) for cell in cells]


def _cell_as_text(cell: Any) -> str:
    if cell is None or cell != cell:
        return "\0"
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def _as_numbers(column: Column, at_fit: bool) -> Array | None:
    """None for categories. Text may hold decimal numbers, or dates as in 2020-12-31."""
    values = column.values
    if column.kind == "category" and at_fit:
        return None
    if values.dtype != object:
        return values.astype(float)
    cells = values[~column.is_gap]
    with suppress(TypeError, ValueError):
        numbers = to_float(values)
        # Whole numbers in quotes are codes, such as postcodes.
        return None if at_fit and all(str(cell).isdecimal() for cell in cells) else numbers
    if reads_as_dates(values):
        with suppress(AttributeError, ValueError):
            text = [cell.strip().replace("/", "-").rstrip("Z") if cell else None for cell in values]
            return from_array(np.array(text, dtype="M8[s]")).values
    return None


def _step(values: Array) -> float:
    if not (values := values[np.isfinite(values)]).size:
        return 0.0
    width, (low, high) = np.ptp(values), np.quantile(values, [0.1, 0.9])
    spread = high - low if high - low > 1e-6 * width else width
    # A column that varies by no more than rounding becomes constant.
    least = 1e-6 * np.abs(values).max() * (width < 1e-7 * np.abs(values).max())
    return float(2 ** np.round(np.log2(max(spread * _RESOLUTION, least, 1e-300)) + 0.3))


def _rounded(values: Array, step: float, offset: float) -> Array:
    return np.floor(values / step + offset) * step if step > 1e-290 else values
