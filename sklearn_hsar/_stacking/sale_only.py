"""Noticing columns that only sales have, such as the price per square foot or the kind of deed."""

import numpy as np

from .._naming import few
from .._tables.distinct import Distinct
from .._typing import Array
from .._warn import warn
from ..exceptions import ExtrapolationWarning
from .inputs import Inputs

_LEAST_UNSOLD = 10
# Placeholders fill most of the unsold rows, and each is so many times rarer among the sales.
_MOST, _TIMES_RARER = 0.75, 20
# Numbers may have several, such as districts' medians, if the sales have so many times the values.
_TIMES_AS_VARIED = 5
# A gap in nearly all unsold rows tells too, even where half of the sales have it.
_NEARLY_ALL, _SALES_WITH_GAP = 0.95, 0.5


def placeholders(cells: Distinct, is_category: bool, is_unsold: Array, sold: Array) -> Array:
    """Whether each cell is one. ``is_unsold`` marks rows, and ``sold`` lists them."""
    unsold, sales = (
        np.bincount(cells.of_rows[rows], minlength=len(cells.cells)) for rows in (is_unsold, sold)
    )
    is_found = (unsold >= _LEAST_UNSOLD) & (
        _TIMES_RARER * sales * unsold.sum() <= unsold * sales.sum()
    )
    # Otherwise they may be real: districts or buildings without a sale.
    if is_category or _TIMES_AS_VARIED * is_found.sum() > np.count_nonzero(sales):
        is_found &= (unsold == unsold.max()) | np.array([cell is None for cell in cells.cells])
    return is_found & (unsold[is_found].sum() >= _MOST * unsold.sum())


def warn_of_sale_only_columns(known: Inputs, is_unsold: Array, sold: Array) -> list[str]:
    """Returns the warning, if any, for the summary."""
    if is_unsold.sum() < _LEAST_UNSOLD:
        return []
    names, has_dates = [], False
    for k in np.flatnonzero(~known.is_coordinate & ~known.is_date).tolist():
        column = known.table.columns[j := int(known.sources[k])]
        is_gap = column.is_gap
        is_empty = (
            is_gap[is_unsold].mean() >= _NEARLY_ALL and is_gap[sold].mean() <= _SALES_WITH_GAP
        )
        if is_empty or placeholders(column.distinct, known.is_category[k], is_unsold, sold).any():
            names.append(known.table.name(j))
            has_dates |= column.kind == "date"
    if not names:
        return []
    note = (
        f"Only sales have column {few(names, 10)}: most unsold rows have a gap or a placeholder "
        "there. The model leans on what those rows lack, so the summary's errors do not hold for "
        f"them. Drop such columns, or pass column_types={{{names[0]!r}: 'ignore'}}."
    )
    if has_dates and not known.is_date.any():
        note += " If one dates the sale, name it with sale_date instead."
    warn(note, ExtrapolationWarning)
    return [note]
