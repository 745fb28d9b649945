"""Noticing columns that only sales have, such as the price per square foot or the kind of deed."""

import numpy as np

from .._input.distinct import Distinct
from .._naming import few
from .._typing import Array
from .._warn import warn
from ..exceptions import ExtrapolationWarning
from .inputs import Inputs
from .sales import Sales

_LEAST_UNSOLD = 10
# Nearly all unsold rows have one cell, which so few sales have: if it is a gap, or if it is not.
_NEARLY_ALL, _SALES_WITH_GAP, _SALES_WITH_CELL = 0.95, 0.5, 0.05


def warn_of_sale_only_columns(known: Inputs, is_unsold: Array, sales: Sales) -> list[str]:
    """``is_unsold`` marks rows of ``known``. Returns the warning, if any, for the summary."""
    if is_unsold.sum() < _LEAST_UNSOLD:
        return []
    names, has_dates = [], False
    for j in known.sources[~known.is_coordinate & ~known.is_date].tolist():
        cells = Distinct.of(known.table.columns[j].values[is_unsold])
        if cells.counts.max() < _NEARLY_ALL * is_unsold.sum():
            continue
        cell, of_sales = cells.cells[int(cells.counts.argmax())], sales.inputs.table.columns[j]
        share = np.mean(of_sales.is_gap if cell is None else of_sales.values == cell)
        if share <= (_SALES_WITH_GAP if cell is None else _SALES_WITH_CELL):
            names.append(known.table.name(j))
            has_dates |= of_sales.kind == "date"
    if not names:
        return []
    note = (
        f"Only sales have column {few(names, 10)}: nearly all unsold rows have a gap or one "
        "placeholder there. The model leans on what those rows lack, so the summary's errors do "
        f"not hold for them. Drop such columns, or pass column_types={{{names[0]!r}: 'ignore'}}."
    )
    if has_dates and not known.is_date.any():
        note += " If one dates the sale, name it with sale_date instead."
    warn(note, ExtrapolationWarning)
    return [note]
