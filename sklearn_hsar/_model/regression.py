"""Generalised least squares: the best coefficients at given covariance parameters."""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from .covariance import Covariance, CovarianceParameters
from .mean import ErrorMean

# Covariates from which solving by A for each costs more than a second pass for the residual.
_MANY_COVARIATES = 8
# The share of the residual's sum of squares that rounding in beta may account for.
_NEGLIGIBLE = 1e-18


class Fit(NamedTuple):
    params: CovarianceParameters
    beta: Array
    gram: Array  # trend' inv(V) trend
    spilling: Array  # The mean on all units, less its local part.
    w: Array  # inv(V) residual
    field: Array  # K G' w
    shocks: Array  # A field
    innovation: Array  # inv(A') G' w, which is the same unless the shocks are dependent.
    of_terms: Array  # For each further term, w' Z C Z' w
    columns: tuple[Array, Array, Array] | None = None  # For REML: spilling, w and field of each.

    @property
    def sum_of_squares(self) -> float:
        """r' inv(V) r, in a form that cannot go negative."""
        _, noise, signal, terms, _ = self.params
        squares = noise * (self.w @ self.w) + signal * (self.shocks @ self.innovation)
        return float(squares + self.of_terms @ terms)


class Regression:
    """Z has the units' covariates. ``local``, if any, is what acts on an observation alone.

    All are in the solver's order, and ``local`` and y are scaled by the roots of the weights.
    """

    def __init__(
        self,
        covariance: Covariance,
        mean: ErrorMean,
        Z: Array,
        local: Array | None,
        y: Array,
        restricted: bool,
    ) -> None:
        self._covariance, self._mean, self._y = covariance, mean, y
        self._Z, self._local, self._restricted = Z, local, restricted
        self._trend_rho: float | None = None
        self._lagged = None
        if mean.spills_over and local is None and not restricted and Z.shape[1] >= _MANY_COVARIATES:
            self._lagged, self._squares = np.asfortranarray(covariance.W.T @ Z), Z.T @ Z

    def fit(self, params: CovarianceParameters) -> Fit:
        return self._without_trends(params) or self._with_trends(params)

    def update(self, params: CovarianceParameters, beta: Array, gram: Array) -> tuple[Array, float]:
        """The coefficients and sum of squares, by one Newton step from those of a nearby fit."""
        fit = self._at(params, beta, gram)
        left = self.overlap(params, fit.w, fit.field)
        step = solve(gram, left)
        return beta + step, fit.sum_of_squares - float(left @ step)

    def _at(self, params: CovarianceParameters, beta: Array, gram: Array) -> Fit:
        covariance = self._covariance
        spilling = self._mean.trend(covariance.solve_filter, params.rho, self._Z @ beta)
        residual = self._y - covariance.incidence.take(spilling)
        if self._local is not None:
            residual -= self._local @ beta
        w, field = covariance.solve(params, residual)
        return Fit(params, beta, gram, spilling, *self._of_residual(params, w, field))

    def _of_residual(
        self, params: CovarianceParameters, w: Array, field: Array
    ) -> tuple[Array, Array, Array, Array, Array]:
        shocks = self._covariance.apply_filter(params.rho, field)
        innovation = self._covariance.shocks.precision(params.shocks, shocks)
        return w, field, shocks, innovation, self._covariance.term_squares(w)

    def _with_trends(self, params: CovarianceParameters) -> Fit:
        trend, columns = self.columns(params.rho)
        whitened, fields = self._covariance.solve(params, columns)
        gram, beta = _coefficients(columns[:, :-1].T @ whitened)
        w, field = (part @ np.append(-beta, 1.0) for part in (whitened, fields))
        each = (trend, whitened[:, :-1], fields[:, :-1]) if self._restricted else None
        return Fit(params, beta, gram, trend @ beta, *self._of_residual(params, w, field), each)

    def _without_trends(self, params: CovarianceParameters) -> Fit | None:
        """A quicker way for H-SAM, or None unless it is right to rounding."""
        if self._lagged is None:
            return None
        given = self._Z, self._lagged, self._squares, self._y
        if (products := self._covariance.lag_normal_equations(params, *given)) is None:
            return None
        gram, beta = _coefficients(products)
        fit = self._at(params, beta, gram)
        left = self._Z.T @ fit.innovation
        return fit if left @ solve(gram, left) <= _NEGLIGIBLE * fit.sum_of_squares else None

    def columns(self, rho: float) -> tuple[Array, Array]:
        """The trends that spill over, on all units; and the whole ones beside y, as observed."""
        if (rho := self._mean.rho_in_mean(rho)) != self._trend_rho:
            self._trend_rho, solve_filter = None, self._covariance.solve_filter
            self._trend = self._mean.trend(solve_filter, rho, self._Z) if rho else self._Z
            self._stacked = np.empty((self._y.size, self._Z.shape[1] + 1), order="F")
            self._stacked[:, :-1] = self._covariance.incidence.take(self._trend)
            if self._local is not None:
                self._stacked[:, :-1] += self._local
            self._stacked[:, -1] = self._y
            self._trend_rho = rho
        return self._trend, self._stacked

    def overlap(self, params: CovarianceParameters, w: Array, field: Array) -> Array:
        """trend' w, given the field K G'w."""
        covariance = self._covariance
        on_units = self._mean.back_to_units(
            lambda: covariance.incidence.pad(w), lambda: covariance.pull(params, field)
        )
        return self._Z.T @ on_units + (0.0 if self._local is None else self._local.T @ w)


def _coefficients(products: Array) -> tuple[Array, Array]:
    """The Gram matrix and beta, from trend' inv(V) [trend, y]."""
    gram = (products[:, :-1] + products[:, :-1].T) / 2
    return gram, solve(gram, products[:, -1])


def solve(gram: Array, b: Array) -> Array:
    """Solve the normal equations. H-SAM's trends can be collinear at single values of rho."""
    try:
        return np.linalg.solve(gram, b)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(gram, b, rcond=None)[0]
