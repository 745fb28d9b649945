"""The covariance of the observed responses, as the operations that the model needs.

With A = I - rho W and K = inv(A'A), it is sigma2 * V, where V = noise * I + signal * G K G'.
G is the observations' ``Incidence``, and the shares ``noise`` and ``signal`` sum to 1. Either can
be exactly zero, but not ``noise`` if a unit has several observations.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .._linalg.normal import apply_filter
from .._typing import Array, Sparse
from .observations import Incidence


class CovarianceParameters(NamedTuple):
    """The parameters of V."""

    rho: float
    noise: float
    signal: float


class Covariance(ABC):
    """A solver may reorder the units: its unit i is ``units[i]`` of the W it was given."""

    W: Sparse
    units: Array
    incidence: Incidence

    @abstractmethod
    def log_det(self, params: CovarianceParameters) -> float:
        """log det V."""

    def joint_log_det(self, params: CovarianceParameters) -> float:
        """log det V + 2 log det A, which a solver may have without factorising A."""
        return self.log_det(params) + 2 * self.filter_log_det(params.rho)

    @abstractmethod
    def solve(self, params: CovarianceParameters, r: Array) -> tuple[Array, Array]:
        """Return w = inv(V) r on the observations, and K G'w on all units."""

    @abstractmethod
    def filter_log_det(self, rho: float) -> float:
        """log det A."""

    @abstractmethod
    def solve_filter(self, rho: float, b: Array, *, transposed: bool = False) -> Array:
        """inv(A) b, or inv(A') b."""

    @abstractmethod
    def conditional_variance(self, params: CovarianceParameters) -> Array:
        """The variance of the field at each unit given the observations, over sigma2_e."""

    def kriging_weights(self, params: CovarianceParameters, b: Array) -> Array:
        """signal * inv(V) G K b: what each observation counts for in the sums b' field."""
        root = self.solve_filter(params.rho, b, transposed=True)
        cross = self.incidence.take(self.solve_filter(params.rho, root))
        return params.signal * self.solve(params, cross)[0]

    def variance_of_sums(self, params: CovarianceParameters, weights: Sparse) -> Array:
        """The same for weighted sums of the field, one for each row of ``weights``."""
        root = self.solve_filter(params.rho, weights.toarray().T, transposed=True)
        cross = self.incidence.take(self.solve_filter(params.rho, root))
        explained = params.signal * (cross * self.solve(params, cross)[0]).sum(axis=0)
        return np.maximum((root**2).sum(axis=0) - explained, 0)

    def known_variance_of_sums(self, params: CovarianceParameters, weights: Sparse) -> Array:
        """Those that need no solve, and NaN for the rest."""
        return np.full(weights.shape[0], np.nan)

    @abstractmethod
    def precision_diagonal(self, params: CovarianceParameters) -> Array:
        """The diagonal of inv(V)."""

    def lag_normal_equations(
        self, params: CovarianceParameters, Z: Array, lagged: Array, squares: Array, y: Array
    ) -> Array | None:
        """T' inv(V) [T, y] for T = inv(A) Z, from W'Z and Z'Z, if that spares forming T."""
        return None

    def apply_filter(self, rho: float, b: Array, *, transposed: bool = False) -> Array:
        """A b, or A' b."""
        return apply_filter(self.W, rho, b, transposed)
