"""Columns that say nothing of an unsold house: those of sales alone, and repeats of the date."""

import numpy as np

from .._tables.columns import Column
from .._typing import Array
from .._units.features import group_means
from .columns import VALUES_OF_AMOUNT

_LEAST_UNSOLD = 10
# Gaps or placeholders fill this share of the unsold rows, and are so many times rarer among sales.
_MOST, _TIMES_RARER = 0.75, 20
# One cell in nearly all unsold rows tells too, even a level, or a gap that half the sales have.
_NEARLY_ALL = 0.95
# A column repeats the date if no more than this share of its variance lies within months.
_CLOCK = 0.01


def only_sales_have(column: Column, is_unsold: Array, sold: Array) -> bool:
    """As with the transfer tax or the kind of deed. ``sold`` lists the rows that are sales."""
    if is_unsold.sum() < _LEAST_UNSOLD:
        return False
    gaps = column.is_gap[is_unsold].mean(), column.is_gap[sold].mean()
    if gaps[0] >= _NEARLY_ALL and gaps[1] <= 0.5:
        return True
    cells = column.distinct
    unsold, sales = (
        np.bincount(cells.of_rows[rows], minlength=len(cells.cells)) for rows in (is_unsold, sold)
    )
    is_stand_in = (unsold >= _LEAST_UNSOLD) & (
        _TIMES_RARER * sales / sold.size <= unsold / unsold.sum()
    )
    if column.kind != "category" and np.count_nonzero(sales) > VALUES_OF_AMOUNT:
        # An amount that the unsold lack is the sale's, however many sales are exempt or for cash.
        usual = unsold.argmax()
        if unsold[usual] >= _NEARLY_ALL * unsold.sum() and sales[usual] <= _MOST * sold.size:
            return True
    if column.kind == "category":
        # Otherwise they may be real: districts, buildings or kinds of property without a sale.
        is_stand_in &= (unsold >= _NEARLY_ALL * unsold.sum()) | [
            cell is None for cell in cells.cells
        ]
    elif 5 * is_stand_in.sum() > np.count_nonzero(sales):
        is_stand_in &= unsold >= _NEARLY_ALL * unsold.sum()
    return bool(unsold[is_stand_in].sum() >= _MOST * unsold.sum())


def repeats_the_date(column: Column, sold: Array, days: Array) -> bool:
    """As the year of sale does. It would take the market's rise from the index."""
    sold, days = sold[~np.isnan(days)], days[~np.isnan(days)]
    months, of_sales = np.unique(days.astype("M8[D]").astype("M8[M]"), return_inverse=True)
    values = column.distinct.of_rows if column.kind == "category" else column.values
    values = np.nan_to_num(values[sold, None].astype(float))
    within = values - group_means(of_sales, values, months.size)[0][of_sales]
    spare = sold.size - months.size
    return bool(spare >= 10 and np.sum(within**2) / spare < _CLOCK * values.var())
