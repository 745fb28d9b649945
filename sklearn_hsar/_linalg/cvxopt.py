"""The CHOLMOD inside cvxopt's wheels."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from cvxopt import amd, cholmod, matrix, spmatrix
from scipy import sparse

from .._typing import Array, Sparse
from .memory import factor_too_large
from .patterns import major_indices

# Let CHOLMOD choose between its two methods, and use the order that it is given.
_OPTIONS = {"supernodal": 1, "nmethods": 1, "postorder": True, "print": 0}
# The systems that cholmod.solve can solve: D x = b, and x = P b.
_DIAGONAL, _PERMUTATION = 6, 7
_lock = threading.Lock()


@contextmanager
def _our_options() -> Iterator[None]:
    """They belong to the process, where other users of cvxopt may have set their own."""
    with _lock:
        theirs = dict(cholmod.options)
        cholmod.options.clear()
        cholmod.options.update(_OPTIONS)
        try:
            yield
        except ArithmeticError:
            raise np.linalg.LinAlgError("The matrix is not positive definite.") from None
        except MemoryError as error:
            raise factor_too_large() from error
        finally:
            cholmod.options.clear()
            cholmod.options.update(theirs)


def _indices(values: Array) -> Any:
    return matrix(np.ascontiguousarray(values, dtype=np.intc))


class _Cholesky:
    def __init__(self, pattern: Sparse, ordered: bool) -> None:
        self._n = pattern.shape[0]
        rows, columns = _indices(pattern.indices), _indices(major_indices(pattern))
        self._matrix = spmatrix(1.0, rows, columns, pattern.shape)
        self.order = np.arange(self._n) if ordered else np.ravel(amd.order(self._matrix))
        self._is_spent = self._is_simplicial = False

    @cached_property
    def _factor(self) -> Any:
        return cholmod.symbolic(self._matrix, _indices(self.order))

    def factorize(self, values: Array) -> float:
        self._matrix.V = matrix(values)
        return self._numeric()

    def _numeric(self) -> float:
        with _our_options():
            cholmod.numeric(self._matrix, self._factor)
            self._is_spent = False
            try:
                pivots = np.ravel(cholmod.diag(self._factor)) ** 2
            except ValueError:
                self._is_simplicial = True
        if self._is_simplicial:
            pivots = 1 / self.solve(np.ones(self._n), _DIAGONAL)
        # The simplicial method factorises an indefinite matrix without complaint.
        if not pivots.min() > 0:
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        return float(np.log(pivots).sum())

    def solve(self, b: Array, system: int = 0) -> Array:
        if self._is_spent:
            self._numeric()
        solution = matrix(0.0, (self._n, b.size // self._n))
        values = np.asarray(solution)
        values[:] = b.reshape(self._n, -1)
        with _our_options():
            cholmod.solve(self._factor, solution, sys=system)
        return values[:, 0] if b.ndim == 1 else values

    def lower(self) -> tuple[Sparse, Array]:
        order = self.solve(np.arange(float(self._n)), _PERMUTATION).astype(np.intp)
        with _our_options():
            # This takes the values out of the factor.
            factor = cholmod.getfactor(vars(self).pop("_factor"))
        self._is_spent = True
        indptr, indices, data = (np.asarray(part)[:, 0] for part in factor.CCS)
        del factor
        L = sparse.csc_array((data, indices, indptr), shape=(self._n, self._n))
        if self._is_simplicial:
            # It holds D on the diagonal of L in L D L'.
            roots = np.sqrt(L.data[L.indptr[:-1]])
            L.data[L.indptr[:-1]] = 1.0
            L.data *= np.repeat(roots, np.diff(L.indptr))
        return L, order


def new_cholesky(pattern: Sparse, ordered: bool) -> _Cholesky:
    return _Cholesky(pattern, ordered)
