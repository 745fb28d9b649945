"""The stages around ``spatial_``, and the distribution of the errors that they leave.

1. An additive model under a field of its own.
2. A small booster on that model's leave-one-out errors, which also sees its trend and its field.
3. A weighted mean of those, of ``spatial_`` and of the boosted trend, by held-out error.

With a user's own trend, ``spatial_`` alone predicts.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, stats
from sklearn.ensemble import HistGradientBoostingRegressor

from .._inference.leave_one_out import leave_one_out
from .._inference.model import Model
from .._inference.student import fit_student
from .._linalg.backends import resolve_backend
from .._model.observations import Observations
from .._model.problem import Problem
from .._typing import Array, Sparse
from .._units.layout import Layout
from . import calibration
from .additive import Ridge, Terms, plain_ridge, ridge_under_field
from .calibration import Calibration
from .inputs import Inputs
from .trend import CrossFitter, predict_unseen

_N_FOLDS = 10
N_STEPS = _N_FOLDS + calibration.N_FOLDS + 2
# The usual shares of spatial_, the additive model, that corrected, and the trend; and the number
# of observations that they are worth.
_USUAL_SHARES, _THEIR_WORTH = np.array([0.25, 0.1, 0.6, 0.05]), 10
_ROUGH_TOL = 1e-4
# Errors, in scales, up to which a response is trusted fully and beyond which not at all.
_TRUSTED, _DISTRUSTED = 3.5, 6.0


@dataclass
class Sales:
    """The observed rows of X."""

    inputs: Inputs
    units: Array
    y: Array
    rows: Array
    given: Array | None  # sample_weight

    def __post_init__(self) -> None:
        self.trust = np.ones(self.y.size)

    @property
    def prior(self) -> Array:
        return np.ones(self.y.size) if self.given is None else self.given

    @property
    def weights(self) -> Array:
        return self.trust * self.prior

    @cached_property
    def terms(self) -> Terms:
        return Terms.of(self.inputs)

    @cached_property
    def design(self) -> Array:
        return self.terms.design(self.inputs)

    def ridge(self, weights: Array) -> Ridge:
        """Without the neighbourhood's columns, so that it also serves rows with no place."""
        own = self.design.shape[1] - 2 * self.inputs.near.shape[1]
        return plain_ridge(self.design[:, :own], self.y, np.maximum(weights / weights.mean(), 1e-8))


def _trust(sizes: Array) -> Array:
    return np.clip((_DISTRUSTED - sizes) / (_DISTRUSTED - _TRUSTED), 0, 1)


def _around(trend: Array, sales: Sales, weights: Array, W: Sparse, settings: Any) -> Problem:
    """H-SEM for the placed sales with that trend as its covariate, to be fitted roughly."""
    rows = np.flatnonzero(sales.inputs.is_placed)
    observations = Observations(sales.units[rows], sales.y[rows], rows, weights, trend[:, None])
    options = True, True, settings.solver, _ROUGH_TOL, settings.max_iter
    return Problem("sem", W, np.zeros((W.shape[0], 1)), observations, *options)


def trusted_weights(sales: Sales, layout: Layout, spatial: Any) -> Array:
    """From 1 down to 0 for gross errors, by a first spatial model with heavy tails."""
    errors, placed, df = sales.y - np.median(sales.y), sales.inputs.is_placed, spatial.error_df
    for _ in range(4):
        trust = _trust(
            np.abs(errors) / (stats.median_abs_deviation(errors, scale="normal") or np.inf)
        )
        ridge = sales.ridge(sales.prior * trust)
        errors = ridge.errors * np.sqrt(sales.prior)
    problem = _around(ridge.trend[placed], sales, sales.prior[placed], layout.W, spatial)
    tails = fit_student(
        problem, df, resolve_backend(spatial.backend), lambda line: None, None
    ).estimate.tails
    assert tails is not None
    trust[placed] = _trust(np.sqrt(np.maximum((df + 1) / tails.weights - df, 0)))
    return trust


