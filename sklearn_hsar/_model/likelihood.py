"""The log-likelihood with the coefficients and the overall variance concentrated out."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._typing import Array
from .chart import Chart
from .covariance import Covariance, Shape
from .mean import ErrorMean

_EPS = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Point:
    """The best fit at the coordinates x. Its value is -inf where V cannot be factorised."""

    x: Array
    shape: Shape
    value: float
    sigma2: float
    beta: Array
    gram: Array  # trend' inv(V) trend, so that Cov(beta) = sigma2 inv(gram)
    log_det: float
    exact: bool  # The residuals are no more than rounding.
    rounding: float  # How far rounding can move the value.


class _Vectors(NamedTuple):
    point: Point
    trend: Array  # of each covariate, on all units
    beta: Array  # for the centred response
    whitened_trend: Array
    w: Array  # inv(V) residual
    field: Array  # K w


class Likelihood:
    """Z has the covariates and y the observed responses, both in the solver's order of units.

    ``local`` is the part of Z, if any, that must not spill over.
    """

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
        self.chart: Chart
        self._Z, self._local = Z if local is None else Z - local, local
        # Where the intercept can absorb it, remove the level of y so that it costs no digits.
        feedback = mean.level_feedback(covariance.W) if intercept else None
        self._level = float(y.mean()) if feedback is not None else 0.0
        self._level_feedback = feedback or 0.0
        self._y = y - self._level
        self._size = math.sqrt(self._y @ self._y / self.n)
        resolution = max(1e-10 * y.std(), 1e-14 * np.abs(y).max()) or 1e-14
        self._least_variance = max(resolution**2, 1e-300)
        self._trend_rho: float | None = None
        self._vectors: _Vectors | None = None

        Z_o = covariance.take(Z)
        self._ols_beta = Z_o.T @ self._y / self.n
        self.ols_residual = self._y - Z_o @ self._ols_beta
        variance = float(self.ols_residual @ self.ols_residual) / self.n
        self.ols_is_exact = variance <= self._least_variance
        self.ols_value = self._value(max(variance, self._least_variance), 0.0)

    def _value(self, sigma2: float, log_det: float) -> float:
        return -0.5 * (self.n * (math.log(2 * math.pi * sigma2) + 1) + log_det)

    def _columns(self, rho: float) -> tuple[Array, Array]:
        """The covariates' trends on all units, and on the observed ones beside y."""
        key = rho if self.mean.spills_over else 0.0
        if key != self._trend_rho:
            self._trend_rho = None
            self._trend = self.mean.trend(self.covariance, rho, self._Z)
            if self._local is not None:
                self._trend = self._trend + self._local
            self._stacked = np.empty((self.n, self._Z.shape[1] + 1), order="F")
            self._stacked[:, :-1] = self.covariance.take(self._trend)
            self._stacked[:, -1] = self._y
            self._trend_rho = key
        return self._trend, self._stacked

    def at(self, x: Array) -> Point:
        shape = self.chart.shape(x)
        try:
            return self._evaluate(x, shape).point
        except np.linalg.LinAlgError:
            nothing = np.full(self._Z.shape[1], np.nan)
            return Point(x, shape, -np.inf, np.nan, nothing, nothing, np.nan, False, 0.0)

    def _evaluate(self, x: Array, shape: Shape) -> _Vectors:
        self._vectors = None
        rho, noise, signal = shape
        log_det = self.covariance.log_det(shape)
        trend, columns = self._columns(rho)
        whitened, fields = self.covariance.solve(shape, columns)
        products = columns.T @ whitened
        gram = (products[:-1, :-1] + products[:-1, :-1].T) / 2
        beta = _solve(gram, products[:-1, -1])
        weights = np.append(-beta, 1.0)
        w, field = whitened @ weights, fields @ weights
        # r' inv(V) r as a sum of squares, which cannot go negative.
        innovation = field - rho * (self.covariance.W @ field)
        sigma2 = float(noise * (w @ w) + signal * (innovation @ innovation)) / self.n
        if not math.isfinite(sigma2 + log_det):
            raise np.linalg.LinAlgError("The likelihood overflowed.")
        exact = sigma2 <= self._least_variance
        sigma2 = max(sigma2, self._least_variance)
        raw_beta = beta.copy()
        raw_beta[:1] += self._level * (1 - rho * self._level_feedback)
        value, rounding = self._value(sigma2, log_det), self._rounding(shape, sigma2)
        point = Point(x, shape, value, sigma2, raw_beta, gram, log_det, exact, rounding)
        self._vectors = _Vectors(point, trend, beta, whitened[:, :-1], w, field)
        return self._vectors

    def _conditioning(self, shape: Shape) -> float:
        """An estimate of 1 over the smallest eigenvalue of Q."""
        n_units = self.covariance.units.size
        gap = min(1 - shape.rho / self.chart.rho_min, 1 - shape.rho / self.chart.rho_max)
        pull = min(shape.signal / max(shape.noise, _EPS), 1.0) * self.n / n_units
        return 1 / (gap**2 + pull) + 1 / gap

    def _rounding(self, shape: Shape, sigma2: float) -> float:
        n_units = self.covariance.units.size
        sums = n_units + self.n * abs(math.log(sigma2))
        pivots = math.sqrt(n_units) * self._conditioning(shape) / 10
        residuals = math.sqrt(self.n / sigma2) * self._size
        return 4 * _EPS * (sums + pivots + residuals)

    def _vectors_at(self, point: Point) -> _Vectors:
        if self._vectors is None or self._vectors.point.shape != point.shape:
            return self._evaluate(point.x, point.shape)
        return self._vectors

    def field(self, point: Point) -> Array:
        """The conditional mean of the residual field on all units."""
        return point.shape.signal * self._vectors_at(point).field

    def scores(self, point: Point) -> tuple[Array, Array]:
        """The gradient less that of -log det V / 2, and the average information, by a and v.

        Both cost only solves. The average information is the mean of the observed and the
        expected one, up to terms whose expectation is zero, and is never indefinite.
        """
        _, trend, beta, whitened_trend, w, field = self._vectors_at(point)
        covariance, W = self.covariance, self.covariance.W
        rho, _, signal = point.shape
        lagged = W @ field
        innovation = field - rho * lagged
        pushed = lagged + covariance.spread(rho, W.T @ innovation, transposed=True)
        spilling = trend @ beta - (0.0 if self._local is None else self._local @ beta)
        pushes = np.array([signal * pushed, self.mean.feedback(W, spilling)]).T
        moved = covariance.take(covariance.spread(rho, pushes))
        # dV/drho w, dV/dsignal w, dmean/drho
        changes = np.array([moved[:, 0], covariance.take(field) - w, moved[:, 1]]).T
        along_w = w @ changes
        gradient = np.array([along_w[0] / 2 + along_w[2], along_w[1] / 2])

        products = changes.T @ covariance.solve(point.shape, changes)[0]
        overlap = whitened_trend.T @ changes
        products -= overlap.T @ _solve(point.gram, overlap)
        # Concentrating out sigma2 removes what each change shares with the residual.
        information = products[:2, :2] - np.outer(along_w[:2], along_w[:2]) / (
            self.n * point.sigma2
        )
        information = (information + information.T) / 4
        information[0, 0] += products[2, 2]
        jacobian = self.chart.jacobian(point.x)
        return (
            gradient @ jacobian / point.sigma2,
            jacobian.T @ information @ jacobian / point.sigma2,
        )

    def difference_steps(self, point: Point) -> Array:
        """Steps in a and v that balance rounding against curvature, and stay inside the box."""
        steps = np.array([1.0, 1 / self.chart.span(point.x[0])])
        steps *= 3e-8 * math.sqrt(self._conditioning(point.shape) + 50)
        return np.where(point.x + steps <= self.chart.upper, steps, -steps)

    def log_det_gradient(self, point: Point, filter_slope: float | None = None) -> Array:
        """By forward differences: one factorisation of Q for each coordinate, and no solves.

        Given the slope of log det A in a, A is not factorised again.
        """
        covariance, gradient = self.covariance, np.zeros(2)
        steps = np.diag(self.difference_steps(point))
        # v first, because it can keep the factor of A.
        for axis in np.flatnonzero(self.chart.free)[::-1]:
            x = point.x + steps[axis]
            shape, step = self.chart.shape(x), x[axis] - point.x[axis]
            if axis == 0 and filter_slope is not None:
                moved = covariance.filter_log_det(point.shape.rho) + filter_slope * step
                log_det = covariance.joint_log_det(shape) - 2 * moved
            else:
                log_det = covariance.log_det(shape)
            gradient[axis] = (log_det - point.log_det) / step
        return gradient


def _solve(gram: Array, b: Array) -> Array:
    """Solve the normal equations. H-SAM's trends can be collinear at single values of rho."""
    try:
        return np.linalg.solve(gram, b)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(gram, b, rcond=None)[0]
