"""The paper's direct solver, MML-D: V is formed and factorised as a dense matrix."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from .._linalg.memory import require_memory
from .._typing import Array, Sparse
from .covariance import Covariance, CovarianceParameters
from .observations import Incidence
from .shocks import Dependence, Shocks
from .terms import Term


def check_dense_memory(n: int, n_observed: int) -> None:
    require_memory(
        8.0 * (3 * n * n + 2 * n * n_observed + 2 * n_observed**2),
        f'solver="direct" on {n:,} units',
        'Use solver="mml-p", which gives the same answer with sparse matrices',
    )


class DenseCovariance(Covariance):
    def __init__(
        self,
        W: Sparse,
        units: Array,
        weights: Array | None,
        terms: Sequence[Term] = (),
        dependences: Sequence[Dependence] = (),
    ) -> None:
        self.W, self.units = W, np.arange(W.shape[0])
        self.incidence = Incidence(units, W.shape[0], weights)
        check_dense_memory(self.units.size, units.size)
        self._add(terms)
        self.shocks = Shocks(dependences, self.units)
        self._K_at: tuple[float, ...] | None = None
        self._rho: float | None = None
        self._params: CovarianceParameters | None = None

    def _set_rho(self, rho: float) -> None:
        if rho != self._rho:
            self._rho = None
            A = (-rho * self.W).toarray(order="F")
            np.fill_diagonal(A, 1.0)
            self._lu = linalg.lu_factor(A, overwrite_a=True, check_finite=False)
            self._rho = rho

    def _set_params(self, params: CovarianceParameters) -> None:
        if params != self._params:
            self._params = None
            if self._K_at != (at := (params.rho, *params.shocks)):
                padded = self.incidence.pad(np.eye(self.incidence.size))
                root = self.solve_filter(params.rho, padded, transposed=True)
                root = self.shocks.solve(params.shocks, root, transposed=True)
                self._K_oo, self._K_at = root.T @ root, at
            V = params.signal * self._K_oo
            for ratio, term, Z in zip(params.terms, self.terms, self.designs, strict=True):
                V += ratio * (Z @ term.spread(Z.T.toarray()))
            V[np.diag_indices_from(V)] += params.noise
            self._cholesky = linalg.cho_factor(V, lower=True, overwrite_a=True)
            self._params = params

    def log_det(self, params: CovarianceParameters) -> float:
        self._set_params(params)
        return 2 * float(np.log(self._cholesky[0].diagonal()).sum())

    def solve(self, params: CovarianceParameters, r: Array) -> tuple[Array, Array]:
        self._set_params(params)
        w = linalg.cho_solve(self._cholesky, r)
        return w, self.field_covariance(params, self.incidence.pad(w))

    def filter_log_det(self, rho: float) -> float:
        self._set_rho(rho)
        return float(np.log(np.abs(self._lu[0].diagonal())).sum())

    def solve_filter(self, rho: float, b: Array, *, transposed: bool = False) -> Array:
        self._set_rho(rho)
        return linalg.lu_solve(self._lu, b, trans=int(transposed), check_finite=False)

    def conditional_variance(self, params: CovarianceParameters) -> Array:
        self._set_params(params)
        inverse = self.solve_filter(
            params.rho, self.shocks.solve(params.shocks, np.eye(self.units.size))
        )
        explained = linalg.solve_triangular(
            self._cholesky[0], self.incidence.take(inverse) @ inverse.T, lower=True
        )
        prior = np.einsum("ij,ij->i", inverse, inverse)
        return np.maximum(prior - params.signal * np.einsum("ij,ij->j", explained, explained), 0)

    def precision_diagonal(self, params: CovarianceParameters) -> Array:
        return self.precision_between(params, *np.diag_indices(self.incidence.size))

    def precision_between(self, params: CovarianceParameters, i: Array, j: Array) -> Array:
        self._set_params(params)
        return linalg.cho_solve(self._cholesky, np.eye(self.incidence.size))[i, j]
