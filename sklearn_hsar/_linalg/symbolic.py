"""The number of entries in a Cholesky factor, from the matrix's pattern alone."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._typing import Array, Sparse
from .patterns import invert_order, major_indices, with_values


def envelope(lower: Sparse) -> Array:
    """How far each row reaches to the left of the diagonal. The factor's row reaches as far."""
    own = np.arange(lower.shape[0], dtype=lower.indices.dtype)
    first = own.copy()
    np.minimum.at(first, lower.indices, major_indices(lower))
    return own - first


def factor_size(lower: Sparse) -> int:
    """Exactly, in the order given.

    Row i of the factor holds the paths in the elimination tree from row i's entries up to i
    (Liu 1990). In preorder, each path adds what lies below its meeting with the one before.
    """
    n = lower.shape[0]
    rows = with_values(lower, np.ones(lower.nnz, dtype=bool)).tocsr()
    parent = _elimination_tree(rows)
    depth, rank = _depths_and_preorder(parent)
    rows = sparse.csr_array((rows.data, rank[rows.indices], rows.indptr), shape=(n, n + 1))
    rows.sort_indices()
    depth = depth[invert_order(rank)]
    # A row begins with its diagonal, the root of its paths.
    later = np.ones(rows.nnz, dtype=bool)
    later[rows.indptr[:-1]] = False
    ends, before = rows.indices[later], rows.indices[np.roll(later, -1)]
    meeting = _range_minima(depth, before + 1, ends) - 1
    return n + int(np.sum(depth[ends] - meeting, dtype=np.int64))


def _elimination_tree(rows: Sparse) -> Array:
    """Each column's parent, or n. A spanning forest by the later end of each link has the same."""
    n = rows.shape[0]
    forest = csgraph.minimum_spanning_tree(with_values(rows, major_indices(rows) + 1.0)).tocoo()
    late, early = np.maximum(forest.row, forest.col), np.minimum(forest.row, forest.col)
    order = np.argsort(late, kind="stable")
    parent, top = [n] * (n + 1), list(range(n))
    for i, j in zip(late[order].tolist(), early[order].tolist(), strict=True):
        while top[j] != j:
            top[j], j = i, top[j]
        parent[j] = top[j] = i
    return np.array(parent, dtype=np.int32)


def _sum_to_root(values: Array, parent: Array) -> Array:
    """Over each node and its ancestors, by pointer jumping. The root, last, must hold zero."""
    while np.any(parent != parent[-1]):
        values, parent = values + values[parent], parent[parent]
    return values


def _depths_and_preorder(parent: Array) -> tuple[Array, Array]:
    n = parent.size - 1
    sizes = [1] * (n + 1)
    offsets = [0] * (n + 1)
    for node, above in enumerate(parent[:-1].tolist()):
        offsets[node] = sizes[above]
        sizes[above] += sizes[node]
    steps = (np.arange(n + 1) < n).astype(np.int32)
    return _sum_to_root(steps, parent), _sum_to_root(np.array(offsets, dtype=np.int32), parent)


def _range_minima(values: Array, first: Array, last: Array) -> Array:
    """The minima of ``values[first : last + 1]``, from those of windows that double in length."""
    minima, lengths = np.empty(first.size, dtype=values.dtype), last - first + 1
    todo, width = np.arange(first.size), 1
    while todo.size:
        fits = lengths[todo] < 2 * width
        now, todo = todo[fits], todo[~fits]
        minima[now] = np.minimum(values[first[now]], values[last[now] - width + 1])
        values, width = np.minimum(values[:-width], values[width:]), 2 * width
    return minima
