"""Weights from the Delaunay triangulation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay, KDTree, QhullError

from .._typing import Array, Sparse
from ._builder import Attacher, WeightsBuilder
from ._nearest import nearest
from ._spots import Spots

# Points whose width is this share of their length, or less, lie on a line.
_THIN = 1e-6


class DelaunayWeights(WeightsBuilder):
    """Equal weights on the units whose Voronoi cells share an edge with a unit's own.

    Units at one spot are neighbours of each other and of all units at the adjacent spots. A new
    location looks to the nearest fitted unit, in whose cell it lies, and to that unit's
    neighbours.

    Parameters
    ----------
    coords : pair of str or int, or "geometry"
        The names or positions of the coordinates in X, which are then not covariates.
        ``"geometry"`` takes a point in each shape of a GeoDataFrame, with great-circle distance
        if its CRS is geographic.
    metric : {"auto", "euclidean", "haversine"}, default="auto"
        ``"haversine"`` takes longitude and latitude, in degrees. ``"auto"`` is that for columns
        with those names, and otherwise the plane.
    shared_spots : {"auto", "separate", "merge"}, default="auto"
        With ``"merge"`` the graph links distinct spots, and the units at a spot share its field.
        ``"auto"`` does so in estimators, and not in ``build``.

    See Also
    --------
    KNNWeights : The k nearest units.

    Examples
    --------
    >>> from sklearn_hsar.weights import DelaunayWeights
    >>> points = [[0, 0], [1, 0], [3, 0], [3, 1]]
    >>> print(DelaunayWeights(coords=[0, 1]).build(points).toarray()[0])
    [0.  0.5 0.  0.5]
    """

    def __init__(
        self, *, coords: Sequence[Any] | str, shared_spots: str = "auto", metric: str = "auto"
    ) -> None:
        self.coords = coords
        self.shared_spots = shared_spots
        self.metric = metric

    def _links(self, points: Array) -> Sparse:
        n, spots = len(points), Spots(points)
        adjacent, vertex = _triangulate(_flattened(spots.points))
        adjacent = adjacent + sparse.eye_array(len(spots.points))
        members = sparse.csr_array(
            (np.ones(n), vertex[spots.of], np.arange(n + 1)), shape=(n, len(spots.points))
        )
        size = members.T @ np.ones(n)
        self._require_room(size @ (adjacent @ size), 'Use shared_spots="merge" or KNNWeights')
        links = members @ adjacent @ members.T - sparse.eye_array(n)
        links.eliminate_zeros()
        return links.tocsr()

    def _linker(self, points: Array, W: Sparse) -> Attacher:
        spots = Spots(points)
        tree, first = KDTree(spots.points), spots.order[spots.start]
        around = (W + sparse.eye_array(len(points), format="csr")).sign()
        slack = self._slack(points)
        return lambda new: around[first[nearest(tree, new, 1, slack)[:, 0]]]


def _flattened(points: Array) -> Array:
    """Points on the globe by stereographic projection, which keeps circles and so triangles."""
    if points.shape[1] == 2:
        return points
    unit = points / np.linalg.norm(points, axis=1, keepdims=True)
    pole, *plane = np.linalg.svd(unit.mean(axis=0)[None])[2]
    pole *= np.sign(pole @ unit.mean(axis=0)) or 1
    return unit @ np.transpose(plane) / (1 + 1e-12 + unit @ pole)[:, None]


def _chain(along: Array) -> Sparse:
    order, n = np.argsort(along, kind="stable"), along.size
    chain = sparse.csr_array((np.ones(n - 1), (order[:-1], order[1:])), shape=(n, n))
    return chain + chain.T


def _triangulate(points: Array) -> tuple[Sparse, Array]:
    """Adjacency among distinct points, and the vertex that stands for each of them."""
    n = len(points)
    vertex = np.arange(n)
    # Qhull loses digits to large offsets, such as those of projected coordinates.
    centered = points - points.mean(axis=0)
    across, along = (centered @ np.linalg.eigh(centered.T @ centered)[1]).T
    single = np.array_equal(points, points.astype(np.float32)) and np.any(points % 0.5)
    rounding = 4 * float(np.finfo(np.float32 if single else float).eps) * np.abs(points).max()
    if np.ptp(across) <= min(rounding, 1e-2 * np.ptp(along)) + _THIN * np.ptp(along):
        return _chain(along), vertex
    try:
        mesh = Delaunay(centered)
    except QhullError:
        return _chain(along), vertex
    # Qhull leaves out points too close to a vertex to be told from it.
    vertex[mesh.coplanar[:, 0]] = mesh.coplanar[:, 2]
    return _edges(centered, mesh.simplices), vertex


def _edges(points: Array, triangles: Array) -> Sparse:
    """Those that rounding did not choose, unlike a square's diagonal or a flat triangle's side."""
    starts, ends = np.roll(triangles, 1, axis=1), np.roll(triangles, 2, axis=1)
    (ax, ay), (bx, by) = (np.moveaxis(points[k] - points[triangles], -1, 0) for k in (starts, ends))
    angles = np.arctan2(np.abs(ax * by - ay * bx), ax * bx + ay * by)
    is_real = angles.max(axis=1) < np.pi - _THIN
    i, j = starts[is_real].ravel(), ends[is_real].ravel()
    # Two cells meet in a mere point if the angles that face their edge add up to a straight one.
    # Each has 1 added, so that none is taken for no entry.
    facing = sparse.csr_array((angles[is_real].ravel() + 1, (i, j)), shape=(len(points),) * 2)
    facing = facing + facing.T
    facing.data = 1.0 * (facing.data < 2 + np.pi - _THIN)
    facing.eliminate_zeros()
    return facing
