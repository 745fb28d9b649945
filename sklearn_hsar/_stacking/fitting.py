"""Fitting the additive model and the trees on each fold, and blending them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from .._typing import Array
from .additive import Additive, AdditiveFit
from .boosting import grow_together
from .design import Design
from .folds import Folds
from .market.index import market_at
from .own_trend import OwnTrend, fit_trends
from .pools import Pools
from .sales import Sales
from .trend_columns import TrendColumns
from .trust import beyond_reach, resistant_fit
from .valuer import Features, Learnt, Valuer

_TREES = {"max_depth": 6, "colsample_bynode": 0.25}
_TREND = {**_TREES, "eta": 0.1, "lambda": 10, "min_child_weight": 20}
_CORRECTION = {**_TREES, "eta": 0.05, "lambda": 20, "min_child_weight": 30, "subsample": 0.7}
# Of the linear model, the additive one, the corrected one and the trend.
_USUAL_SHARES = np.array([0.0, 0.15, 0.6, 0.25])
_USUAL_WORTH = 60  # They count as much as so many sales.
# With less, the trend's trees would double the time to value a roll for nothing.
_LEAST_TREND_SHARE = 0.08
N_STEPS = 5


class HeldOutValues(NamedTuple):
    """Of each sale, by the folds that hold it out."""

    stack: Array
    linear: Array
    trend: Array
    placeless: Array


class Training:
    """``tick`` is called after each of ``N_STEPS``."""

    def __init__(
        self, stack: Any, sales: Sales, pools: Pools, folds: Folds, tick: Callable[[], Any]
    ) -> None:
        self.stack, self.sales, self.folds, self._tick = stack, sales, folds, tick
        design = Design.of(sales.rows.roll.columns, sales.rows)
        self.features = Features(design, pools, float(sales.y.mean()), float(sales.y.std()) or 1.0)
        self.matrix = design.matrix(sales.rows)
        self._sets = np.vstack([folds.trains, np.ones(sales.y.size, dtype=bool)])
        first, errors = resistant_fit(design, sales, self.matrix, stack.spatial.error_df)
        self._weights = sales.weights * sales.rows.is_placed
        if not (folds.trains @ self._weights).all():
            raise ValueError(
                "y has too few observed values: a fold is left with no sale to train on, other "
                "than gross errors and rows without coordinates. Observe more units, or change cv "
                "or groups."
            )
        placed = first
        if not sales.rows.is_placed.all():
            placed = AdditiveFit(design, sales, self.matrix, sales.y, self._weights)
        tick()
        fit = placed.with_terms(errors, stack.spatial, pools)
        self.market = fit.market
        self._indices = fit.indices(self._sets) if fit.market else [None] * len(self._sets)
        markets = np.array([market_at(index, sales.rows.days) for index in self._indices])
        self._targets, self.fit = sales.y - markets, fit.deflated(markets[-1])
        placeless = first.deflated(markets[-1], with_means=False).with_terms(
            errors, stack.spatial, None
        )
        self._placeless = placeless.on(self._sets, self._targets)
        tick()

    def valuer(self, trend_columns: TrendColumns | None) -> tuple[Valuer, HeldOutValues]:
        sales, folds, rows, features = self.sales, self.folds, self.sales.rows, self.features
        additives, learnt, targets = self._cross_fitted()
        self.field = self.fit.field_alone(additives[-1], targets[-1])
        linears = self.fit.linear(self.stack.spatial._kind == "sam").on(self._sets, self._targets)
        self._tick()

        def for_trend(k: int) -> tuple[Array, Array]:
            return features.for_trend(rows, learnt[k]), targets[k] - learnt[k].drift

        def for_correction(k: int) -> tuple[Array, Array]:
            return features.for_correction(rows, learnt[k]), targets[k] - learnt[k].value

        corrections = grow_together(_CORRECTION, for_correction, self._weights, folds)
        self._tick()
        trends = []
        if trend_columns is None:
            trends = grow_together(_TREND, for_trend, sales.weights, folds, _USUAL_SHARES[-1])
        own_trends = self._own_trends(trend_columns) if trend_columns else [None] * len(linears)
        self._tick()
        trained_on = np.zeros((len(folds), rows.roll.layout.n_units), dtype=bool)
        trained_on[:, rows.units] = folds.trains
        valuers = [
            Valuer(
                features,
                self._indices[k],
                linears[k],
                additives[k],
                self._placeless[k],
                corrections[own],
                trends[own],
                own_trends[k],
                trained_on[own],
                _USUAL_SHARES,
            )
            for k, own in enumerate([*(slice(k, k + 1) for k in range(len(folds))), slice(None)])
        ]
        found = folds.held_out(map(self._held_out, valuers, folds.trains))
        candidates, (trend, placeless) = found[:-2], found[-2:]
        shares = _shares(candidates.T, sales.y, sales.weights)
        held_out = HeldOutValues(shares @ candidates, candidates[0], trend, placeless)
        return replace(valuers[-1], shares=shares), held_out

    def _cross_fitted(self) -> tuple[list[Additive], list[Learnt], Array]:
        """Each set's additive model and targets, and the sales as each fold's trees may see them.

        They see none through a model that had its price.
        """
        sales, folds, n_parts = self.sales, self.folds, self.folds.inner.shape[1]
        responses = np.vstack([self._targets[:-1], np.repeat(self._targets[:-1], n_parts, axis=0)])
        fits = self.fit.on(np.vstack([folds.trains, *folds.inner]), responses)
        inner, learnt = iter(fits[len(folds) :]), [self._learnt(fit) for fit in fits[: len(folds)]]
        excess = np.zeros(self._targets.shape)
        for k, (own, train) in enumerate(zip(learnt, folds.trains, strict=True)):
            fitted = own.value
            for some in folds.inner[k]:
                own.replace_rows(train & ~some, self._learnt(next(inner)))
            if self.stack.spatial.error_df != np.inf:
                weights = self._weights * train
                excess[k] = beyond_reach(self._targets[k], own.value, fitted, sales.given, weights)
        excess[-1] = excess.sum(axis=0) / np.maximum(folds.trains.sum(axis=0), 1)
        additives = self.fit.on(self._sets, self._targets - excess)
        for own, additive, train in zip(learnt, additives, folds.trains, strict=False):
            own.replace_rows(~train, self._learnt(additive))
        return additives, learnt, self._targets - excess

    def _learnt(self, additive: Additive) -> Learnt:
        return self.features.learnt(additive, self.sales.rows, self.matrix)

    def _own_trends(self, columns: TrendColumns) -> list[OwnTrend]:
        """One for each fold, and then that of all."""
        sales, folds, targets = self.sales, self.folds, self._targets[:-1]
        models, values = fit_trends(self.stack, columns, sales, targets, folds)
        left = targets - values
        held_out = folds.held_out(
            own[~train] for own, train in zip(left, folds.trains, strict=True)
        )
        fit = AdditiveFit(
            self.features.design, sales, self.matrix, held_out, self._weights, is_dated=False
        )
        fit = fit.with_terms(
            fit.errors(held_out, self.matrix), self.stack.spatial, self.features.pools
        )
        remainders = fit.on(self._sets, np.vstack([left, held_out]))
        sets = [*([model] for model in models), models]
        return [OwnTrend(columns, some, own) for some, own in zip(sets, remainders, strict=True)]

    def _held_out(self, valuer: Valuer, train: Array) -> Array:
        rows = self.sales.rows.take(np.flatnonzero(~train))
        placeless = self.matrix[~train] @ valuer.placeless.effects
        found = np.vstack([valuer.candidates(rows).T, valuer.trend(rows), placeless])
        return found + market_at(valuer.index, rows.days)


def _shares(held_out: Array, y: Array, weights: Array) -> Array:
    """Non-negative, with a sum of 1."""
    errors = (held_out - y[:, None]) * np.sqrt(weights / weights.mean())[:, None]
    errors /= np.sqrt(np.mean(errors**2, axis=0)).min() or 1.0
    pull, anchor = np.sqrt(_USUAL_WORTH), 1e3 * np.sqrt(y.size)
    rows = np.vstack(
        [errors, pull * np.eye(_USUAL_SHARES.size), np.full(_USUAL_SHARES.size, anchor)]
    )
    targets = np.r_[np.zeros(y.size), pull * _USUAL_SHARES, anchor]
    shares = optimize.lsq_linear(rows, targets, (0, np.inf), method="bvls").x
    shares[-1] *= shares[-1] > _LEAST_TREND_SHARE
    return shares / shares.sum()
