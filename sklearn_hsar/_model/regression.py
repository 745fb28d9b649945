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
    field: Array  # K w
    innovation: Array  # A field

    @property
    def sum_of_squares(self) -> float:
        """r' inv(V) r, in a form that cannot go negative."""
        _, noise, signal = self.params
        return float(noise * (self.w @ self.w) + signal * (self.innovation @ self.innovation))


class Regression:
    """Z has the covariates and y the observed responses, both in the solver's order of units.

    ``local`` is the part of Z, if any, that must not spill over.
    """

    def __init__(
        self, covariance: Covariance, mean: ErrorMean, Z: Array, local: Array | None, y: Array
    ) -> None:
        self._covariance, self._mean, self._y = covariance, mean, y
        self._Z, self._local = Z if local is None else Z - local, local
        self._trend_rho: float | None = None
        wide = mean.spills_over and local is None and Z.shape[1] >= _MANY_COVARIATES
        self._lagged = np.asfortranarray(covariance.W.T @ Z) if wide else None
        self._squares = Z.T @ Z

    def fit(self, params: CovarianceParameters) -> Fit:
        return self._without_trends(params) or self._with_trends(params)

    def update(self, params: CovarianceParameters, beta: Array, gram: Array) -> tuple[Array, float]:
        """The coefficients and sum of squares, by one Newton step from those of a nearby fit."""
        covariance = self._covariance
        mean = self._mean.trend(covariance, params.rho, self._Z @ beta)
        if self._local is not None:
            mean = mean + self._local @ beta
        solved = covariance.solve(params, self._y - covariance.take(mean))
        fit = self._finish(params, beta, gram, mean, *solved)
        left = self.overlap(params.rho, fit.w, fit.field)
        step = solve(gram, left)
        return beta + step, fit.sum_of_squares - float(left @ step)

    def _with_trends(self, params: CovarianceParameters) -> Fit:
        trend, columns = self._columns(params.rho)
        whitened, fields = self._covariance.solve(params, columns)
        gram, beta = _coefficients(columns[:, :-1].T @ whitened)
        weights = np.append(-beta, 1.0)
        return self._finish(params, beta, gram, trend @ beta, whitened @ weights, fields @ weights)

    def _without_trends(self, params: CovarianceParameters) -> Fit | None:
        """A quicker way for H-SAM, or None unless it is right to rounding."""
        if self._lagged is None:
            return None
        covariance = self._covariance
        products = covariance.lag_normal_equations(
            params, self._Z, self._lagged, self._squares, self._y
        )
        if products is None:
            return None
        gram, beta = _coefficients(products)
        spilling = covariance.solve_filter(params.rho, self._Z @ beta)
        solved = covariance.solve(params, self._y - covariance.take(spilling))
        fit = self._finish(params, beta, gram, spilling, *solved)
        left = self._Z.T @ fit.innovation
        return fit if left @ solve(gram, left) <= _NEGLIGIBLE * fit.sum_of_squares else None

    def _finish(
        self,
        params: CovarianceParameters,
        beta: Array,
        gram: Array,
        spilling: Array,
        w: Array,
        field: Array,
    ) -> Fit:
        innovation = self._covariance.apply_filter(params.rho, field)
        return Fit(params, beta, gram, spilling, w, field, innovation)

    def _columns(self, rho: float) -> tuple[Array, Array]:
        """The trends that spill over, on all units; and the whole ones beside y, where observed."""
        key = rho if self._mean.spills_over else 0.0
        if key != self._trend_rho:
            self._trend_rho = None
            self._trend = self._mean.trend(self._covariance, rho, self._Z)
            self._stacked = np.empty((self._y.size, self._Z.shape[1] + 1), order="F")
            self._stacked[:, :-1] = self._covariance.take(self._trend)
            if self._local is not None:
                self._stacked[:, :-1] += self._covariance.take(self._local)
            self._stacked[:, -1] = self._y
            self._trend_rho = key
        return self._trend, self._stacked

    def overlap(self, rho: float, w: Array, field: Array) -> Array:
        """trend' w, given the field K w. In H-SAM that needs inv(A') w, which is A K w."""
        if not self._mean.spills_over:
            return self._columns(0.0)[1][:, :-1].T @ w
        local = 0.0 if self._local is None else self._covariance.take(self._local).T @ w
        return self._Z.T @ self._covariance.apply_filter(rho, field) + local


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
