"""Sales that are listed twice: under one unit, or under two units at one spot."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._inference.copies import copies_message, find_copies
from .._naming import few
from .._typing import Array
from .._warn import warn
from ..exceptions import DegenerateFitWarning
from .sales import Sales

# Flats in one building do sell at one price, so fewer than this share of the sales draw no warning.
_SOME_FLATS = 0.05


def find_twins(sales: Sales) -> tuple[list[Array], list[str]]:
    """Labellings whose sales belong in one fold, and notes. A unit's copies lose their trust."""
    rows, notes = sales.rows, []
    cells = np.nan_to_num(np.c_[rows.places, rows.days, rows.numbers, rows.codes], nan=np.inf)
    if (copies := find_copies(rows.units, sales.y, cells)[0]).size:
        sales.trust[copies] = 0.0
        notes.append(copies_message(sales.in_X[copies]))
        warn(notes[-1], DegenerateFitWarning)
    if not rows.places.size:
        return [], notes
    spots = np.where(rows.is_placed, _numbered(cells[:, :2]), len(rows) + rows.units)
    later, earlier = find_copies(spots, sales.y, cells)
    chains = sparse.csr_matrix((np.ones(later.size), (later, earlier)), shape=(spots.size,) * 2)
    if (others := later[rows.units[later] != rows.units[earlier]]).size:
        notes.append(
            f"{others.size:,} sales have the price and the spot of another unit's sale, and share "
            f"its fold: rows {few(np.sort(sales.in_X[others]))}. If they are listed twice, drop "
            "rows that are copies of others. For resales, use unit_id."
        )
        if others.size >= _SOME_FLATS * spots.size:
            warn(notes[-1], DegenerateFitWarning)
    return [
        rows.roll.layout.houses(sales.in_X),
        _numbered(np.c_[sales.y, cells]),
        connected_components(chains, directed=False)[1],
    ], notes


def _numbered(rows: Array) -> Array:
    return np.unique(rows, axis=0, return_inverse=True)[1].ravel()
