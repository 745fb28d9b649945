"""The log-likelihood with the coefficients and the overall variance concentrated out.

Under REML it gains log det of the Gram matrix, and counts n - p observations. With a known
sigma2_eps the overall variance is not free: it is that over the noise's share.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from .._typing import Array
from .covariance import Covariance, CovarianceParameters
from .mean import ErrorMean
from .regression import Fit, Regression, solve
from .transform import Transform

_EPS = float(np.finfo(float).eps)
# With further terms, a smaller step from no noise would be lost in rounding.
_FIRST_NOISE = 1e-5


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
    """Of y given Z and ``local``, laid out as for ``Regression`` but not yet scaled.

    ``restriction`` is None for maximum likelihood. For REML it is what log det of the Gram matrix
    gains from Z to the covariates as they were given. ``known_noise`` is sigma2_eps, if that is
    fixed, at the geometric mean of the weights.
    """

    def __init__(
        self,
        covariance: Covariance,
        mean: ErrorMean,
        Z: Array,
        local: Array | None,
        y: Array,
        intercept: bool,
        restriction: float | None = None,
        precision_share: float = 1.0,
        known_noise: float | None = None,
    ) -> None:
        self.covariance, self.mean, self.n = covariance, mean, y.size
        self.transform: Transform
        self.precision_share, self.known_noise = precision_share, known_noise
        self.incidence = incidence = covariance.incidence
        self._Z, self._n_covariates, self._restriction = Z, Z.shape[1], restriction
        self.is_restricted = restriction is not None
        self.degrees = self.n - self._n_covariates * self.is_restricted
        # Where the intercept can absorb it, remove the level of y so that it costs no digits.
        feedback = mean.level_feedback(covariance.W) if intercept else None
        if intercept and not Z[:, 0].any():
            feedback = 0.0  # The intercept is local.
        self._level = float(np.average(y, weights=incidence.weights)) * (feedback is not None)
        self._level_feedback = feedback or 0.0
        self._y = incidence.scale(y - self._level)
        self._size = math.sqrt(self._y @ self._y / self.n)
        resolution = max(1e-10 * y.std(), 1e-14 * np.abs(y).max()) or 1e-14
        self._least_variance = max(resolution**2, 1e-300)
        local = None if local is None else incidence.scale(local)
        self._regression = Regression(covariance, mean, Z, local, self._y, self.is_restricted)
        self._fit: Fit | None = None

        seen = incidence.take(Z) if local is None else incidence.take(Z) + local
        # H-SAM can see some columns only through unobserved units, and least squares cannot.
        sizes, axes = np.linalg.eigh(seen.T @ seen)
        kept = sizes > 1e-14 * sizes.max(initial=0)
        self.n_unseen, self.ols_residual = int((~kept).sum()), self._y
        for _ in range(1 if incidence.weights is None else 2):
            along = self.ols_residual @ seen @ axes[:, kept] / sizes[kept]
            self.ols_residual = self.ols_residual - seen @ (axes[:, kept] @ along)
        squares = float(self.ols_residual @ self.ols_residual)
        # A known noise keeps the likelihood bounded, however small the residuals.
        self.ols_is_exact = known_noise is None and squares / self.n <= self._least_variance

    @cached_property
    def residual_order(self) -> Array:
        return np.argsort(np.abs(self.ols_residual))

    @cached_property
    def null_value(self) -> float:
        """The maximum at rho = 0: least squares, unless something splits the variances.

        With further terms it takes a search, which then sets this.
        """
        incidence, squares = self.incidence, float(self.ols_residual @ self.ols_residual)
        variances_merge = incidence.is_plain and self.known_noise is None
        if (variances_merge and not self.is_restricted) or self.ols_is_exact:
            return self._value(squares, self._variance(squares, 1.0), 0.0, None)
        columns = np.column_stack([self._regression.columns(0.0)[1][:, :-1], self.ols_residual])
        within, totals = incidence.within(columns), incidence.totals[incidence.observed]
        within, sums = within.T @ within, incidence.pad(columns)[incidence.observed]

        def loss(log_theta: float) -> float:
            factors = 1 + math.exp(log_theta) * totals
            products = within + (sums.T / (totals * factors)) @ sums
            gram, cross = products[:-1, :-1], products[:-1, -1]
            left = max(products[-1, -1] - cross @ solve(gram, cross), 1e-300)
            sigma2 = self.known_noise or left / self.degrees
            value = self._value(left, sigma2, float(np.log(factors).sum()), gram)
            return -value if math.isfinite(value) else 1e100

        if variances_merge:
            return -loss(-40.0)
        grid = np.arange(-36.0, 37.0, 3.0)
        best = grid[np.argmin([loss(x) for x in grid])]
        return -float(optimize.minimize_scalar(loss, bounds=(best - 3, best + 3)).fun)

    def _variance(self, squares: float, noise: float) -> float:
        """The overall variance, given the sum of squares and the noise's share."""
        if self.known_noise is None:
            return max(squares / self.degrees, self._least_variance)
        return self.known_noise / noise

    def _value(self, squares: float, sigma2: float, log_det: float, gram: Array | None) -> float:
        # The weights have a geometric mean of 1, so scaling by them adds no log-determinant.
        if self._restriction is not None and gram is not None:
            log_det += float(np.linalg.slogdet(gram)[1]) + self._restriction
        misfit = 1.0 if self.known_noise is None else squares / self.degrees / sigma2
        return -0.5 * (self.degrees * (math.log(2 * math.pi * sigma2) + misfit) + log_det)

    def at(self, x: Array, nearby: Point | None = None) -> Point:
        """Given a ``nearby`` point, its Gram matrix is kept and its coefficients are updated."""
        params = self.transform.params(x)
        try:
            return self._evaluate(x, params, None if self.is_restricted else nearby)
        except np.linalg.LinAlgError:
            nothing = np.full(self._n_covariates, np.nan)
            return Point(x, params, -np.inf, np.nan, nothing, nothing, np.nan, False, 0.0)

    def _evaluate(self, x: Array, params: CovarianceParameters, nearby: Point | None) -> Point:
        log_det = self._log_det(params)
        if nearby is None:
            fit = self.fit_at(params)
            beta, gram, squares = fit.beta, fit.gram, fit.sum_of_squares
        else:
            gram, start = nearby.gram, nearby.beta - self._level_part(nearby.params)
            beta, squares = self._regression.update(params, start, gram)
        exact = self.known_noise is None and squares / self.degrees <= self._least_variance
        sigma2 = self._variance(squares, params.noise)
        if not math.isfinite(value := self._value(squares, sigma2, log_det, gram)):
            raise np.linalg.LinAlgError("The likelihood overflowed.")
        beta, rounding = beta + self._level_part(params), self._rounding(params, sigma2)
        return Point(x, params, value, sigma2, beta, gram, log_det, exact, rounding)

    def _log_det(self, params: CovarianceParameters) -> float:
        if self.precision_share == 1:
            return self.covariance.log_det(params)
        lessened, total = params.scaled(1.0, self.precision_share)
        return self.covariance.log_det(lessened) + self.n * math.log(total)

    def _level_part(self, params: CovarianceParameters) -> Array:
        """What the level removed from y adds to the coefficients."""
        level = self._level * (1 - params.rho * self._level_feedback)
        return level * np.eye(1, self._n_covariates)[0]

    def fit_at(self, params: CovarianceParameters) -> Fit:
        if self._fit is None or self._fit.params != params:
            self._fit = None
            self._fit = self._regression.fit(params)
        return self._fit

    def spillover_z(self, beta: Array) -> float:
        """Positive if the least-squares residuals rise with what the neighbours would spill."""
        if not (feedback := self.mean.feedback(self.covariance.W, self._Z @ beta)):
            return 0.0
        lagged = self.incidence.take(feedback[0])
        deviation = (lagged.std() + 1e-8 * np.abs(lagged).max()) * np.linalg.norm(self.ols_residual)
        return float(self.ols_residual @ lagged / deviation) if deviation else 0.0

    def design(self, rho: float) -> Array:
        """The observations' design matrix, scaled."""
        return self._regression.columns(rho)[1][:, :-1]

    def _conditioning(self, params: CovarianceParameters) -> float:
        """An estimate of 1 over the smallest eigenvalue of Q."""
        n_units, transform = self.covariance.units.size, self.transform
        gap = min(1 - params.rho / transform.rho_min, 1 - params.rho / transform.rho_max)
        gap *= transform.gap_of_shocks(params)
        pull = min(params.signal / max(params.noise, _EPS), 1.0) * self.n / n_units
        # The field and a term can trade places, which only their priors resist.
        trading = sum(params.terms) / params.noise if params.noise else 0.0
        return 1 / (gap**2 + pull) + 1 / gap + trading

    def _rounding(self, params: CovarianceParameters, sigma2: float) -> float:
        n_units = self.covariance.units.size
        sums = n_units + self.n * abs(math.log(sigma2))
        pivots = math.sqrt(n_units) * self._conditioning(params) / 10
        residuals = math.sqrt(self.n / sigma2) * self._size
        return 4 * _EPS * (sums + pivots + residuals)

    def field(self, point: Point) -> Array:
        """The conditional mean of the residual field on all units."""
        return point.params.signal * self.fit_at(point.params).field

    def residual_scores(self, point: Point) -> Array:
        """The part of the gradient, that comes from the sum of squares."""
        fit = self.fit_at(point.params)
        return self._scores(point, fit.spilling, fit.w, fit.field, fit.innovation) / point.sigma2

    def variance_slopes(self, point: Point) -> Array:
        """The gradient of log sigma2."""
        if self.known_noise is None:
            return -2 * self.residual_scores(point) / self.degrees
        return self.transform.jacobian(point.x)[1] / point.params.noise

    def scores(self, point: Point) -> Array:
        """The gradient less that of -log det V / 2. It costs no solves."""
        scores, fit = self.residual_scores(point), self.fit_at(point.params)
        if self.known_noise is not None:
            excess = fit.sum_of_squares / point.sigma2 - self.degrees
            scores = scores + excess / 2 * self.variance_slopes(point)
        if fit.columns is not None:
            # REML's term moves as if each whitened column of the design were a residual.
            root = np.linalg.inv(np.linalg.cholesky(fit.gram)).T
            trend, w, field = (part @ root for part in fit.columns)
            innovation = self.covariance.pull(point.params, field)
            scores = scores + self._scores(point, -trend, w, field, innovation)
        return scores

    def _scores(
        self, point: Point, trend: Array, w: Array, field: Array, innovation: Array
    ) -> Array:
        W = self.covariance.W
        pushed = sum(self.mean.feedback(W, trend), point.params.signal * (W @ field))
        by_signal = np.vdot(w, self.incidence.take(field) - w) / 2
        scores = [np.vdot(innovation, pushed), by_signal, *self.covariance.term_squares(w) / 2]
        if self.covariance.shocks:
            shocks = self.covariance.apply_filter(point.params.rho, field)
            slopes = self.covariance.shocks.precision_slopes(point.params.shocks, shocks)
            scores += [-point.params.signal * np.vdot(shocks, slope) / 2 for slope in slopes]
        return np.array(scores) @ self.transform.jacobian(point.x)

    def information(self, point: Point) -> Array:
        """The average information, which costs only solves.

        It is the mean of the observed and the expected one, up to terms whose expectation is
        zero, and is never indefinite.
        """
        fit, covariance, W = self.fit_at(point.params), self.covariance, self.covariance.W
        (rho, noise, signal, ratios, values), take = point.params, self.incidence.take
        back = covariance.solve_filter(rho, W.T @ fit.innovation, transposed=True)
        spread, slopes = covariance.shocks.spread, covariance.shocks.precision_slopes
        pushes = [signal * (W @ fit.field + spread(values, back))]
        pushes += [-signal * spread(values, slope) for slope in slopes(values, fit.shocks)]
        pushes += self.mean.feedback(W, fit.spilling)
        by_rho, *others = take(covariance.solve_filter(rho, np.array(pushes).T)).T
        # dV/drho w, dV/dsignal w, the same for each term and dependence, and in H-SAM dmean/drho
        pulls, size = covariance.term_pulls(fit.w), point.x.size
        by_terms = [Z @ own for Z, (_, own) in zip(covariance.designs, pulls, strict=True)]
        by_signal = take(fit.field) - fit.w
        if self.known_noise:
            # That makes sigma2 grow with the signal, which leaves all but the noise's part.
            by_signal = sum(map(np.multiply, ratios, by_terms), take(fit.field)) / noise
        changes = np.array([by_rho, by_signal, *by_terms, *others]).T
        whitened, fields = covariance.solve(point.params, changes)
        overlap = self._regression.overlap(point.params, whitened, fields)
        products = changes.T @ whitened - overlap.T @ solve(fit.gram, overlap)
        # Concentrating out sigma2 removes what each change shares with the residual.
        along_w = fit.w @ changes[:, :size] * (self.known_noise is None)
        shared = np.outer(along_w, along_w) / (self.degrees * point.sigma2)
        information = products[:size, :size] - shared
        information = (information + information.T) / 4
        information[0, 0] += products[size:, size:].sum()
        if not np.isfinite(information).all():
            raise np.linalg.LinAlgError("The information overflowed.")
        jacobian = self.transform.jacobian(point.x)
        return jacobian.T @ information @ jacobian / point.sigma2

    def trace_estimates(self, point: Point, probes: Array) -> Array:
        """The mean of z' inv(V) dV z over the columns z of ``probes``."""
        covariance, (rho, _, signal, *_) = self.covariance, point.params
        w, field = covariance.solve(point.params, probes)
        innovation = covariance.solve_filter(rho, self.incidence.pad(probes), transposed=True)
        prior, traces = covariance.solve_filter(rho, innovation), np.zeros(2)
        for k, z in enumerate(probes.T):
            lagged = covariance.W @ field[:, k]
            by_rho = lagged @ innovation[:, k]
            by_rho += (field[:, k] - rho * lagged) @ (covariance.W @ prior[:, k])
            traces += signal * by_rho, z @ (self.incidence.take(field[:, k]) - w[:, k])
        return traces @ self.transform.jacobian(point.x) / probes.shape[1]

    def difference_steps(self, point: Point) -> Array:
        """Steps that balance rounding against curvature, and stay inside the box."""
        steps = np.full(point.x.size, 3e-8 * math.sqrt(self._conditioning(point.params) + 50))
        steps[1] /= self.transform.span(point.x[0])
        if point.x.size > 2 and not point.params.noise:
            steps[1] = max(steps[1], _FIRST_NOISE)
        steps = np.minimum(steps, 0.1)
        return np.where(point.x + steps <= self.transform.upper, steps, -steps)

    def log_det_slope(self, point: Point, axis: int) -> float:
        """By a forward difference: one factorisation of Q, for a one of A too, and no solves."""
        if not self.transform.free[axis]:
            return 0.0
        x = point.x.copy()
        x[axis] += self.difference_steps(point)[axis]
        change = self._log_det(self.transform.params(x)) - point.log_det
        return float(change / (x[axis] - point.x[axis]))

    def log_det_gradient(self, point: Point) -> Array:
        # a last, because the others can keep the factor of A.
        return np.array([self.log_det_slope(point, k) for k in range(point.x.size)[::-1]])[::-1]
