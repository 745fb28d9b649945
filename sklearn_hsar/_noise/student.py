"""Student's t measurement error, as a Gaussian fit with weights that the data settle.

A t error is a Gaussian one whose precision has a gamma distribution. Given what the other
observations say of a unit's field, that precision can be integrated out for one observation at a
time. Each observation then gets the weight at which a Gaussian error would move the field as far.
This is expectation propagation (Minka 2001) with only the means matched, so that no weight is
negative. Where the field is well known it gives the usual (df + 1) / (df + e^2 / sigma2_eps).

Such weights overstate the precision, since they shrink as the error grows. Left at that, the fit
would take much of the field for noise. So the log-determinant counts only the share of the weights
that the curvature bears out, as Laplace's approximation would.

Where gross errors are too many for t, they are set aside: each gets the weight at which it is an
error of ordinary size, and so moves neither the scale nor the field. Nominal prices are left out.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy import special, stats

from .._inference import gross
from .._inference.model import Model
from .._linalg.patterns import invert_order
from .._model.observations import Observations
from .._model.problem import Problem
from .._options import check_error_df, has_measurement_error
from .._typing import Array
from .base import NoiseModel
from .gaussian import Gaussian

# An error of more than this many times the scale makes an outlier.
OUTLIER = 3.5
# The root mean square change of the weights that ends the rounds, and the tolerance within them.
_SETTLED, _ROUGH_TOL = 0.005, 1e-5


@dataclass
class Student(NoiseModel):
    """The observations' own weights are the fitted ones."""

    name = "student"
    argument = "error_df"
    attributes = ("error_weights_", "outliers_")
    is_approximate = True

    df: float
    # The posterior mean of each error's precision, whose prior mean is 1.
    precisions: Array = field(default_factory=lambda: np.zeros(0))
    information_share: float = 1.0
    given_weights: Array = field(default_factory=lambda: np.zeros(0))
    # The rows of X, and their responses, that were left out as nominal prices.
    nominal_rows: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    nominal_y: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def asked_by(cls, regressor: Any) -> Self | None:
        if regressor.error_df is None or np.array_equal(regressor.error_df, np.inf):
            return None
        check_error_df(regressor.error_df)
        if not has_measurement_error(regressor):
            raise ValueError(
                "error_df shapes the measurement error, and there is none with "
                "measurement_error=False or sigma2_eps=0. Leave one of the two out."
            )
        return cls(float(regressor.error_df))

    def fit(
        self,
        problem: Problem,
        backend: str,
        report: Callable[[str], None] = lambda line: None,
        warm: Model | None = None,
    ) -> Model:
        given = problem.observations
        errors, is_nominal = gross.screen(
            gross.design_of(problem), given.y, given.weights_or_ones, self.df
        )
        if is_nominal.any():
            problem = replace(problem, observations=given.among(~is_nominal))
        model, fitted = _fit(problem, self.df, errors[~is_nominal], backend, report, warm)
        fitted.nominal_rows, fitted.nominal_y = given.rows[is_nominal], given.y[is_nominal]
        model.noise = fitted
        return model

    def variance(self, squared_scale: Array) -> Array:
        return squared_scale * (self.df / (self.df - 2))

    def half_widths(self, latent: Array, squared_scale: Array, level: float) -> Array:
        return _half_widths(latent, np.sqrt(squared_scale), self.df, level)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return rng.standard_t(self.df, shape)

    def log_mean_exp(self, squared_scale: Array) -> Array:
        """exp(t) has no mean, so this is that of the errors that are not gross."""
        errors = np.linspace(-gross.GROSS, gross.GROSS, 61)
        masses = stats.t.pdf(errors, self.df) * np.r_[0.5, np.ones(errors.size - 2), 0.5]
        scales, of_rows = np.unique(np.sqrt(squared_scale), return_inverse=True)
        return special.logsumexp(scales[:, None] * errors, axis=1, b=masses / masses.sum())[of_rows]

    def left_out(self) -> tuple[Array, Array]:
        return self.nominal_rows, self.nominal_y

    def weights_given(self, observations: Observations) -> Array:
        return self.given_weights

    def held_out_std(self, std: Array, sigma2_eps: float, observations: Observations) -> Array:
        # An outlier's own small weight would otherwise excuse it.
        fitted = sigma2_eps / observations.weights_or_ones
        return np.sqrt(std**2 - fitted + self.variance(sigma2_eps / self.given_weights))

    def error_sizes(self) -> Array:
        """Of each observation, in scales."""
        return np.sqrt(np.maximum((self.df + 1) / self.precisions - self.df, 0))

    def row_attributes(self, rows: Array, n_rows: int) -> dict[str, Array]:
        precisions = np.full(n_rows, np.nan)
        precisions[rows], precisions[self.nominal_rows] = self.precisions, 0.0
        is_outlier = precisions < (self.df + 1) / (self.df + OUTLIER**2)
        return {"error_weights_": precisions, "outliers_": is_outlier}

    def warning(self, y: Array, held_out: Callable[[], Array]) -> str | None:
        return gross.unresisted_message(y, y - held_out(), self.nominal_y.size)

    def title(self) -> str:
        return f"Student's t error on {self.df:g} degrees of freedom"

    def notes(self) -> list[str]:
        nominal = f"{self.nominal_y.size:,} nominal prices are left out of all figures."
        return [
            *([nominal] if self.nominal_y.size else []),
            "The fit with Student's t error is an approximation. Its log-likelihood is the "
            "Gaussian one at the fitted weights, with each observation's density given the others "
            "changed to that under t. AIC and BIC rest on it. sigma2_eps is the squared scale. "
            "rho and the variances get no standard errors, intervals or tests: none would hold.",
        ]


