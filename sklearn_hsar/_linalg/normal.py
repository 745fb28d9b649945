"""Products with A = I - rho W: by vectors, and A'A = I - rho (W + W') + rho^2 W'W."""

import numpy as np
from scipy import sparse

from .._typing import Array, Sparse
from .backends import TABLE, analyze, analyze_sparse
from .band import Band
from .cholesky import Cholesky
from .memory import check_factor, check_product
from .patterns import lower_triangle, permute_lower


def apply_filter(W: Sparse, rho: float, b: Array, transposed: bool) -> Array:
    """A b, or A' b."""
    W = W.T if transposed else W
    result = np.empty(b.shape, order="F")
    # SciPy multiplies by one column far faster than by a few.
    for product, column in zip(np.atleast_2d(result.T), np.atleast_2d(b.T), strict=True):
        product[:] = W @ column
    result *= -rho
    result += b
    return result


class NormalMatrix:
    """A'A at any rho, on one pattern. Its row i is unit ``order[i]`` of W.

    Relabelling the units once spares a permutation in every factorisation.
    """

    def __init__(self, W: Sparse, backend: str) -> None:
        bytes_per_entry = TABLE[backend].bytes_per_entry
        check_product(W, bytes_per_entry)
        self._backend = backend
        Wt = W.T.tocsr()
        identity = sparse.eye_array(W.shape[0], format="csr")
        # As one complex matrix, the terms share a pattern.
        links = W + Wt + identity
        terms = lower_triangle(links) + 1j * lower_triangle(Wt @ W)
        ordering = analyze(terms, backend)
        self.order, self.is_banded = ordering.order, isinstance(ordering, Band)
        del ordering
        terms = permute_lower(terms, self.order)
        check_factor(terms, bytes_per_entry)
        self.diagonal = terms.indptr[:-1].astype(np.intp)
        linear, self._quadratic = terms.data.real.copy(), terms.data.imag.copy()
        linear[self.diagonal] = 0.0
        self.pattern = sparse.csc_array((linear, terms.indices, terms.indptr), W.shape)

    def values(self, rho: float, added: Array | float = 0.0) -> Array:
        """The entries on the pattern, with ``added`` to the diagonal."""
        values = rho * self._quadratic
        values -= self.pattern.data
        values *= rho
        values[self.diagonal] += 1 + added
        return values

    def trace_of_slope(self, rho: float, entries: Array) -> float:
        """tr(M d(A'A)/d rho), for the symmetric M that has these entries on the pattern."""
        slope = 2 * rho * self._quadratic - self.pattern.data
        return float(2 * slope @ entries - slope[self.diagonal] @ entries[self.diagonal])

    def new_cholesky(self) -> Cholesky:
        analysis = analyze if self.is_banded else analyze_sparse
        return analysis(self.pattern, self._backend, ordered=True)

    def new_sparse_cholesky(self) -> Cholesky:
        """For callers that mostly want ``lower``."""
        return analyze_sparse(self.pattern, self._backend, ordered=not self.is_banded)
