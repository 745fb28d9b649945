"""From rows to values. A held-out sale and an unsold house go through the same ``Valuer``."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array, Sparse
from .additive import Additive
from .boosting import Booster, mean_of_unseen
from .design import Design
from .lasting import Lasting
from .market.index import PriceIndex, market_at
from .own_trend import OwnTrend
from .pools import Pools
from .rows import Rows
from .trend_columns import TrendColumns


class Learnt(NamedTuple):
    """What an additive model makes of some rows, other than the market."""

    trend: Array
    drift: Array  # The part of the trend by which its kind has left the index.
    field: Array
    levels: Array  # Each category's effect, in spreads of y. Trees see those, and not codes.

    @property
    def value(self) -> Array:
        return self.trend + self.field

    def replace_rows(self, rows: Array, other: "Learnt") -> None:
        for own, others in zip(self, other, strict=True):
            own[rows] = others[rows]


@dataclass
class Features:
    """What the trees see."""

    design: Design
    pools: Pools
    center: float  # Of y, like the next.
    spread: float

    def learnt(self, additive: Additive, rows: Rows, matrix: Sparse) -> Learnt:
        field = additive.field_at(self.pools.query(rows.placement))
        # Rounded, since trees would split on the rounding errors of an effect that is 0.
        levels = np.round(additive.effects[self.design.level_slots(rows)] / self.spread, 6)
        drift = matrix @ (additive.effects * self.design.is_drift)
        return Learnt(matrix @ additive.effects, drift, field, levels)

    def for_trend(self, rows: Rows, learnt: Learnt) -> Array:
        return np.hstack([rows.own, learnt.levels, rows.around], dtype=np.float32)

    def for_correction(self, rows: Rows, learnt: Learnt) -> Array:
        parts = learnt.trend - self.center, learnt.field, learnt.value - self.center
        return np.hstack(
            [rows.own, np.column_stack(parts) / self.spread, learnt.levels], dtype=np.float32
        )


@dataclass
class Valuer:
    """With the additive models of all sales and the trees of all folds, or with one fold's own."""

    features: Features
    index: PriceIndex | None
    linear: Additive
    additive: Additive
    placeless: Additive  # For rows without coordinates.
    corrections: list[Booster]
    trends: list[Booster]  # Empty with a trend of the user's own.
    own_trend: OwnTrend | None
    trained_on: Array  # The units that each fold's trees have seen, and so do not value.
    shares: Array  # Of the linear model, the additive one, the corrected one and the trend.
    lasting: Lasting | None = None

    @property
    def trend_models(self) -> list[Any]:
        return self.trends if self.own_trend is None else self.own_trend.models

    @property
    def trend_columns(self) -> TrendColumns | None:
        return None if self.own_trend is None else self.own_trend.columns

    def parts(self, rows: Rows) -> dict[str, Array]:
        """The market, the value of any such house at that place, and what this one's sales add."""
        value = self.candidates(rows) @ self.shares
        own = np.zeros(len(rows)) if self.lasting is None else self.lasting.at(rows.units, value)
        return {"market": market_at(self.index, rows.days), "value": value, "unit": own}

    def candidates(self, rows: Rows) -> Array:
        """What is blended, as columns."""
        found = rows.in_blocks(self._candidates)
        if self.own_trend is not None:
            found[:, -1] += self.trend(rows) * rows.is_placed
        return found

    def trend(self, rows: Rows) -> Array:
        if self.own_trend is not None:
            return self.own_trend.predict(rows, self.is_seen(rows))
        matrix = self.features.design.matrix
        return rows.in_blocks(
            lambda some: self._trend(some, self.features.learnt(self.additive, some, matrix(some)))
        )

    def _candidates(self, rows: Rows) -> Array:
        features, matrix = self.features, self.features.design.matrix(rows)
        learnt = features.learnt(self.additive, rows, matrix)
        correction = self._boosted(self.corrections, rows, features.for_correction(rows, learnt))
        if self.own_trend is not None:
            trend = features.learnt(self.own_trend.remainder, rows, matrix).value
        else:
            trend = self._trend(rows, learnt) if self.shares[-1] else np.zeros(len(rows))
        linear = features.learnt(self.linear, rows, matrix).value
        found = np.column_stack([linear, learnt.value, learnt.value + correction, trend])
        return np.where(rows.is_placed[:, None], found, (matrix @ self.placeless.effects)[:, None])

    def _trend(self, rows: Rows, learnt: Learnt) -> Array:
        X = self.features.for_trend(rows, learnt)
        return learnt.drift + self._boosted(self.trends, rows, X)

    def _boosted(self, boosters: list[Booster], rows: Rows, X: Array) -> Array:
        return mean_of_unseen(lambda k, some: boosters[k].predict(X[some]), self.is_seen(rows))

    def is_seen(self, rows: Rows) -> Array:
        return self.trained_on[:, np.maximum(rows.units, 0)] & (rows.units >= 0)
