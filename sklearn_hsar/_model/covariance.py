"""The covariance of the observed responses, as the operations that the model needs.

With A = I - rho W and K = inv(A'A), it is sigma2 * V, where V = noise * I + signal * G K G'.
G is the observations' ``Incidence``, and the shares ``noise`` and ``signal`` sum to 1. Either can
be exactly zero, but not ``noise`` if a unit has several observations. Each further term adds its
ratio times Z C Z', where Z picks each observation's effect. Where the field's shocks depend on each
other through B, K = inv(A'B'B A).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._linalg.normal import apply_filter
from .._typing import Array, Sparse
from .observations import Incidence
from .shocks import Shocks, Values
from .terms import Term


class CovarianceParameters(NamedTuple):
    """The parameters of V."""

    rho: float
    noise: float
    signal: float
    terms: tuple[float, ...] = ()  # Each one's variance over sigma2.
    shocks: Values = ()

    @property
    def flat(self) -> tuple[float, ...]:
        return self.rho, self.noise, self.signal, *self.terms, *self.shocks

    def scaled(self, noise: float, others: float) -> tuple["CovarianceParameters", float]:
        """With the noise and the other variances times these, and the factor of sigma2."""
        total = noise * self.noise + others * self.signal
        signal, *terms = (others * share / total for share in (self.signal, *self.terms))
        return self._replace(
            noise=noise * self.noise / total, signal=signal, terms=(*terms,)
        ), total


class Covariance(ABC):
    """A solver may reorder the units: its unit i is ``units[i]`` of the W it was given."""

    W: Sparse
    units: Array
    incidence: Incidence
    shocks = Shocks()
    terms: Sequence[Term] = ()
    designs: Sequence[Sparse] = ()  # Each term's Z, scaled and ordered as the observations are.

    def _add(self, terms: Sequence[Term]) -> None:
        order, self.terms = self.incidence.order, terms
        self.designs = [self.incidence.scaled_rows(term.levels[order], term.size) for term in terms]

    def term_pulls(self, w: Array) -> list[tuple[Array, Array]]:
        """For each term, Z'w and C Z'w."""
        sums = (design.T @ w for design in self.designs)
        return [(own, term.spread(own)) for term, own in zip(self.terms, sums, strict=True)]

    def term_squares(self, w: Array) -> Array:
        """For each term, w' Z C Z' w, summed over the columns of w."""
        return np.array([np.sum(own * spread) for own, spread in self.term_pulls(w)])

    def term_effects(self, params: CovarianceParameters, w: Array) -> list[Array]:
        """The conditional means, from w = inv(V) r."""
        pulls = self.term_pulls(w)
        return [ratio * spread for ratio, (_, spread) in zip(params.terms, pulls, strict=True)]

    @abstractmethod
    def log_det(self, params: CovarianceParameters) -> float:
        """log det V."""

    def joint_log_det(self, params: CovarianceParameters) -> float:
        """log det V + 2 log det A."""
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

    def field_covariance(self, params: CovarianceParameters, b: Array) -> Array:
        """K b."""
        pull = self.solve_filter(params.rho, b, transposed=True)
        return self.solve_filter(params.rho, self.shocks.spread(params.shocks, pull))

    def pull(self, params: CovarianceParameters, field: Array) -> Array:
        """inv(A') b, from K b."""
        return self.shocks.precision(params.shocks, self.apply_filter(params.rho, field))

    def kriging_weights(self, params: CovarianceParameters, b: Array) -> Array:
        """signal * inv(V) G K b: what each observation counts for in the sums b' field."""
        cross = self.incidence.take(self.field_covariance(params, b))
        return params.signal * self.solve(params, cross)[0]

    def variance_of_sums(self, params: CovarianceParameters, weights: Sparse) -> Array:
        """The same for weighted sums of the field, one for each row of ``weights``."""
        spread = self.field_covariance(params, b := weights.toarray().T)
        cross = self.incidence.take(spread)
        explained = params.signal * (cross * self.solve(params, cross)[0]).sum(axis=0)
        return np.maximum((b * spread).sum(axis=0) - explained, 0)

    def variance_of_effects(self, params: CovarianceParameters, rows: Sparse) -> Array:
        """Given the observations and over sigma2, of sums of the field and the terms' effects."""
        ends = np.cumsum([self.units.size, *(term.size for term in self.terms)])
        on_units, *on_terms = np.split(rows.toarray().T, ends[:-1])
        spread = params.signal * self.field_covariance(params, on_units)
        prior, cross = (on_units * spread).sum(axis=0), self.incidence.take(spread)
        for ratio, term, Z, b in zip(params.terms, self.terms, self.designs, on_terms, strict=True):
            spread = ratio * term.spread(b)
            prior, cross = prior + (b * spread).sum(axis=0), cross + Z @ spread
        return np.maximum(prior - (cross * self.solve(params, cross)[0]).sum(axis=0), 0)

    def known_variance_of_sums(self, params: CovarianceParameters, weights: Sparse) -> Array:
        """Those that need no solve, and NaN for the rest."""
        return np.full(weights.shape[0], np.nan)

    @abstractmethod
    def precision_diagonal(self, params: CovarianceParameters) -> Array:
        """The diagonal of inv(V)."""

    @abstractmethod
    def precision_between(self, params: CovarianceParameters, i: Array, j: Array) -> Array:
        """inv(V) at these pairs of distinct observations, each of which belongs to one unit."""

    def lag_normal_equations(
        self, params: CovarianceParameters, Z: Array, lagged: Array, squares: Array, y: Array
    ) -> Array | None:
        """T' inv(V) [T, y] for T = inv(A) Z, from W'Z and Z'Z, if that spares forming T."""
        return None

    def apply_filter(self, rho: float, b: Array, *, transposed: bool = False) -> Array:
        """A b, or A' b."""
        return apply_filter(self.W, rho, b, transposed)
