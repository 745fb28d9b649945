"""Factors of A = I - rho W, where W is not similar to a symmetric matrix."""

import numpy as np
from scipy import sparse

from .._typing import Array, Sparse
from .backends import analyze_sparse
from .normal import NormalMatrix, apply_filter
from .patterns import lower_triangle, major_indices, with_values
from .superlu import SuperLU

# A'A has the square of A's condition. Within these limits on |rho| times W's largest row sum and
# column sum, that costs its log-determinant about the rounding of a sum over MANY_UNITS.
_LARGEST_SUMS = np.array([0.9, 4.0])
MANY_UNITS = 5_000


class OneWayFactor:
    """CHOLMOD factorises A'A sooner than SuperLU does A, so it is used wherever it is as exact.

    The choice depends on rho alone, and only one factor is held at a time.
    """

    def __init__(self, W: Sparse, backend: str, ordered: bool, normal: NormalMatrix | None) -> None:
        self._W, self._backend, self._ordered = W, backend, ordered
        self._normal = normal if backend != "scipy" and W.shape[0] >= MANY_UNITS else None
        sizes, ones = with_values(W, np.abs(W.data)), np.ones(W.shape[0])
        self._sums = np.array([(sizes @ ones).max(), (ones @ sizes).max()])
        self._factor: _LU | _NormalEquations | None = None

    def factorize(self, rho: float) -> float:
        if self._normal is not None and np.all(abs(rho) * self._sums <= _LARGEST_SUMS):
            if not isinstance(self._factor, _NormalEquations):
                self._factor = _NormalEquations(self._W, self._normal)
        elif not isinstance(self._factor, _LU):
            self._factor = _LU(self._W, self._backend, self._ordered)
        return self._factor.factorize(rho)

    def solve(self, b: Array, transposed: bool) -> Array:
        assert self._factor is not None
        return self._factor.solve(b, transposed)


class _NormalEquations:
    def __init__(self, W: Sparse, normal: NormalMatrix) -> None:
        self._W, self._normal, self._cholesky = W, normal, normal.new_cholesky()

    def factorize(self, rho: float) -> float:
        self._rho = rho
        return self._cholesky.factorize(self._normal.values(rho)) / 2

    def solve(self, b: Array, transposed: bool) -> Array:
        if transposed:
            return apply_filter(self._W, self._rho, self._cholesky.solve(b), False)
        return self._cholesky.solve(apply_filter(self._W, self._rho, b, True))


class _LU:
    """Of the transpose of A, which is quicker for nearest neighbours."""

    def __init__(self, W: Sparse, backend: str, ordered: bool) -> None:
        units = order = np.arange(W.shape[0])
        if not ordered:
            # CHOLMOD's order, where there is one, gives SuperLU larger blocks than its own.
            links = with_values(W, np.ones(W.nnz, dtype=bool))
            links = links + links.T + sparse.eye_array(units.size, format="csr", dtype=bool)
            order = analyze_sparse(lower_triangle(links), backend).order
        rows = np.concatenate([major_indices(W), units])
        columns = np.concatenate([W.indices, units])
        self._lu = SuperLU(columns, rows, np.arange(rows.size), order, panels_from=18)
        self._links, self._ones = W.data, np.ones(units.size)

    def factorize(self, rho: float) -> float:
        pivots = self._lu.pivots(np.concatenate([-rho * self._links, self._ones]), 0.01)
        return float(np.log(np.abs(pivots)).sum())

    def solve(self, b: Array, transposed: bool) -> Array:
        return self._lu.solve(b, "N" if transposed else "T")
