"""Sales that are listed twice: under one unit, or under two units at one spot."""

from typing import NamedTuple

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


class Twins(NamedTuple):
    copies: Array  # The sales that repeat one of their own unit.
    labellings: list[Array]  # In each, the sales with one label belong in one fold.
    notes: list[str]


def find_twins(sales: Sales) -> Twins:
    """Warns of what it finds."""
    cells, notes = np.nan_to_num(sales.inputs.own, nan=np.inf), []
    copies = find_copies(sales.units, sales.y, cells)[0]
    if copies.size:
        notes.append(copies_message(sales.rows[copies]))
        warn(notes[-1], DegenerateFitWarning)
    if not sales.inputs.is_coordinate.any():
        return Twins(copies, [], notes)
    identical, spots = (
        _numbered(np.c_[sales.y, cells]),
        _numbered(cells[:, sales.inputs.is_coordinate]),
    )
    spots = np.where(sales.inputs.is_placed, spots, spots.size + sales.units)
    later, earlier = find_copies(spots, sales.y, cells)
    chains = sparse.csr_matrix((np.ones(later.size), (later, earlier)), shape=(spots.size,) * 2)
    if (others := later[sales.units[later] != sales.units[earlier]]).size:
        notes.append(
            f"{others.size:,} sales have the price and the spot of another unit's sale, and share "
            f"its fold: rows {few(np.sort(sales.rows[others]))}. If they are listed twice, drop "
            "rows that are copies of others. For resales, use unit_id."
        )
        if others.size >= _SOME_FLATS * spots.size:
            warn(notes[-1], DegenerateFitWarning)
    return Twins(copies, [identical, connected_components(chains, directed=False)[1]], notes)


def _numbered(rows: Array) -> Array:
    return np.unique(rows, axis=0, return_inverse=True)[1].ravel()
