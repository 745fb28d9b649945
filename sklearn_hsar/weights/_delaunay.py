"""Weights from the Delaunay triangulation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay, KDTree, QhullError

from .._typing import Array, Sparse
from ._builder import Spots, WeightsBuilder


class DelaunayWeights(WeightsBuilder):
    """Equal weights on the units whose Voronoi cells touch a unit's own.

    Units at one spot are neighbours of each other and of all units at the adjacent spots. A new
    location looks to the nearest fitted unit, in whose cell it lies, and to that unit's
    neighbours.

    Parameters
    ----------
    coords : pair of str or int
        The names or positions of projected coordinates in X. They are then not covariates.
    """

    def __init__(self, *, coords: Sequence[Any]) -> None:
        self.coords = coords

    def _links(self, points: Array) -> Sparse:
        n, spots = len(points), Spots(points)
        adjacent, vertex = _triangulate(spots.points)
        adjacent = adjacent + sparse.eye_array(len(spots.points))
        members = sparse.csr_array(
            (np.ones(n), vertex[spots.of], np.arange(n + 1)), shape=(n, len(spots.points))
        )
        size = members.T @ np.ones(n)
        self._require_room(size @ (adjacent @ size), "Use KNNWeights where many units share a spot")
        links = members @ adjacent @ members.T - sparse.eye_array(n)
        links.eliminate_zeros()
        return links.tocsr()

    def _links_from(self, new: Array, points: Array, W: Sparse) -> Sparse:
        spots = Spots(points)
        nearest = spots.order[spots.start[KDTree(spots.points).query(new)[1]]]
        return (W + sparse.eye_array(len(points), format="csr"))[nearest].sign()


def _triangulate(points: Array) -> tuple[Sparse, Array]:
    """Adjacency among distinct points, and the vertex that stands for each of them."""
    n = len(points)
    vertex = np.arange(n)
    # Qhull loses digits to large offsets, such as those of projected coordinates.
    centered = points - points.mean(axis=0)
    try:
        mesh = Delaunay(centered)
    except QhullError:
        # The points lie on a line, or are fewer than three.
        along = np.argsort(centered[:, np.ptp(centered, axis=0).argmax()], kind="stable")
        chain = sparse.csr_array((np.ones(n - 1), (along[:-1], along[1:])), shape=(n, n))
        return chain + chain.T, vertex
    # Qhull leaves out points too close to a vertex to be told from it.
    vertex[mesh.coplanar[:, 0]] = mesh.coplanar[:, 2]
    indptr, indices = mesh.vertex_neighbor_vertices
    return sparse.csr_array((np.ones(indices.size), indices, indptr), shape=(n, n)), vertex
