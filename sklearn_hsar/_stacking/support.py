"""What the sales show of each column, to check any row against."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import stats

from .._fitted.doubts import UNLIKE, Doubt, far_outside
from .._saving.codecs import list_of, record
from .._tables.days import YEAR
from .._tables.distinct import Distinct
from .._tables.table import Table
from .._typing import Array
from .._units.unit_index import UnitIndex
from .effects import Effects
from .encoding import GAP_LEVEL, as_level
from .inputs import Inputs
from .market.dates import SaleDates
from .sale_only import placeholders

# A level is scarce with at most so many sales, among so many times as many rows, if chance is
# that unlikely to have left it so few.
_FEW_SALES, _TIMES_AS_MANY, _UNLIKELY = 4, 20, 1e-6
# Numbers with at most so many values, such as flags and codes, can have scarce ones too.
_FEW_VALUES = 30
# With so many levels that one unit alone has sold in, held-out errors show what a new one costs.
_MANY_RARE_LEVELS = 20
# Far outside is beyond the sales' range by so many times its width, or twice that in a long tail.
_WIDTHS, _LONG_TAIL = 2.0, 2.0
# An amount has more than so many values. If no sale has it near zero, it is far outside below this
# share of the least.
_VALUES_OF_AMOUNT, _NEAR_ZERO, _SHARE_OF_LEAST = 20, 0.05, 0.2
# Up to this share of the sales at each end, and only a few, may be far outside themselves.
_STRAY = 0.02
_FAR_DATE = 5 * YEAR


@dataclass
class ColumnSupport:
    position: int  # In ``Inputs.own``.
    # For a number, where far outside begins.
    limits: tuple[float, float] = (-np.inf, np.inf)
    # Levels of the fitted table that too few sales have. A number's gap is a level here.
    scarce: list[str] = field(default_factory=list)
    # What any other level without a sale adds to the variance. With None, it is unsupported.
    new_level_variance: float | None = None
    scarce_numbers: Array = field(default_factory=lambda: np.zeros(0))

    def unlike(self, inputs: Inputs) -> tuple[Array, Array]:
        """Whether each row has an unsupported level or value, and whether such a gap."""
        values = inputs.own[:, self.position]
        if not inputs.is_category[self.position]:
            return np.isin(values, self.scarce_numbers), np.isnan(values) & bool(self.scarce)
        column = inputs.table.columns[inputs.sources[self.position]]
        is_unlike = np.isnan(values) & (self.new_level_variance is None)
        if self.scarce:
            cells, scarce = column.distinct, set(self.scarce)
            is_unlike |= np.array([as_level(cell) in scarce for cell in cells.cells])[cells.of_rows]
        is_gap = column.is_gap if is_unlike.any() else is_unlike
        return is_unlike & ~is_gap, is_unlike & is_gap


@dataclass
class Support:
    columns: list[ColumnSupport]
    # Over the sales, of the additive effects of ``Inputs.own``. With None, no interval is widened.
    effect_covariance: Array | None = None

    @classmethod
    def of(cls, known: Inputs, unit_index: UnitIndex, sold: Array) -> "Support":
        """``known`` is the table of units, and ``sold`` lists its rows that are trusted sales."""
        units = unit_index.table_units[sold]
        is_unsold, columns = ~np.isin(unit_index.table_units, units), []
        for k in np.flatnonzero(~known.is_coordinate & ~known.is_date).tolist():
            if known.is_category[k]:
                cells = known.table.columns[known.sources[k]].distinct
                columns.append(_of_levels(k, cells, known.own[sold, k], is_unsold, sold, units))
            elif not np.isnan(known.own[sold, k]).all():
                columns.append(_of_numbers(k, known.own[:, k], is_unsold, sold))
        return cls(columns)

    def with_variances(
        self, effects: Effects, sales: Inputs, units: Array, excess: Array
    ) -> "Support":
        """``excess`` is each of these sales' squared held-out error, less its variance."""
        columns = []
        for column in self.columns:
            if column.new_level_variance is not None:
                is_alone = _are_alone(sales.own[:, column.position], units)
                variance = excess[is_alone].sum() / max(is_alone.sum(), 1)
                column = replace(column, new_level_variance=max(float(variance), 0.0))
            columns.append(column)
        centered = (by_column := effects.by_column(sales)) - by_column.mean(axis=0)
        return Support(columns, centered.T @ centered / len(centered))

    def check(self, inputs: Inputs, names: list[str]) -> tuple[list[Doubt], Array]:
        """The doubts, and the variance that each row gains. ``names`` are the table's."""
        doubts, added = [], np.zeros(len(inputs.own))
        is_unknown = np.zeros(inputs.own.shape, dtype=bool)
        for column in self.columns:
            k, (low, high) = column.position, column.limits
            name, values = names[inputs.sources[k]], inputs.own[:, k]
            is_new, is_gap = column.unlike(inputs)
            own = "this level of" if inputs.is_category[k] else "this value of"
            for marked, what in ((is_new, own), (is_gap, "a gap in")):
                reason = f"no sale, or hardly any, has {what} {name}"
                doubts.append(Doubt(np.flatnonzero(marked), UNLIKE, name, reason))
            doubts.append(far_outside(np.flatnonzero((values < low) | (values > high)), name))
            is_unknown[:, k] = is_new | is_gap
            added += (column.new_level_variance or 0.0) * (np.isnan(values) & ~is_unknown[:, k])
        if self.effect_covariance is not None:
            unknown = is_unknown[rows := np.flatnonzero(is_unknown.any(axis=1))]
            added[rows] += np.sum(unknown @ self.effect_covariance * unknown, axis=1).clip(0)
        return [doubt for doubt in doubts if doubt.rows.size], added


