"""The sparse solver, MML-P: everything comes from factors of A and of Q = A'A + theta D.

D marks the observed units and theta = signal / noise. With no noise, theta is infinite and the
observed rows and columns of Q give way to those of the identity.
"""

from functools import cached_property

import numpy as np

from .._linalg.backends import Cholesky
from .._linalg.filter import Filter
from .._linalg.normal import NormalMatrix
from .._linalg.patterns import invert_order, major_indices, ragged_range, submatrix, with_values
from .._linalg.selected_inversion import inverse_diagonal
from .._typing import Array, Sparse
from .covariance import Covariance, CovarianceParameters

# Below this share of noise, r minus the field is too small to be divided by it.
_LITTLE_NOISE = 1e-2
# The same for 1 - theta diag inv(Q). Rounding and the error of using this share both are 1e-8.
_LEAST_NOISE = 1e-8
# A difference that is a smaller share of its terms than this has lost too many digits.
_LEAST_LEFT = 1e-6
# With fewer neighbours a unit than this, Q's order suits A too well for another to pay.
_THIN = 3.2
# From this many sums of the field, a selected inverse pays by the second or third call.
_MANY_SUMS = 16


class SparseCovariance(Covariance):
    def __init__(
        self, W: Sparse, is_observed: Array, backend: str, normal: NormalMatrix | None = None
    ) -> None:
        """``normal`` is that of an earlier solver on this W, whose ordering is then reused."""
        self._backend, self.normal = backend, normal or NormalMatrix(W, backend)
        self.units = self.normal.order
        self.W = submatrix(W, self.units)
        self._is_observed = is_observed[self.units]
        self.observed = np.flatnonzero(self._is_observed)
        self._params: CovarianceParameters | None = None
        self._inverse: tuple[CovarianceParameters, Sparse, Array] | None = None

    @cached_property
    def _cholesky(self) -> Cholesky:
        return self.normal.new_cholesky()

    @cached_property
    def filter(self) -> Filter:
        thin = self.W.nnz < _THIN * self.units.size
        return Filter(self.W, self._backend, ordered=thin, normal=self.normal)

    @cached_property
    def _observed_entries(self) -> Array:
        pattern, is_observed = self.normal.pattern, self._is_observed
        return is_observed[pattern.indices] | np.repeat(is_observed, np.diff(pattern.indptr))

    def _factorize(self, params: CovarianceParameters) -> float:
        """Return log det Q + n_o log(noise), which stays finite as the noise vanishes."""
        if params != self._params:
            self._params = None
            theta = params.signal / params.noise if params.noise else 0.0
            values = self.normal.values(params.rho, theta * self._is_observed)
            if params.noise > 0:
                rescale = self.observed.size * np.log(params.noise)
            else:
                values[self._observed_entries] = 0.0
                values[self.normal.diagonal[self.observed]] = 1.0
                rescale = 0.0
            self._log_det = self._cholesky.factorize(values) + rescale
            self._params = params
        return self._log_det

    def _is_trivial(self, params: CovarianceParameters) -> bool:
        """With no noise and nothing missing, Q is the identity."""
        return params.noise == 0 and self.observed.size == self.units.size

    def _precision(self, rho: float, values: Array) -> Array:
        return self.apply_filter(rho, self.apply_filter(rho, values), transposed=True)

    def log_det(self, params: CovarianceParameters) -> float:
        if params.signal == 0:
            return 0.0
        return self.joint_log_det(params) - 2 * self.filter.log_det(params.rho)

    def joint_log_det(self, params: CovarianceParameters) -> float:
        return 0.0 if self._is_trivial(params) else self._factorize(params)

    def solve(self, params: CovarianceParameters, r: Array) -> tuple[Array, Array]:
        rho, padded = params.rho, self.pad(r)
        if params.signal == 0:
            return r, self.solve_filter(rho, self.solve_filter(rho, padded, transposed=True))
        if self._is_trivial(params):
            return self._precision(rho, r), r
        self._factorize(params)
        if params.noise == 0:
            pull = self._precision(rho, padded)
            pull[self.observed] = 0.0
            field = padded - self._cholesky.solve(pull)
        else:
            field = self._cholesky.solve(padded)
            field /= params.noise
        if params.noise < _LITTLE_NOISE:
            return self.take(self._precision(rho, field)), field
        w = self.take(field) * -params.signal
        w += r
        w /= params.noise
        return w, field

    def lag_normal_equations(
        self, params: CovarianceParameters, Z: Array, lagged: Array, squares: Array, y: Array
    ) -> Array | None:
        """With B = A'Z and G = inv(Q) B, they are (Z'Z - B'G) / signal and B' K inv(V) y."""
        rho, noise, signal = params
        if signal == 0:
            return None
        B = lagged * -rho
        B += Z
        if self._is_trivial(params):
            return np.column_stack([squares, B.T @ y])
        self._factorize(params)
        if noise == 0:
            cross = self.take(B).T @ y
            B[self.observed] = 0.0
            G = self._cholesky.solve(B)
            cross -= G.T @ self._precision(rho, self.pad(y))
        else:
            G = self._cholesky.solve(B)
            cross = self.take(G).T @ y / noise
        gram = squares - B.T @ G
        cancelled = np.trace(squares) + np.einsum("ij,ij", G, G)
        if not np.linalg.eigvalsh(gram)[0] > _LEAST_LEFT * cancelled:
            return None
        return np.column_stack([gram / signal, cross])

    def filter_log_det(self, rho: float) -> float:
        return self.filter.log_det(rho)

    def solve_filter(self, rho: float, b: Array, *, transposed: bool = False) -> Array:
        return self.filter.solve(rho, b, transposed=transposed)

    def _selected_inverse(self, params: CovarianceParameters) -> tuple[Sparse, Array]:
        """inv(Q) on the pattern of its factor, and each unit's row there."""
        self._factorize(params)
        # The copy of L is the peak of memory use, so both factors make way.
        vars(self).pop("filter", None)
        self._params = None
        L, order = vars(self).pop("_cholesky").lower()
        inverse_diagonal(L)
        return L, invert_order(order)

    def conditional_variance(self, params: CovarianceParameters) -> Array:
        is_kept = self._inverse is not None and self._inverse[0] == params
        Z, row = self._inverse[1:] if self._inverse and is_kept else self._selected_inverse(params)
        variance = Z.data[Z.indptr[row]]
        if params.noise == 0:
            variance[self.observed] = 0.0
        return variance

    def known_variance_of_sums(self, params: CovarianceParameters, weights: Sparse) -> Array:
        """From the selected inverse, which is kept. It has most pairs of units near one spot."""
        if self._inverse is None or self._inverse[0] != params:
            if weights.shape[0] < _MANY_SUMS:
                return super().known_variance_of_sums(params, weights)
            self._inverse = params, *self._selected_inverse(params)
        _, Z, row = self._inverse
        if params.noise == 0:
            weights = with_values(weights, weights.data * ~self._is_observed[weights.indices])
        counts, owner = np.diff(weights.indptr), major_indices(weights)
        left = np.repeat(np.arange(weights.nnz), counts[owner])
        right = ragged_range(weights.indptr[owner], counts[owner])
        i, j = row[weights.indices[left]], row[weights.indices[right]]
        entries = np.ravel(Z[np.maximum(i, j), np.minimum(i, j)]) if i.size else np.zeros(0)
        terms = np.where(entries == 0, np.nan, entries) * weights.data[left] * weights.data[right]
        return np.bincount(owner[left], terms, counts.size).astype(float)

    def variance_of_sums(self, params: CovarianceParameters, weights: Sparse) -> Array:
        self._factorize(params)
        b = weights.toarray().T
        if params.noise == 0:
            b[self.observed] = 0.0
        return np.einsum("ij,ij->j", b, self._cholesky.solve(b))

    def precision_diagonal(self, params: CovarianceParameters) -> Array:
        noise = max(params.noise, _LEAST_NOISE)
        variance = self.conditional_variance(CovarianceParameters(params.rho, noise, 1 - noise))
        return (1 - (1 - noise) / noise * self.take(variance)) / noise
