"""The spatial filter A = I - rho W: its log-determinant and its solves."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from .._typing import Array, Sparse
from .backends import analyze
from .band import Band
from .cholesky import Cholesky
from .normal import NormalMatrix
from .one_way import OneWayFactor
from .patterns import invert_order, lower_triangle, major_indices, submatrix, with_values
from .symmetry import symmetrize

# The share of units that must be eliminated in closed form for that to repay its bookkeeping.
_PEELABLE = 0.4


class Filter:
    """Keeps the factor for the last rho that needed one, and every log-determinant so far.

    ``ordered`` says that W is in a fill-reducing order already. ``normal`` is A'A in W's order.
    """

    def __init__(
        self, W: Sparse, backend: str, *, ordered: bool = False, normal: NormalMatrix | None = None
    ) -> None:
        self._rho: float | None = None
        self._log_dets: dict[float, float] = {}
        self._factor: OneWayFactor | _Symmetric | _Peeled
        similar = symmetrize(W)
        self.is_symmetric = similar is not None
        if similar is None:
            self._factor = OneWayFactor(W, backend, ordered, normal)
        else:
            S, self._scale = similar
            self._factor = whole = _Symmetric(S, backend, ordered)
            if not ordered:
                order, is_banded = whole.cholesky.order, isinstance(whole.cholesky, Band)
                first = _every_other(S, order) if is_banded else _before_all_neighbours(S, order)
                if _PEELABLE <= first.mean() < 1:
                    self._factor = _Peeled(S, first, order, backend)

    def _factorize(self, rho: float) -> None:
        if rho != self._rho:
            self._rho = None
            self._log_dets[rho] = self._factor.factorize(rho)
            self._rho = rho

    def log_det(self, rho: float) -> float:
        if rho not in self._log_dets:
            self._factorize(rho)
        return self._log_dets[rho]

    def solve_symmetric(self, rho: float, b: Array) -> Array:
        """With I - rho S, for the symmetric S that W is similar to."""
        self._factorize(rho)
        assert not isinstance(self._factor, OneWayFactor)
        return self._factor.solve(b)

    def solve(self, rho: float, b: Array, *, transposed: bool = False) -> Array:
        if rho == 0:
            return b.astype(float)
        self._factorize(rho)
        if isinstance(self._factor, OneWayFactor):
            return self._factor.solve(b, transposed)
        scale = 1 / self._scale if transposed else self._scale
        if b.ndim == 2:
            scale = scale[:, None]
        solution = self._factor.solve(b * scale)
        solution /= scale
        return solution


class _Symmetric:
    """I - rho S by Cholesky."""

    def __init__(self, S: Sparse, backend: str, ordered: bool) -> None:
        pattern = lower_triangle(S + sparse.eye_array(S.shape[0], format="csr"))
        self.cholesky: Cholesky = analyze(pattern, backend, ordered=ordered)
        self._links, self._diagonal = pattern.data, pattern.indptr[:-1].astype(np.intp)

    def factorize(self, rho: float) -> float:
        values = -rho * self._links
        values[self._diagonal] = 1.0
        return self.cholesky.factorize(values)

    def solve(self, b: Array) -> Array:
        return self.cholesky.solve(b)


def _before_all_neighbours(S: Sparse, order: Array) -> Array:
    position = invert_order(order)
    rows = major_indices(S)
    return np.bincount(rows[position[S.indices] < position[rows]], minlength=order.size) == 0


def _every_other(S: Sparse, order: Array) -> Array:
    """The units an even number of steps from one end of a band, if no neighbour is so too."""
    links = with_values(S, np.ones(S.nnz))
    steps = dijkstra(sparse.csr_matrix(links), indices=order[0], unweighted=True)
    is_even = np.nan_to_num(steps, posinf=1) % 2 == 0
    return is_even & (links @ is_even == 0)


class _Peeled:
    """I - rho S, with units that don't touch each other, half of a lattice, eliminated first.

    Their block is the identity, which leaves I - rho S_rest - rho^2 B B', with B the links to
    them. A factoriser would spend a call of dense algebra on each.
    """

    def __init__(self, S: Sparse, first: Array, order: Array, backend: str) -> None:
        self._first, self._rest = np.flatnonzero(first), order[~first[order]]
        self._B = S[self._rest][:, self._first]
        identity = sparse.eye_array(self._rest.size, format="csr")
        terms = lower_triangle(submatrix(S, self._rest) + identity + 1j * (self._B @ self._B.T))
        self._cholesky = analyze(terms, backend, ordered=True)
        self._terms, self._diagonal = terms.data, terms.indptr[:-1]
        self._terms.real[self._diagonal] = 0.0

    def factorize(self, rho: float) -> float:
        self._rho = rho
        values = -rho * (self._terms.real + rho * self._terms.imag)
        values[self._diagonal] += 1.0
        return self._cholesky.factorize(values)

    def solve(self, b: Array) -> Array:
        first, solution = b[self._first], np.empty_like(b)
        rest = self._cholesky.solve(b[self._rest] + self._rho * (self._B @ first))
        solution[self._rest], solution[self._first] = rest, first + self._rho * (self._B.T @ rest)
        return solution