def far_dates(dates: SaleDates, table: Table, name: str) -> Doubt:
    days, (first, last) = dates.days(table), dates.span
    return far_outside(np.flatnonzero((days < first - _FAR_DATE) | (days > last + _FAR_DATE)), name)


def _are_alone(codes: Array, units: Array) -> Array:
    """Whether no other unit has sold in each sale's level."""
    codes = codes.astype(int)
    pairs = np.unique(codes * (units.max() + 1) + units) // (units.max() + 1)
    return np.bincount(pairs)[codes] == 1


def _of_levels(
    position: int, cells: Distinct, codes: Array, is_unsold: Array, sold: Array, units: Array
) -> ColumnSupport:
    """``codes`` and ``units`` are those of the sales."""
    is_open = np.unique(codes[_are_alone(codes, units)]).size >= _MANY_RARE_LEVELS
    n_sales = np.bincount(cells.of_rows[sold], minlength=len(cells.cells))
    is_scarce = _are_scarce(cells, sold) | placeholders(cells, True, is_unsold, sold)
    is_scarce |= (n_sales == 0) & (not is_open)
    scarce = {as_level(cells.cells[k]) for k in np.flatnonzero(is_scarce)}
    if None not in cells.cells or not n_sales[cells.cells.index(None)]:
        scarce.add(GAP_LEVEL)
    return ColumnSupport(
        position, scarce=sorted(scarce), new_level_variance=0.0 if is_open else None
    )


def _of_numbers(position: int, values: Array, is_unsold: Array, sold: Array) -> ColumnSupport:
    cells = Distinct.of(values)
    distinct = np.array(cells.cells, dtype=float)
    is_scarce = _are_scarce(cells, sold) & (np.isnan(distinct) | (distinct.size <= _FEW_VALUES))
    scarce = distinct[is_scarce | placeholders(cells, False, is_unsold, sold)]
    gaps = [GAP_LEVEL] if np.isnan(scarce).any() or not np.isnan(values[sold]).any() else []
    return ColumnSupport(position, _limits(values[sold]), gaps, None, scarce[~np.isnan(scarce)])


def _are_scarce(cells: Distinct, sold: Array) -> Array:
    n_rows, n_sales = cells.counts, np.bincount(cells.of_rows[sold], minlength=len(cells.cells))
    is_scarce = (n_sales <= _FEW_SALES) & (n_rows >= _TIMES_AS_MANY * np.maximum(n_sales, 1))
    rate = min(sold.size / cells.of_rows.size, 1.0)
    is_scarce[is_scarce] = stats.binom.cdf(n_sales[is_scarce], n_rows[is_scarce], rate) < _UNLIKELY
    return is_scarce


def _limits(values: Array) -> tuple[float, float]:
    """One mistyped area, or one sold lot with an area of 0, must not set the range."""
    values = np.sort(values[~np.isnan(values)])
    count = min(_FEW_SALES, int(_STRAY * values.size))
    if np.ptp(core := values[count : values.size - count]) > 0:
        low, high = _fences(core)
        values = values[(low <= values) & (values <= high)]
    return _fences(values)


def _fences(values: Array) -> tuple[float, float]:
    low, middle, high = np.quantile(values, [0, 0.5, 1]).tolist()

    def reach(tail: float, other: float) -> float:
        # Where most sales are at one end, as with the area of a pool, the other end is open.
        if other == 0 < tail:
            return np.inf
        return _WIDTHS * (high - low) * (1 + (tail > _LONG_TAIL * other))

    lowest = low - reach(middle - low, high - middle)
    if low > _NEAR_ZERO * middle > 0 and np.unique(values).size > _VALUES_OF_AMOUNT:
        lowest = max(lowest, _SHARE_OF_LEAST * low)
    return lowest, high + reach(high - middle, middle - low)


_COLUMN = record(
    ColumnSupport,
    column="position",
    limits="limits",
    scarce="scarce",
    new_level_variance="new_level_variance",
    scarce_numbers="scarce_numbers",
)
SUPPORT = record(
    Support, columns=("columns", list_of(_COLUMN)), effect_covariance="effect_covariance"
)
