"""CHOLMOD, through either generation of scikit-sparse's API."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy import sparse
from sksparse import cholmod

from .._typing import Array, Sparse
from .memory import factor_too_large
from .threads import serial_openmp

# Beyond this many entries in the matrix, its factor may overflow 32-bit indices.
_LONG_INDICES = 20_000_000
_OVERFLOW = getattr(cholmod, "CholmodOverflowError", None) or cholmod.CholmodTooLargeError


@contextmanager
def _translated_errors() -> Iterator[None]:
    try:
        yield
    except cholmod.CholmodNotPositiveDefiniteError:
        raise np.linalg.LinAlgError("The matrix is not positive definite.") from None
    except (cholmod.CholmodOutOfMemoryError, _OVERFLOW) as error:
        raise factor_too_large() from error


def _template(pattern: Sparse) -> Sparse:
    index = np.int64 if pattern.nnz > _LONG_INDICES else np.int32
    matrix = sparse.csc_matrix(pattern.shape)
    # Assigned directly, because the constructor would choose the index type itself.
    matrix.indptr = pattern.indptr.astype(index, copy=False)
    matrix.indices = pattern.indices.astype(index, copy=False)
    matrix.data = np.ones(pattern.nnz)
    return matrix


class _Cholmod04:
    def __init__(self, pattern: Sparse, ordered: bool) -> None:
        self._matrix = _template(pattern)
        with _translated_errors():
            self._factor = cholmod.analyze(
                self._matrix, ordering_method="natural" if ordered else "amd"
            )

    @property
    def order(self) -> Array:
        return np.array(self._factor.P())

    def factorize(self, values: Array) -> float:
        self._matrix.data = values
        with _translated_errors(), serial_openmp():
            self._factor.cholesky_inplace(self._matrix)
        pivots = self._factor.D()
        # The simplicial mode factorises an indefinite matrix without complaint.
        if not pivots.min() > 0:
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        return float(np.log(pivots).sum())

    def solve(self, b: Array) -> Array:
        return self._factor.solve_A(b)

    def lower(self) -> tuple[Sparse, Array]:
        with _translated_errors():
            return self._factor.L(), self.order


class _Cholmod05:
    def __init__(self, pattern: Sparse, ordered: bool) -> None:
        self._matrix = _template(pattern)
        with _translated_errors():
            self._symbolic = cholmod.CholeskyFactor(
                sparse.csc_array(self._matrix), lower=True, order="natural" if ordered else "amd"
            )
        self._factor = self._symbolic.copy()

    @property
    def order(self) -> Array:
        return np.array(self._factor.perm)

    def factorize(self, values: Array) -> float:
        self._matrix.data = values
        if self._symbolic.is_super and not self._factor.is_super:
            # 0.5.0 leaves its factor simplicial, which is several times slower to compute again.
            self._factor = self._symbolic.copy()
        with _translated_errors(), serial_openmp():
            self._factor.factorize(sparse.csc_array(self._matrix), ldl=False)
        return float(self._factor.logdet())

    def solve(self, b: Array) -> Array:
        with warnings.catch_warnings():
            # Its condition estimate reads a widely scaled diagonal, which is harmless, as trouble.
            warnings.simplefilter("ignore", cholmod.CholmodWarning)
            return self._factor.solve(b)

    def lower(self) -> tuple[Sparse, Array]:
        # `.L` drops explicit zeros. `.factor` keeps them, but turns its owner simplicial.
        with _translated_errors():
            owner = self._factor.copy()
            return owner.factor.copy(), self.order


def new_cholesky(pattern: Sparse, ordered: bool) -> _Cholmod04 | _Cholmod05:
    if hasattr(cholmod, "CholeskyFactor"):
        return _Cholmod05(pattern, ordered)
    return _Cholmod04(pattern, ordered)
