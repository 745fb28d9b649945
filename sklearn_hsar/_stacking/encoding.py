"""The schema's columns as numbers and category codes, by what the observed rows hold."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._naming import row_name
from .._tables.columns import Column
from .._tables.spelling import as_text
from .._tables.table import Table
from .._typing import Array
from .._units.reading import Tables
from ..weights import DistanceBandWeights
from .market.dates import SaleDates

# Numbers are rounded to this share of their spread, since a tree turns rounding into a step.
_RESOLUTION = 2.0**-17
# Rounding is off-centre, so that no round number lies on the border between two steps.
_OFFSET = 0.382
GAP_LEVEL = "\0"


@dataclass
class Encoding:
    """Of one column: a category by its ``levels``, or a number, which may be a date."""

    levels: list[str] | None = None
    step: float = 0.0
    middle: float = 0.0
    observed: tuple[float, float] = (-np.inf, np.inf)  # The range, like the next.
    plausible: tuple[float, float] = (-np.inf, np.inf)
    place_step: float = 0.0  # For the graph, if it is a coordinate.
    offset: float = _OFFSET

    @classmethod
    def of(cls, column: Column, seen: Array, rounded: bool) -> "Encoding":
        if column.kind == "geometry":
            return cls(step=_step(column.values[seen, 0]) * rounded)
        if column.kind == "category":
            return cls(levels=sorted(map(as_level, set(column.values[seen].tolist()))))
        values = column.values.astype(float)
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

    @cached_property
    def _codes(self) -> dict[str, int]:
        return {level: code for code, level in enumerate(self.levels or ())}

    def values(self, table: Table, j: int) -> Array:
        """Codes or numbers, with NaN for a level never observed and for a gap in a number."""
        column = table.columns[j]
        if self.levels is not None:
            cells = column.distinct
            codes = [self._codes.get(as_level(cell), np.nan) for cell in cells.cells]
            return np.array(codes, dtype=float)[cells.of_rows]
        values = column.values.astype(float)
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
    dates: SaleDates | None = None

    @classmethod
    def of(cls, tables: Tables, seen: Array, clipped: bool, dates: SaleDates | None) -> "Encoder":
        as_they_are = tables.id_column, dates and dates.column
        encodings = [
            Encoding() if j in as_they_are else Encoding.of(column, seen, clipped)
            for j, column in enumerate(tables.table.columns)
        ]
        # Rounding keeps ties among neighbours, but could move a point across a radius.
        if not isinstance(tables.builder, DistanceBandWeights):
            encodings = [replace(e, place_step=e.step / 16) for e in encodings]
        return cls(encodings, clipped, dates)

    def prepared(self, table: Table, places: Array, id_column: int | None) -> Table:
        """For a linear model: numbers filled and in range, and categories ignored."""
        columns = list(table.columns)
        for j, encoding in enumerate(self.encodings):
            if j in places and encoding.place_step:
                values = columns[j].values.astype(float)
                columns[j] = replace(
                    columns[j], values=_rounded(values, encoding.place_step, encoding.offset)
                )
            if j == id_column or j in places or columns[j].kind in ("geometry", "ignored"):
                continue
            if encoding.levels is not None:
                columns[j] = replace(columns[j], kind="ignored")
                continue
            if self.dates is not None and j == self.dates.column:
                # The market has the date. As a covariate, it would reach the neighbours.
                columns[j] = Column("number", np.zeros(len(table)))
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


def as_level(cell: Any) -> str:
    """A gap is a level of its own."""
    return GAP_LEVEL if cell is None else as_text(cell)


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


def fences(low: Array, middle: Array, high: Array) -> tuple[Array, Array]:
    """Five widths beyond the range, or ten on the side of a long tail."""
    reach = 5 * (high - low)
    below = reach * (1 + (middle - low > 3 * (high - middle)))
    return low - below, high + reach * (1 + (high - middle > 3 * (middle - low)))
