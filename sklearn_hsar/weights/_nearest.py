"""The nearest points, with ties settled so that neither rounding nor the units of length matter."""

import numpy as np
from scipy.spatial import KDTree

from .._typing import Array


def nearest(tree: KDTree, asking: Array, count: int, slack: float) -> Array:
    """Distances within ``slack`` of the last one tie, and the tree's earlier points win."""
    found, rows, width = np.empty((len(asking), count), dtype=int), np.arange(len(asking)), count
    if not slack:
        return tree.query(asking, count)[1].reshape(found.shape)
    while rows.size:
        width = min(width + 1 + 2 * (width - count), tree.n)
        distances, points = (a.reshape(-1, width) for a in tree.query(asking[rows], width))
        beyond = distances - distances[:, count - 1 : count]
        is_open = (beyond[:, -1] <= slack) & (width < tree.n)
        is_tied = (beyond[:, count:] <= slack).any(axis=1) & ~is_open
        ranks = np.where(np.abs(beyond[is_tied]) <= slack, 0, np.sign(beyond[is_tied]))
        order = np.argsort(ranks * tree.n + points[is_tied], axis=1)
        points[is_tied] = np.take_along_axis(points[is_tied], order, axis=1)
        found[rows], rows = points[:, :count], rows[is_open]
    return found