def base_deviation(model: Model, latent: Array, weights: Array) -> Array:
    """The spatial model's standard deviation, for that latent variance."""
    tails = model.estimate.tails
    return np.sqrt(
        latent + model.parameters()[-2] * (tails.df / (tails.df - 2) if tails else 1) / weights
    )


@dataclass
class Additive:
    """Stages 1 and 2. Their parts are a trend, a field and a correction."""

    beta: Array
    rho: float
    field: Array
    boosters: list[Any]

    @classmethod
    def of(cls, sales: Sales, model: Model, fitter: CrossFitter) -> tuple["Additive", Array]:
        """Also the parts of each placed sale, held out."""
        placed = np.flatnonzero(sales.inputs.is_placed)
        y, weights = sales.y[placed], sales.weights[placed]
        # Gross errors are out already, and heavy tails would discount real bargains too.
        positive = np.maximum(weights, 1e-6 * weights.mean())
        trains = fitter.folds(sales.units[placed], _N_FOLDS)
        trend = _out_of_fold_trend(sales.design[placed], y, positive, trains)
        problem = _around(trend, sales, positive, model.problem.W, model.problem)
        model = Model.fit(problem, model.workspace.backend, lambda line: None, model)
        ridge, field = ridge_under_field(sales.design[placed], model, weights)
        fitter.tick()
        held_out = ridge.trend, y - ridge.errors - ridge.trend
        # A leave-one-out trend falls as the sale's own price rises, which a booster can read.
        features = _features(sales.inputs.take(placed), trend, held_out[1])
        booster = HistGradientBoostingRegressor(
            learning_rate=0.08,
            max_iter=int(np.clip(y.size // 25, 1, 60)),
            max_leaf_nodes=int(np.clip(y.size // 150, 4, 16)),
            max_features=0.4,
            l2_regularization=3.0,
            max_bins=63,
            early_stopping=False,
        )
        boosters = fitter.fit(booster, features, ridge.errors, weights, trains)
        parts = np.array([*held_out, predict_unseen(boosters, features, trains)])
        return cls(ridge.beta, model.estimate.rho, field, boosters), parts

    def parts(self, terms: Terms, query: Any) -> Array:
        field = query.gather(self.field, self.rho * (query.new_weights @ self.field))
        trend = terms.predict(query.inputs, self.beta)
        return np.array(
            [trend, field, predict_unseen(self.boosters, _features(query.inputs, trend, field))]
        )


def _out_of_fold_trend(design: Array, y: Array, weights: Array, trains: Array) -> Array:
    trend = np.empty(y.size)
    for train in trains:
        beta = plain_ridge(design[train], y[train], weights[train]).beta
        trend[~train] = beta[0] + design[~train] @ beta[1:]
    return trend


def _features(inputs: Inputs, trend: Array, field: Array) -> Array:
    return np.column_stack([trend, field, trend + field, inputs.own])


@dataclass
class Stages:
    """A model saved in format 1 has only the first two fields, and keeps Gaussian intervals."""

    y: Array
    rows: Array
    held_out: Any = None
    held_out_std: Any = None
    terms: Any = None
    unplaced_beta: Any = None
    unplaced_variance: float = 0.0  # What the error of a row gains without its coordinates.
    usual_latent: float = 0.0
    additive: Additive | None = None
    shares: Any = None
    calibration: Calibration | None = None

    @classmethod
    def of(
        cls, sales: Sales, trend: Array, model: Model, is_default: bool, fitter: CrossFitter
    ) -> "Stages":
        fitter.tick()
        placed, weights, ridge = (
            np.flatnonzero(sales.inputs.is_placed),
            sales.weights,
            sales.ridge(sales.weights),
        )
        stages = cls(sales.y, sales.rows, sales.y - ridge.errors, None, sales.terms, ridge.beta)
        y, parts = sales.y[placed], None
        if is_default:
            stages.additive, parts = Additive.of(sales, model, fitter)
        spatial, deviation = leave_one_out(model)
        candidates = _candidates(spatial, trend[placed], parts)
        stages.shares = _blend(candidates, y, weights[placed]) if is_default else np.ones(1)
        stages.held_out[placed] = mean = candidates @ stages.shares

        latent = deviation**2 - model.parameters()[-2] / model.problem.observations.weights
        latent = np.clip(latent, 0, np.var(y))
        features = _scale_features(sales.inputs.take(placed), mean, candidates, latent)
        base, kept = base_deviation(model, latent, sales.prior[placed]), sales.trust[placed] > 0
        errors = np.divide(y - mean, base, out=np.zeros(y.size), where=base > 0)
        stages.calibration = Calibration.of(
            errors[kept], mean[kept], features[kept], sales.units[placed][kept], fitter
        )
        sizes = [
            np.average(e**2, weights=weights[placed]) for e in (ridge.errors[placed], y - mean)
        ]
        stages.unplaced_variance = float(max(sizes[0] - sizes[1], 0.2 * sizes[1]))
        stages.usual_latent = float(np.quantile(latent, 0.9))
        stages.held_out_std = np.full(sales.y.size, np.sqrt(sizes[0]))
        stages.held_out_std[placed] = (
            base * stages.calibration.scale(features) * stages.calibration.deviation(mean)
        )
        return stages

    def on_rows(self, values: Array, n_rows: int) -> Array:
        filled = np.full(n_rows, np.nan)
        filled[self.rows] = values
        return filled

    def mean(self, query: Any, spatial: Array, wild: dict[int, Array]) -> tuple[Array, Array]:
        """Also what each stage predicts."""
        if self.shares is None:
            return spatial, spatial[:, None]
        parts = self.additive.parts(self.terms, query) if self.additive else None
        candidates = _candidates(spatial, query.trend, parts)
        mean = candidates @ self.shares
        if (rows := np.flatnonzero(~query.inputs.is_placed)).size:
            mean[rows] = self.terms.predict(query.inputs.take(rows), self.unplaced_beta, False)
            candidates[rows] = mean[rows, None]
        for rows in wild.values():
            mean[rows] = np.clip(mean[rows], self.y.min(), self.y.max())
        return mean, candidates

    def scale(
        self,
        model: Model,
        inputs: Inputs,
        mean: Array,
        candidates: Array,
        latent: Array,
        weights: Array,
    ) -> Array:
        assert self.calibration is not None
        placed = inputs.is_placed
        if not placed.all():
            latent = np.where(placed, latent, self.usual_latent)
        scale = self.calibration.scale(_scale_features(inputs, mean, candidates, latent))
        scale *= base_deviation(model, latent, weights)
        deviation = np.maximum(self.calibration.deviation(mean), 1e-100)
        return np.where(placed, scale, np.hypot(scale, self.unplaced_variance**0.5 / deviation))


def _candidates(spatial: Array, boosted: Array, parts: Array | None) -> Array:
    if parts is None:
        return spatial[:, None].copy()
    trend, field, correction = parts
    return np.column_stack([spatial, trend + field, trend + field + correction, boosted])


def _scale_features(inputs: Inputs, mean: Array, candidates: Array, latent: Array) -> Array:
    return np.column_stack([latent, mean, candidates.std(axis=1), inputs.own])


def _blend(held_out: Array, y: Array, weights: Array) -> Array:
    """Non-negative shares that sum to 1."""
    errors = (held_out - y[:, None]) * np.sqrt(weights / weights.mean())[:, None]
    size = np.sqrt(np.mean(errors**2, axis=0)).min() or 1.0
    pull, anchor = np.sqrt(_THEIR_WORTH) * size, 1e3 * np.sqrt(y.size) * size
    rows = np.vstack([errors, pull * np.eye(errors.shape[1]), np.full(errors.shape[1], anchor)])
    shares = optimize.nnls(rows, np.r_[np.zeros(y.size), pull * _USUAL_SHARES, anchor])[0]
    return shares / shares.sum()
