"""Whether a matrix of weights is a symmetric one in disguise."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from .._typing import Array, Sparse
from .patterns import major_indices, with_values


def symmetrize(W: Sparse) -> tuple[Sparse, Array] | None:
    """Find s such that S = diag(s) W / diag(s) is symmetric. Return S and s, or None.

    Every row-standardised symmetric graph has one, and I - rho S is far sparser than A'A.
    """
    Wt = W.T.tocsr()
    if not (np.array_equal(W.indptr, Wt.indptr) and np.array_equal(W.indices, Wt.indices)):
        return None
    ratio = Wt.data / W.data
    if not np.all(ratio > 0):
        return None
    rows, log_ratio = major_indices(W), np.log(ratio)

    def balances(log_d: Array) -> bool:
        return bool(np.all(np.abs(log_d[rows] - log_d[W.indices] - log_ratio) < 1e-12))

    log_d = np.log(np.maximum(np.diff(W.indptr), 1))  # Right for standardised binary graphs.
    if not balances(log_d):
        log_d = _potential(W, log_ratio)
        if np.ptp(log_d) > 60 or not balances(log_d):
            return None
    return with_values(W, W.data * np.sqrt(ratio)), np.exp(log_d / 2)


def _potential(W: Sparse, difference: Array) -> Array:
    """Values whose differences along a spanning forest of W are ``difference``."""
    n = W.shape[0]
    _, component = connected_components(W, directed=False)
    roots = np.unique(component, return_index=True)[1]
    # One extra unit that links to every component lets a single search span them all.
    joined = sparse.csr_array(
        (
            np.ones(W.nnz + roots.size),
            np.concatenate([W.indices, roots]).astype(W.indices.dtype),
            np.append(W.indptr, W.nnz + roots.size).astype(W.indices.dtype),
        ),
        shape=(n + 1, n + 1),
    )
    parent = breadth_first_order(joined, n)[1]
    parent[n] = n
    rows = major_indices(W)
    to_parent = W.indices == parent[rows]
    total = np.zeros(n + 1)
    total[rows[to_parent]] = difference[to_parent]
    while np.any(parent != n):
        total, parent = total + total[parent], parent[parent]
    return total[:n]