class _Tilted:
    """Each error's precision, given its squared ``miss`` by the others and their ``variance``."""

    def __init__(self, df: float, miss: Array, variance: Array, sigma2: float) -> None:
        width, least = np.sqrt(2 / df), np.log((df + 1) / (df + miss.max() / sigma2))
        low, high = least - 5 * width - 20 / df, np.log1p(6 * width + 10 / df)
        logs = np.linspace(low, high, int(min((high - low) / min(width, 0.6), 200)) + 2)
        precisions = np.exp(logs)
        inverses = 1 / (variance[:, None] + sigma2 / precisions)
        density = special.log_softmax(df / 2 * (logs - precisions)) + np.log(inverses) / 2
        density -= miss[:, None] * inverses / 2
        peak = density.max(axis=1)
        masses = np.exp(density - peak[:, None])
        total = masses.sum(axis=1)
        self.precision = masses @ precisions / total
        masses *= inverses / total[:, None]
        self.inverse = masses.sum(axis=1)  # The mean of 1 / (the variance of the miss).
        self.weights = self.inverse / (masses @ (1 / precisions))
        self.curvature = self.inverse - miss * ((masses * inverses).sum(axis=1) - self.inverse**2)
        self.log_density = peak + np.log(total)


def _fit(
    problem: Problem,
    df: float,
    errors: Array,
    backend: str,
    report: Callable[[str], None],
    warm: Model | None,
) -> tuple[Model, Student]:
    """``errors`` are standardised ones from a first, resistant regression."""
    rough = replace(problem, tol=max(problem.tol, _ROUGH_TOL))
    prior, is_gross = problem.observations.weights_or_ones, np.abs(errors) > gross.GROSS
    if sets_aside := gross.are_too_many_for_t(is_gross, df):
        weights = np.where(is_gross, _aside(errors**2), _redescending(errors**2, df))
    else:
        weights = _first_weights(problem, df, prior)
    change, variances = np.inf, np.zeros(0)
    model = Gaussian().fit(_weighted(rough, prior * weights), backend, report, warm)
    for count in range(1, problem.max_iter + 1):
        if model.estimate.exact or model.estimate.noise == 0:
            # With no measurement error, there are no tails to weigh.
            return model, Student(df, np.ones(prior.size), 1.0, prior)
        # The variances cost several factorisations, and change little from round to round.
        if change > 20 * _SETTLED or count % 3 == 0:
            variances = _variances_from_others(model) * prior
        if change < _SETTLED:
            break
        misses = _misses(model, prior, weights, variances)
        is_gross = misses > gross.GROSS**2 * (variances + model.sigma2_eps)
        sets_aside |= gross.are_too_many_for_t(is_gross, df)
        updated, sigma2, share = _fixed_point(
            model, df, prior, weights, variances, misses, is_gross & sets_aside
        )
        weights, change = updated, float(np.sqrt(np.mean((updated - weights) ** 2)))
        report(f"round {count}: the weights of the errors changed by {change:.2g}")
        again = _weighted(problem if change < _SETTLED else rough, prior * weights)
        again.precision_share = share
        usual = sigma2 / again.observations.weight_scale
        near = model.estimate.params._replace(noise=1.0).scaled(usual, model.estimate.sigma2)[0]
        # Only a large change of the weights can bring another maximum to the top.
        start = near if change < 60 * _SETTLED else None
        model = Model.fit(again, model.noise, backend, report, model, start)
    else:
        model.estimate.converged, model.estimate.n_iter = False, problem.max_iter
    return model, _finish(model, df, prior, weights, variances)


def _weighted(problem: Problem, weights: Array) -> Problem:
    return replace(problem, observations=replace(problem.observations, weights=weights))


def _first_weights(problem: Problem, df: float, prior: Array) -> Array:
    """From a robust regression without a field, so that gross errors cannot hide the field."""
    y, X = problem.observations.y, gross.design_of(problem)
    weights, residuals = np.ones(y.size), y - np.median(y)
    for _ in range(4):
        scale = np.square(gross.robust_scale(residuals)) or 1.0
        weights = _redescending(residuals**2 / scale, df)
        slopes = np.linalg.lstsq((X.T * weights) @ X, (X.T * weights) @ y, rcond=None)[0]
        residuals = (y - X @ slopes) * np.sqrt(np.minimum(prior / np.median(prior), 1))
    return np.maximum(weights, 1e-8)


