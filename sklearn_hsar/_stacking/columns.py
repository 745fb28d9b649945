"""A house's own columns as numbers and codes, on scales that no unit or stray cell can move."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special, stats

from .._naming import row_name
from .._tables.columns import Column
from .._tables.table import Table
from .._typing import Array

# A curve bends at the sales with these normal scores.
_SCORES = np.linspace(-2.7, 2.7, 10)
# Far outside is beyond the sales' range by so many times its width, or twice that in a long tail.
_WIDTHS = 2.0
# An amount has more values than this. If so few sales have it at zero, zero is far outside too.
VALUES_OF_AMOUNT, _STRAY_ZEROS = 20, 4


@dataclass
class Number:
    column: int
    step: float  # Values are rounded to it, since trees would turn rounding errors into steps.
    knots: Array  # Distinct values of the sales, in order.
    middle: float
    has_gaps: bool  # Among the sales.
    span: tuple[float, float]  # Of the sales, without strays.
    limits: tuple[float, float]  # Where far outside begins.

    @classmethod
    def of(cls, table: Table, column: int, sold: Array) -> Self:
        values = numbers_in(table, column)[sold]
        values = _rounded(values, step := _step(values[~np.isnan(values)]))
        known = values[~np.isnan(values)] if not np.isnan(values).all() else np.zeros(1)
        distinct = np.unique(known)
        # A mistyped area, or a lot sold with an area of 0, must not set the range.
        is_amount = distinct.size > VALUES_OF_AMOUNT and np.sum(known == 0) <= _STRAY_ZEROS
        low, high = _fences(np.quantile(known, [0.01, 0.5, 0.99], method="nearest"), is_amount)
        usual = known[(low <= known) & (known <= high)] if low < high else known
        ends = np.quantile(usual, [0, 0.5, 1], method="nearest")
        knots = np.unique(np.quantile(usual, special.ndtr(_SCORES), method="nearest"))
        knots = distinct if distinct.size <= 2 else knots if knots.size > 1 else ends[::2]
        span, has_gaps = (float(ends[0]), float(ends[2])), bool(np.isnan(values).any())
        return cls(column, step, knots, float(ends[1]), has_gaps, span, _fences(ends, is_amount))

    def values(self, table: Table) -> Array:
        return _rounded(numbers_in(table, self.column), self.step)

    def filled(self, table: Table) -> Array:
        """For linear models: a gap is the median, and a value far outside the nearest sale's."""
        values = np.nan_to_num(numbers_in(table, self.column), nan=self.middle)
        return np.where(self.are_far(values), np.clip(values, *self.span), values)

    def are_far(self, values: Array) -> Array:
        return (values < self.limits[0]) | (values > self.limits[1])

    def standardised(self, values: Array) -> Array:
        return (np.clip(values, *self.span) - self.middle) / (np.ptp(self.knots) or 1.0)


def _step(values: Array) -> float:
    """A small power of 2 beside the usual distance from the median, which no stray cell sways."""
    distances = np.abs(values - np.median(values)) if values.size else values
    distances = distances[distances > 1e-7 * np.abs(values)]
    return float(2 ** np.floor(np.log2(np.median(distances)) - 16.5)) if distances.size else 0.0


def _rounded(values: Array, step: float) -> Array:
    return np.round(values / step) * step if step else values


def _fences(quantiles: Array, is_amount: bool) -> tuple[float, float]:
    low, middle, high = quantiles.tolist()

    def reach(tail: float, other: float) -> float:
        # Where most sales are at one end, as with the area of a pool, the other end is open.
        return np.inf if other == 0 < tail else _WIDTHS * (high - low) * (1 + (tail > 2 * other))

    lowest = low - reach(middle - low, high - middle)
    if is_amount and low > 0.05 * middle > 0:
        lowest = max(lowest, low / 5)
    return lowest, high + reach(high - middle, middle - low)


def numbers_in(table: Table, column: int) -> Array:
    values = table.columns[column].values.astype(float)
    if np.isinf(values).any():
        row = row_name(table.index, int(np.argwhere(np.isinf(values))[0, 0]))
        raise ValueError(
            f"X contains infinity in row {row}, column {table.name(column)!r}. Correct it, or set "
            "it to NaN as a gap."
        )
    return values


@dataclass
class Category:
    column: int
    levels: list[str | None]  # Of the whole roll. None is a gap.

    @classmethod
    def of(cls, table: Table, column: int) -> Self:
        cells = table.columns[column].distinct.cells
        return cls(column, sorted(cells, key=lambda cell: (cell is None, cell)))

    @cached_property
    def _codes(self) -> dict[Any, int]:
        return {level: code for code, level in enumerate(self.levels)}

    def values(self, table: Table) -> Array:
        """Any level that the roll lacks has the code after the last."""
        cells, other = table.columns[self.column].distinct, len(self.levels)
        return np.array([self._codes.get(cell, other) for cell in cells.cells])[cells.of_rows]


@dataclass
class OwnColumns:
    """All but the id, the place, the date of sale and those left out."""

    numbers: list[Number]
    categories: list[Category]
    # Left out, and 0 for the layout: those that only sales have, and those that repeat the date.
    sale_only: list[int] = field(default_factory=list)
    clocks: list[int] = field(default_factory=list)

    @property
    def all(self) -> list[Category | Number]:
        return [*self.categories, *self.numbers]

    @property
    def left_out(self) -> list[int]:
        return self.sale_only + self.clocks

    @classmethod
    def of(cls, table: Table, everyone: Table, columns: list[int], sold: Array) -> Self:
        are_coded = [table.columns[j].kind == "category" for j in columns]
        pairs = list(zip(columns, are_coded, strict=True))
        numbers = [Number.of(table, j, sold) for j, is_coded in pairs if not is_coded]
        return cls(numbers, [Category.of(everyone, j) for j, is_coded in pairs if is_coded])

    def in_order(self, table: Table, ranks: Array) -> Self:
        """In an order that X's own does not affect, given such ``ranks`` of its rows."""

        def key(own: Number | Category) -> tuple[float, str]:
            values = np.nan_to_num(own.values(table), nan=np.inf)
            return float(stats.rankdata(values) @ ranks), str(table.name(own.column))

        numbers = sorted((own for own in self.numbers if own.column not in self.left_out), key=key)
        coded = sorted((own for own in self.categories if own.column not in self.left_out), key=key)
        return replace(self, numbers=numbers, categories=coded)

    def prepared(self, table: Table, places: Array, id_column: int | None) -> Table:
        """For the layout, whose features are then the filled numbers and the coordinates."""
        columns = [
            column if j == id_column or j in places else replace(column, kind="ignored")
            for j, column in enumerate(table.columns)
        ]
        for j in self.left_out:
            if table.columns[j].kind != "category":
                columns[j] = Column("number", np.zeros(len(table)))
        for number in self.numbers:
            columns[number.column] = Column("number", number.filled(table))
        return replace(table, columns=columns)
