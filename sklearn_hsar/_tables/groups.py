"""Labels that tie rows into groups."""

from typing import Any

import numpy as np

from .._typing import Array
from .columns import from_array
from .distinct import Distinct
from .response import check_aligned
from .spelling import unify


def as_groups(groups: Any, n_rows: int, *aligned: Any) -> Array:
    """A code for each row, and NaN for one in no group. ``aligned`` are the rows' tables."""
    labels = groups.to_pylist() if hasattr(groups, "to_pylist") else groups
    labels = np.array(labels, dtype=object)
    if labels.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"groups has shape {labels.shape}, but X has {n_rows} rows. Give one label for each "
            "row, sold or not, with None for a row in no group."
        )
    check_aligned(groups, "groups", aligned)
    labels = labels.ravel()
    labels[from_array(labels).is_gap] = None
    distinct = Distinct.of(labels)
    given = [cell for cell, text in zip(distinct.cells, distinct.texts, strict=True) if text]
    numbers: dict[Any, int] = {}
    unified = (numbers.setdefault(label, len(numbers)) for label in unify(given)[0])
    codes = dict(zip(given, unified, strict=True))
    return np.array([codes.get(cell, np.nan) for cell in distinct.cells], float)[distinct.of_rows]