def _aside(squares: Array) -> Array:
    """The weights that set errors aside, from their squares in scales."""
    return 1 / np.clip(squares, gross.GROSS**2, 1e8)


def _redescending(squares: Array, df: float) -> Array:
    return np.minimum((df + OUTLIER**2) / (df + squares), 1) ** 2


def _misses(model: Model, prior: Array, weights: Array, variances: Array) -> Array:
    """The square of each observation less what the others predict, at a prior weight of 1."""
    likelihood, params, sigma2 = model.likelihood, model.estimate.params, model.sigma2_eps
    with model.workspace.in_use():
        scaled = params.noise * likelihood.fit_at(params).w
    errors = likelihood.incidence.scale(scaled, -1)[invert_order(likelihood.incidence.order)]
    return (errors * (1 + variances * weights / sigma2)) ** 2 * prior


def _variances_from_others(model: Model) -> Array:
    """Of the field at each observation, given all the other observations."""
    likelihood, estimate = model.likelihood, model.estimate
    with model.workspace.in_use():
        diagonal = likelihood.covariance.precision_diagonal(estimate.params)
    shares = np.maximum(1 / (estimate.noise * diagonal) - 1, 0)
    own = model.sigma2_eps / np.asarray(model.problem.observations.weights)
    return shares[invert_order(likelihood.incidence.order)] * own


def _fixed_point(
    model: Model,
    df: float,
    prior: Array,
    weights: Array,
    variances: Array,
    misses: Array,
    is_aside: Array,
) -> tuple[Array, float, float]:
    """The weights, the sigma2_eps that a refit would find at them, and ``precision_share``.

    With the field held, that takes no factorisation, and spares most of the rounds.
    """
    sigma2 = model.sigma2_eps

    def score_ratio(weights: Array, sigma2: float) -> float:
        inverse = 1 / (variances + sigma2 / weights)
        return float((misses * inverse**2 / weights).sum() / (inverse / weights).sum() or 1.0)

    at_maximum = score_ratio(weights, sigma2)
    for _ in range(6):
        tilted, used = _Tilted(df, misses, variances, sigma2), sigma2
        tilted.weights[is_aside] = _aside(misses[is_aside] / sigma2)
        sigma2 *= score_ratio(tilted.weights, sigma2) / at_maximum
    # The share of these weights at which Gaussian errors would curve the likelihood as much.
    shares = np.linspace(0.3, 1, 71)
    curvatures = [prior @ (1 / (variances + used / (c * tilted.weights))) for c in shares]
    return tilted.weights, sigma2, float(np.interp(prior @ tilted.curvature, curvatures, shares))


def _finish(model: Model, df: float, prior: Array, weights: Array, variances: Array) -> Student:
    """Also corrects the model's log-likelihood."""
    estimate, sigma2 = model.estimate, model.sigma2_eps
    fitted = Student(df, np.ones(prior.size), 1.0, prior)
    if estimate.noise > 0:
        misses, gaussian = _misses(model, prior, weights, variances), variances + sigma2 / weights
        tilted = _Tilted(df, misses, variances, sigma2)
        # The weights respond to the errors, so observations say less than their weights suggest.
        share = np.clip(tilted.curvature @ prior / (tilted.inverse @ prior), 0.3, 1)
        fitted = Student(df, tilted.precision, float(share), prior)
        # Each observation's density given the others, under t in place of the Gaussian.
        gained = tilted.log_density + (np.log(gaussian) + misses / gaussian) / 2
        with model.workspace.in_use():
            excess = model.likelihood.covariance.log_det(estimate.params) - estimate.log_det
        estimate.log_likelihood += float(gained.sum()) - excess / 2
    return fitted


def _half_widths(latent: Array, scale: Array, df: float, level: float) -> Array:
    """Of central intervals for a normal variable of variance ``latent``, plus a scaled t."""
    # Given the error's precision the sum is normal, so average over that, on a grid in its log.
    ends = stats.gamma.ppf([1e-9, 1 - 1e-9], df / 2) / (df / 2)
    precisions = np.geomspace(ends[0], ends[1], 200)
    masses = special.softmax(df / 2 * (np.log(precisions) - precisions))
    shares = np.linspace(0, 1, 129) ** 2
    deviations = np.sqrt(1 - shares[:, None] + shares[:, None] / precisions)
    low, high = np.zeros(shares.size), np.full(shares.size, 2 * stats.t.isf((1 - level) / 2, df))
    for _ in range(45):
        middle = (low + high) / 2
        short = special.ndtr(-middle[:, None] / deviations) @ masses > (1 - level) / 2
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    total = latent + scale**2
    return np.sqrt(total) * np.interp(scale**2 / np.maximum(total, 1e-300), shares, high)
