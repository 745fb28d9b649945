"""The spatial filter A = I - rho W: its log-determinant and its solves."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from .._typing import Array, Sparse
from .cholesky import analyze
from .patterns import lower_triangle, major_indices, with_values
from .superlu import SuperLU


class Filter:
    """Keeps the factor for the last rho that needed one, and every log-determinant so far.

    ``ordered`` says that W is in a fill-reducing order already.
    """

    def __init__(self, W: Sparse, backend: str, *, ordered: bool = False) -> None:
        n = W.shape[0]
        self._rho: float | None = None
        self._log_dets: dict[float, float] = {}
        similar = symmetrize(W)
        self.is_symmetric = similar is not None
        if similar is not None:
            S, self._scale = similar
            pattern = lower_triangle(S + sparse.eye_array(n, format="csr"))
            self._cholesky = analyze(pattern, backend, ordered=ordered)
            self._diagonal = pattern.indptr[:-1].astype(np.intp)
            self._links = pattern.data
        else:
            units = np.arange(n)
            rows = np.concatenate([major_indices(W), units])
            columns = np.concatenate([W.indices, units])
            self._lu = SuperLU(rows, columns, np.arange(rows.size), n, ordered=ordered)
            self._diagonal = W.nnz + units
            self._links = np.concatenate([W.data, np.zeros(n)])

    def _factorize(self, rho: float) -> None:
        if rho == self._rho:
            return
        self._rho = None
        values = -rho * self._links
        values[self._diagonal] = 1.0
        if self.is_symmetric:
            self._log_dets[rho] = self._cholesky.factorize(values)
        else:
            self._log_dets[rho] = float(np.log(np.abs(self._lu.pivots(values, 0.01))).sum())
        self._rho = rho

    def log_det(self, rho: float) -> float:
        if rho not in self._log_dets:
            self._factorize(rho)
        return self._log_dets[rho]

    def solve(self, rho: float, b: Array, *, transposed: bool = False) -> Array:
        self._factorize(rho)
        if not self.is_symmetric:
            return self._lu.solve(b, "T" if transposed else "N")
        scale = 1 / self._scale if transposed else self._scale
        if b.ndim == 2:
            scale = scale[:, None]
        solution = self._cholesky.solve(b * scale)
        solution /= scale
        return solution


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
