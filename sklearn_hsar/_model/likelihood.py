"""The log-likelihood with the coefficients and the overall variance concentrated out."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import Array
from .covariance import Covariance, CovarianceParameters
from .mean import ErrorMean
from .regression import Fit, Regression, solve
from .transform import Transform

_EPS = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Point:
    """The best fit at the coordinates x. Its value is -inf where V cannot be factorised."""

    x: Array
    params: CovarianceParameters
    value: float
    sigma2: float
    beta: Array
    gram: Array  # trend' inv(V) trend, so that Cov(beta) = sigma2 inv(gram)
    log_det: float
    exact: bool  # The residuals are no more than rounding.
    rounding: float  # How far rounding can move the value.


class Likelihood:
    """Of the responses y given the covariates Z, laid out as for ``Regression``."""

    def __init__(
        self,
        covariance: Covariance,
        mean: ErrorMean,
        Z: Array,
        local: Array | None,
        y: Array,
        intercept: bool,
    ) -> None:
        self.covariance, self.mean, self.n = covariance, mean, y.size
        self.transform: Transform
        self._n_covariates = Z.shape[1]
        # Where the intercept can absorb it, remove the level of y so that it costs no digits.
        feedback = mean.level_feedback(covariance.W) if intercept else None
        self._level = float(y.mean()) if feedback is not None else 0.0
        self._level_feedback = feedback or 0.0
        self._y = y - self._level
        self._size = math.sqrt(self._y @ self._y / self.n)
        resolution = max(1e-10 * y.std(), 1e-14 * np.abs(y).max()) or 1e-14
        self._least_variance = max(resolution**2, 1e-300)
        self._regression = Regression(covariance, mean, Z, local, self._y)
        self._fit: Fit | None = None

        Z_o = covariance.take(Z)
        # Z is orthonormal here, unless H-SAM sees some columns only through unobserved units.
        sizes, axes = np.linalg.eigh(Z_o.T @ Z_o)
        seen = sizes > 1e-12 * sizes.max(initial=0)
        self.n_unseen = int((~seen).sum())
        ols_beta = axes[:, seen] @ (self._y @ Z_o @ axes[:, seen] / sizes[seen])
        self.ols_residual = self._y - Z_o @ ols_beta
        variance = float(self.ols_residual @ self.ols_residual) / self.n
        self.ols_is_exact = variance <= self._least_variance
        self.ols_value = self._value(max(variance, self._least_variance), 0.0)

    @cached_property
    def residual_order(self) -> Array:
        return np.argsort(np.abs(self.ols_residual))

    def _value(self, sigma2: float, log_det: float) -> float:
        return -0.5 * (self.n * (math.log(2 * math.pi * sigma2) + 1) + log_det)

    def at(self, x: Array, nearby: Point | None = None) -> Point:
        """Given a ``nearby`` point, the coefficients are updated from its own, and gram is its."""
        params = self.transform.params(x)
        try:
            return self._evaluate(x, params, nearby)
        except np.linalg.LinAlgError:
            nothing = np.full(self._n_covariates, np.nan)
            return Point(x, params, -np.inf, np.nan, nothing, nothing, np.nan, False, 0.0)

    def _evaluate(self, x: Array, params: CovarianceParameters, nearby: Point | None) -> Point:
        log_det = self.covariance.log_det(params)
        if nearby is None:
            fit = self._fit_at(params)
            beta, gram, squares = fit.beta, fit.gram, fit.sum_of_squares
        else:
            gram, start = nearby.gram, nearby.beta - self._level_part(nearby.params)
            beta, squares = self._regression.update(params, start, gram)
        sigma2 = squares / self.n
        if not math.isfinite(sigma2 + log_det):
            raise np.linalg.LinAlgError("The likelihood overflowed.")
        exact = sigma2 <= self._least_variance
        sigma2 = max(sigma2, self._least_variance)
        beta = beta + self._level_part(params)
        value, rounding = self._value(sigma2, log_det), self._rounding(params, sigma2)
        return Point(x, params, value, sigma2, beta, gram, log_det, exact, rounding)

    def _level_part(self, params: CovarianceParameters) -> Array:
        """What the level removed from y adds to the coefficients."""
        level = self._level * (1 - params.rho * self._level_feedback)
        return level * np.eye(1, self._n_covariates)[0]

    def _fit_at(self, params: CovarianceParameters) -> Fit:
        if self._fit is None or self._fit.params != params:
            self._fit = None
            self._fit = self._regression.fit(params)
        return self._fit

    def _conditioning(self, params: CovarianceParameters) -> float:
        """An estimate of 1 over the smallest eigenvalue of Q."""
        n_units = self.covariance.units.size
        gap = min(1 - params.rho / self.transform.rho_min, 1 - params.rho / self.transform.rho_max)
        pull = min(params.signal / max(params.noise, _EPS), 1.0) * self.n / n_units
        return 1 / (gap**2 + pull) + 1 / gap

    def _rounding(self, params: CovarianceParameters, sigma2: float) -> float:
        n_units = self.covariance.units.size
        sums = n_units + self.n * abs(math.log(sigma2))
        pivots = math.sqrt(n_units) * self._conditioning(params) / 10
        residuals = math.sqrt(self.n / sigma2) * self._size
        return 4 * _EPS * (sums + pivots + residuals)

    def field(self, point: Point) -> Array:
        """The conditional mean of the residual field on all units."""
        return point.params.signal * self._fit_at(point.params).field

    def scores(self, point: Point) -> Array:
        """The gradient less that of -log det V / 2, by a and v. It costs no solves."""
        fit, W = self._fit_at(point.params), self.covariance.W
        pushed = point.params.signal * (W @ fit.field) + self.mean.feedback(W, fit.spilling)
        by_signal = fit.w @ (self.covariance.take(fit.field) - fit.w) / 2
        gradient = np.array([fit.innovation @ pushed, by_signal])
        return gradient @ self.transform.jacobian(point.x) / point.sigma2

    def information(self, point: Point) -> Array:
        """The average information, by a and v, which costs only solves.

        It is the mean of the observed and the expected one, up to terms whose expectation is
        zero, and is never indefinite.
        """
        fit, covariance, W = self._fit_at(point.params), self.covariance, self.covariance.W
        rho, _, signal = point.params
        pushed = W @ fit.field + covariance.solve_filter(rho, W.T @ fit.innovation, transposed=True)
        pushes = [signal * pushed]
        if self.mean.spills_over:
            pushes.append(self.mean.feedback(W, fit.spilling))
        by_rho, *of_mean = covariance.take(covariance.solve_filter(rho, np.array(pushes).T)).T
        # dV/drho w, dV/dsignal w, and in H-SAM dmean/drho
        changes = np.array([by_rho, covariance.take(fit.field) - fit.w, *of_mean]).T
        whitened, fields = covariance.solve(point.params, changes)
        overlap = self._regression.overlap(rho, whitened, fields)
        products = changes.T @ whitened - overlap.T @ solve(fit.gram, overlap)
        # Concentrating out sigma2 removes what each change shares with the residual.
        along_w = fit.w @ changes[:, :2]
        information = products[:2, :2] - np.outer(along_w, along_w) / (self.n * point.sigma2)
        information = (information + information.T) / 4
        information[0, 0] += products[2:, 2:].sum()
        jacobian = self.transform.jacobian(point.x)
        return jacobian.T @ information @ jacobian / point.sigma2

    def trace_estimates(self, point: Point, probes: Array) -> Array:
        """The mean of z' inv(V) dV z over the columns z of ``probes``, by a and v."""
        covariance, (rho, _, signal) = self.covariance, point.params
        w, field = covariance.solve(point.params, probes)
        innovation = covariance.solve_filter(rho, covariance.pad(probes), transposed=True)
        prior, traces = covariance.solve_filter(rho, innovation), np.zeros(2)
        for k, z in enumerate(probes.T):
            lagged = covariance.W @ field[:, k]
            by_rho = lagged @ innovation[:, k]
            by_rho += (field[:, k] - rho * lagged) @ (covariance.W @ prior[:, k])
            traces += signal * by_rho, z @ (covariance.take(field[:, k]) - w[:, k])
        return traces @ self.transform.jacobian(point.x) / probes.shape[1]

    def difference_steps(self, point: Point) -> Array:
        """Steps in a and v that balance rounding against curvature, and stay inside the box."""
        steps = np.array([1.0, 1 / self.transform.span(point.x[0])])
        steps *= 3e-8 * math.sqrt(self._conditioning(point.params) + 50)
        return np.where(point.x + steps <= self.transform.upper, steps, -steps)

    def log_det_slope(self, point: Point, axis: int) -> float:
        """By a forward difference: one factorisation of Q, for a one of A too, and no solves."""
        if not self.transform.free[axis]:
            return 0.0
        x = point.x.copy()
        x[axis] += self.difference_steps(point)[axis]
        change = self.covariance.log_det(self.transform.params(x)) - point.log_det
        return float(change / (x[axis] - point.x[axis]))

    def log_det_gradient(self, point: Point) -> Array:
        # v first, because it can keep the factor of A.
        by_v = self.log_det_slope(point, 1)
        return np.array([self.log_det_slope(point, 0), by_v])
