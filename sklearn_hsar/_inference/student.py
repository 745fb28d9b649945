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
from dataclasses import replace

import numpy as np
from scipy import special, stats

from .._linalg.patterns import invert_order
from .._model.covariance import CovarianceParameters
from .._model.observations import Observations
from .._model.problem import HeavyTails, Problem
from .._typing import Array
from . import gross
from .model import Model

# An error of more than this many times the scale makes an outlier.
OUTLIER = 3.5
# The root mean square change of the weights that ends the rounds, and the tolerance within them.
_SETTLED, _ROUGH_TOL = 0.005, 1e-5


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


def fit_student(
    problem: Problem, df: float, backend: str, report: Callable[[str], None], warm: Model | None
) -> Model:
    given = problem.observations
    errors, is_nominal = gross.screen(_design(problem), given.y, _prior(given), df)
    if is_nominal.any():
        problem = replace(problem, observations=given.among(~is_nominal))
    model = _fit(problem, df, errors[~is_nominal], backend, report, warm)
    assert model.estimate.tails is not None
    model.estimate.tails.nominal_rows = given.rows[is_nominal]
    model.estimate.tails.nominal_y = given.y[is_nominal]
    return model


def _prior(observations: Observations) -> Array:
    return np.ones(observations.y.size) if observations.weights is None else observations.weights


def _design(problem: Problem) -> Array:
    X = problem.observed_rows(problem.X)
    return np.c_[np.ones(len(X)), (X - X.mean(axis=0)) / np.where(X.std(axis=0), X.std(axis=0), 1)]


def _fit(
    problem: Problem,
    df: float,
    errors: Array,
    backend: str,
    report: Callable[[str], None],
    warm: Model | None,
) -> Model:
    """``errors`` are standardised ones from a first, resistant regression."""
    rough = replace(problem, tol=max(problem.tol, _ROUGH_TOL))
    prior, is_gross = _prior(problem.observations), np.abs(errors) > gross.GROSS
    if sets_aside := gross.are_too_many_for_t(is_gross, df):
        weights = np.where(is_gross, _aside(errors**2), _redescending(errors**2, df))
    else:
        weights = _first_weights(problem, df, prior)
    change, variances = np.inf, np.zeros(0)
    model = Model.fit(_weighted(rough, prior * weights), backend, report, warm)
    for count in range(1, problem.max_iter + 1):
        if model.estimate.exact or model.estimate.noise == 0:
            # With no measurement error, there are no tails to weigh.
            model.estimate.tails = HeavyTails(df, np.ones(prior.size), 1.0, prior)
            return model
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
        shares = np.array([sigma2 / again.observations.weight_scale, model.parameters()[-1]])
        near = CovarianceParameters(model.estimate.rho, *shares / shares.sum())
        # Only a large change of the weights can bring another maximum to the top.
        model = Model.fit(again, backend, report, model, near if change < 60 * _SETTLED else None)
    else:
        model.estimate.converged, model.estimate.n_iter = False, problem.max_iter
    _finish(model, df, prior, weights, variances)
    return model


def _weighted(problem: Problem, weights: Array) -> Problem:
    return replace(problem, observations=replace(problem.observations, weights=weights))


def _first_weights(problem: Problem, df: float, prior: Array) -> Array:
    """From a robust regression without a field, so that gross errors cannot hide the field."""
    y, X = problem.observations.y, _design(problem)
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


def _finish(model: Model, df: float, prior: Array, weights: Array, variances: Array) -> None:
    estimate, sigma2 = model.estimate, model.sigma2_eps
    estimate.tails = HeavyTails(df, np.ones(prior.size), 1.0, prior)
    if estimate.noise > 0:
        misses, gaussian = _misses(model, prior, weights, variances), variances + sigma2 / weights
        tilted = _Tilted(df, misses, variances, sigma2)
        # The weights respond to the errors, so observations say less than their weights suggest.
        share = np.clip(tilted.curvature @ prior / (tilted.inverse @ prior), 0.3, 1)
        estimate.tails = HeavyTails(df, tilted.precision, float(share), prior)
        # Each observation's density given the others, under t in place of the Gaussian.
        gained = tilted.log_density + (np.log(gaussian) + misses / gaussian) / 2
        with model.workspace.in_use():
            excess = model.likelihood.covariance.log_det(estimate.params) - estimate.log_det
        estimate.log_likelihood += float(gained.sum()) - excess / 2


def is_outlier(tails: HeavyTails) -> Array:
    return tails.weights < (tails.df + 1) / (tails.df + OUTLIER**2)


def half_widths(latent: Array, scale: Array, df: float, level: float) -> Array:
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
