"""Points that share a location, and what crowds of them do to a graph."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .._linalg.patterns import major_indices
from .._typing import Array, Sparse
from .._warn import warn
from ..exceptions import PlaceWarning

# Points this close, as a share of the middle half of the map, are merged into one spot.
_SAME_SPOT = 2e-6
# Crowds cut a graph apart if this share of the units, and this many, look only to their own spot.
_CUT_SHARE, _CUT_UNITS = 0.05, 20
# They make it dense if a unit has so many links, and so many times as many as a spot would.
_DENSE_LINKS, _DENSE_RATIO = 40, 3


class Spots:
    """Points grouped by location. Spots are sorted by their coordinates, not by row order."""

    def __init__(self, points: Array) -> None:
        self.order = np.lexsort(points.T[::-1])
        ordered = points[self.order]
        is_first = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))
        self.points = ordered[is_first]
        self.start = np.flatnonzero(is_first)  # Where each spot begins in `order`.
        self.size = np.diff(self.start, append=len(points))
        self.of = np.empty(len(points), dtype=int)
        self.of[self.order] = np.cumsum(is_first) - 1
        self.rank = np.empty(len(points), dtype=int)  # Among the points at the same spot.
        self.rank[self.order] = np.arange(len(points)) - np.repeat(self.start, self.size)


def count_spots(points: Array) -> int:
    """Of those that differ at all. Sorting one column is much quicker than grouping."""
    return 1 + int(np.count_nonzero(np.diff(np.sort(points @ [1.0, np.pi]))))


def distinct_spots(points: Array) -> tuple[Array, Array]:
    """In order of appearance, and the spot of each point. A point with NaN has one to itself."""
    if not len(points):
        return points, np.zeros(0, dtype=int)
    spots = Spots(points)
    # Each set of spots that differ by rounding alone gets the first point of any of them.
    sets, earliest = _near_equal(spots.points), np.full(len(spots.points), len(points))
    np.minimum.at(earliest, sets, spots.order[spots.start])
    first, of_points = np.unique(earliest[sets][spots.of], return_inverse=True)
    return points[first], of_points


def _near_equal(points: Array) -> Array:
    """A label for each of these distinct points, which is the same for those that all but touch."""
    n, placed = len(points), np.flatnonzero(~np.isnan(points.sum(axis=1)))
    if placed.size < 2:
        return np.arange(n)
    # The quartiles, taken among the points, leave stray ones out.
    low, high = np.quantile(points[placed], [0.25, 0.75], axis=0, method="nearest")
    allowed = _SAME_SPOT * np.linalg.norm(high - low)
    i, j = placed[KDTree(points[placed]).query_pairs(allowed, output_type="ndarray")].T
    return connected_components(sparse.csr_matrix((np.ones(i.size), (i, j)), (n, n)), False)[1]


def warn_of_crowds(points: Array, W: Sparse, can_cut: bool) -> None:
    """``can_cut`` says whether a spot's own units can take the place of their other neighbours."""
    n = len(points)
    if n - count_spots(points) < _CUT_SHARE * n / 2:
        return
    spots, rows = Spots(points), major_indices(W)
    source, target = spots.of[rows], spots.of[W.indices]
    is_outward = source != target
    n_cut = np.count_nonzero(np.bincount(rows[is_outward], minlength=n) == 0) * can_cut
    # The first unit of a spot links to all that any of them does.
    is_first = (spots.rank[rows] == 0) & (spots.rank[W.indices] == 0)
    per_unit, per_spot = W.nnz / n, np.count_nonzero(is_first) / spots.size.size
    if n_cut >= max(_CUT_SHARE * n, _CUT_UNITS):
        effect = f"{n_cut:,} of them have no neighbour anywhere else, and learn nothing from there"
    elif not can_cut and per_unit > max(_DENSE_LINKS, _DENSE_RATIO * per_spot):
        effect = f"That gives each unit {per_unit:,.0f} links, which makes the fit slow"
    else:
        return
    x, y = spots.points[spots.size.argmax()]
    warn(
        f"{n:,} units share {spots.size.size:,} spots, with {spots.size.max():,} at ({x:.8g}, "
        f'{y:.8g}). {effect}. Pass shared_spots="merge" to the builder, to link the spots instead.',
        PlaceWarning,
    )
