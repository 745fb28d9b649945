"""The sparse solver, MML-P: everything comes from factors of A and of Q = A'A + theta D.

D = G'G holds each unit's summed weights, and theta = signal / noise. With no noise, theta is
infinite and the observed rows and columns of Q give way to those of the identity.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._linalg.backends import Cholesky
from .._linalg.filter import Filter
from .._linalg.normal import NormalMatrix
from .._linalg.patterns import invert_order, submatrix, with_values
from .._linalg.selected_inversion import inverse_diagonal, quadratic_forms
from .._typing import Array, Sparse
from .covariance import Covariance, CovarianceParameters
from .observations import Incidence

# Below this share of noise for a unit's weight, r minus the field is too small to divide by it.
_LITTLE_NOISE = 1e-2
# The same for 1 - theta diag inv(Q). Rounding and the error of using this share both are 1e-8.
_LEAST_NOISE = 1e-8
# A difference that is a smaller share of its terms than this has lost too many digits.
_LEAST_LEFT = 1e-6
# With fewer neighbours a unit than this, Q's order suits A too well for another to pay. Products
# are then quicker in COO form too, which has no loop for each short row.
_THIN = 3.2
# From this many sums of the field, a selected inverse pays by the second or third call.
_MANY_SUMS = 16


class SparseCovariance(Covariance):
    def __init__(
        self,
        W: Sparse,
        units: Array,
        weights: Array | None,
        backend: str,
        normal: NormalMatrix | None = None,
    ) -> None:
        """``normal`` is that of an earlier solver on this W, whose ordering is then reused."""
        self._backend, self.normal = backend, normal or NormalMatrix(W, backend)
        self.units = self.normal.order
        self._rows = submatrix(W, self.units)
        self._is_thin = W.nnz < _THIN * self.units.size and not self.normal.is_banded
        self.W = self._rows.tocoo(copy=False) if self._is_thin else self._rows
        self.incidence = Incidence(invert_order(self.units)[units], W.shape[0], weights)
        self.observed, self._is_observed = self.incidence.observed, self.incidence.totals > 0
        self._params: CovarianceParameters | None = None
        self._variance: tuple[CovarianceParameters, Array] | None = None
        self._inverse: tuple[CovarianceParameters, Sparse, Array] | None = None

    @cached_property
    def _cholesky(self) -> Cholesky:
        return self.normal.new_cholesky()

    @cached_property
    def filter(self) -> Filter:
        return Filter(self._rows, self._backend, ordered=self._is_thin, normal=self.normal)

    @cached_property
    def _observed_entries(self) -> Array:
        pattern, is_observed = self.normal.pattern, self._is_observed
        return is_observed[pattern.indices] | np.repeat(is_observed, np.diff(pattern.indptr))

    def _factorize(self, params: CovarianceParameters) -> float:
        """Return log det Q + n_o log(noise), which stays finite as the noise vanishes."""
        if params != self._params:
            self._params = None
            theta = params.signal / params.noise if params.noise else 0.0
            values = self.normal.values(params.rho, theta * self.incidence.totals)
            if params.noise > 0:
                rescale = self.incidence.size * np.log(params.noise)
            else:
                values[self._observed_entries] = 0.0
                values[self.normal.diagonal[self.observed]] = 1.0
                rescale = np.log(self.incidence.totals[self.observed]).sum()
            self._log_det = self._cholesky.factorize(values) + rescale
            self._params = params
        return self._log_det

    def _is_trivial(self, params: CovarianceParameters) -> bool:
        """With no noise and nothing missing, Q is the identity."""
        return params.noise == 0 and self.incidence.is_identity

    def _precision(self, rho: float, values: Array) -> Array:
        return self.apply_filter(rho, self.apply_filter(rho, values), transposed=True)

    def log_det(self, params: CovarianceParameters) -> float:
        if params.signal == 0:
            return 0.0
        return self.joint_log_det(params) - 2 * self.filter.log_det(params.rho)

    def joint_log_det(self, params: CovarianceParameters) -> float:
        return 0.0 if self._is_trivial(params) else self._factorize(params)

    def solve(self, params: CovarianceParameters, r: Array) -> tuple[Array, Array]:
        (rho, noise, signal, *_), incidence = params, self.incidence
        padded = incidence.pad(r)
        if signal == 0:
            return r, self.solve_filter(rho, self.solve_filter(rho, padded, transposed=True))
        if self._is_trivial(params):
            return self._precision(rho, r), r
        self._factorize(params)
        if noise == 0:
            padded = incidence.per_weight(padded)
            pull = self._precision(rho, padded)
            pull[self.observed] = 0.0
            field = padded - self._cholesky.solve(pull)
        else:
            field = self._cholesky.solve(padded)
            field /= noise
        precise = noise < _LITTLE_NOISE * signal * incidence.totals[incidence.units]
        if precise.any():
            exact = incidence.take(incidence.per_weight(self._precision(rho, field)))
            if incidence.n_repeats:
                exact = exact + incidence.within(r) / noise
            if precise.all():
                return exact, field
        w = incidence.take(field) * -signal
        w += r
        w /= noise
        if precise.any():
            w[precise] = exact[precise]
        return w, field

    def kriging_weights(self, params: CovarianceParameters, b: Array) -> Array:
        (rho, noise, signal, *_), incidence = params, self.incidence
        if signal == 0:
            return np.zeros((incidence.size, b.shape[1]))
        if self._is_trivial(params):
            return b
        self._factorize(params)
        if noise > 0:
            return signal / noise * incidence.take(self._cholesky.solve(b))
        # An observed unit's field is its own response, and the others follow through A'A.
        unobserved = np.array(b, order="F")
        unobserved[self.observed] = 0.0
        A = sparse.csc_array(sparse.eye_array(len(b)) - rho * self._rows)
        weights = np.zeros(b.shape)
        pull = sparse.csr_array(A[:, self.observed].T @ A) @ self._cholesky.solve(unobserved)
        weights[self.observed] = b[self.observed] - pull
        return incidence.take(incidence.per_weight(weights))

    def lag_normal_equations(
        self, params: CovarianceParameters, Z: Array, lagged: Array, squares: Array, y: Array
    ) -> Array | None:
        """With B = A'Z and G = inv(Q) B, they are (Z'Z - B'G) / signal and B' K inv(V) y."""
        rho, noise, signal, *_ = params
        if signal == 0 or (noise == 0 and not self.incidence.is_plain):
            return None
        B = lagged * -rho
        B += Z
        if self._is_trivial(params):
            return np.column_stack([squares, B.T @ y])
        self._factorize(params)
        if noise == 0:
            cross = self.incidence.take(B).T @ y
            B[self.observed] = 0.0
            G = self._cholesky.solve(B)
            cross -= G.T @ self._precision(rho, self.incidence.pad(y))
        else:
            G = self._cholesky.solve(B)
            cross = self.incidence.take(G).T @ y / noise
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
        self._factorize(params)
        return self._invert_factor()

    def _invert_factor(self) -> tuple[Sparse, Array]:
        """The inverse on the pattern of its factor, and each unit's row there."""
        # The copy of L is the peak of memory use, so both factors make way.
        vars(self).pop("filter", None)
        self._params = None
        L, order = vars(self).pop("_cholesky").lower()
        inverse_diagonal(L)
        return L, invert_order(order)

    def conditional_variance(self, params: CovarianceParameters) -> Array:
        if self._variance is not None and self._variance[0] == params:
            return self._variance[1]
        is_kept = self._inverse is not None and self._inverse[0] == params
        Z, row = self._inverse[1:] if self._inverse and is_kept else self._selected_inverse(params)
        variance = Z.data[Z.indptr[row]]
        if params.noise == 0:
            variance[self.observed] = 0.0
        self._variance = params, variance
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
        return quadratic_forms(Z, row, weights, unknown=np.nan)

    def variance_of_sums(self, params: CovarianceParameters, weights: Sparse) -> Array:
        self._factorize(params)
        b = weights.toarray().T
        if params.noise == 0:
            b[self.observed] = 0.0
        return np.einsum("ij,ij->j", b, self._cholesky.solve(b))

    def precision_diagonal(self, params: CovarianceParameters) -> Array:
        (rho, noise, signal, *_), incidence = params, self.incidence
        if signal == 0:
            return np.ones(incidence.size)
        # Each unit's mean response gets some noise, however little, so that the formula holds.
        totals = incidence.totals[self.observed]
        noises = np.maximum(noise / totals, _LEAST_NOISE * signal)
        if noises.min() > _LEAST_NOISE * signal:
            variance = self.conditional_variance(params)
        else:
            added, self._params = np.zeros(self.units.size), None
            added[self.observed] = signal / noises
            self._cholesky.factorize(self.normal.values(rho, added))
            Z, row = self._invert_factor()
            variance = Z.data[Z.indptr[row]]
        of_means = np.zeros(self.units.size)
        of_means[self.observed] = (1 - signal / noises * variance[self.observed]) / noises / totals
        shares = incidence.scale(1 / incidence.totals[incidence.units], 2)
        within = np.maximum(1 - shares, 0) * (shares < 1 - 1e-15) / (noise or 1.0)
        return shares * of_means[incidence.units] + within

    def precision_between(self, params: CovarianceParameters, i: Array, j: Array) -> Array:
        """They share their latent value, whose variance the diagonal gives."""
        roots = self.incidence.scale(np.ones(self.incidence.size))
        return (self.precision_diagonal(params)[i] - 1 / params.noise) * roots[j] / roots[i]
