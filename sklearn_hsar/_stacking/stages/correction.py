"""The additive model, corrected by boosting on its errors."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from ..._saving.codecs import Codec, record
from ..._typing import Array
from ..boosting import grow_together
from ..cross_fitting import predict_rows, predict_unseen, trained_on
from ..inputs import Inputs
from ..reader import Rows
from ..stage import OutOfFold, Parts, Stage, Training

# With more rounds than this, valuing a large roll by every fold is slow.
_QUICK_ROUNDS = 100


@dataclass
class CorrectionStage(Stage):
    name = "correction"
    needs = ("additive",)
    usual_share = 0.6

    boosters: list[Any]
    trains: Array | None  # The units that each does not value. With None, all predict every row.

    @classmethod
    def fit(cls, training: Training, earlier: dict[str, OutOfFold]) -> tuple[Self, OutOfFold]:
        sales, folds, fitter = training.sales, training.folds, training.fitter
        additive, weights = earlier["additive"], sales.weights * sales.is_usable
        booster = HistGradientBoostingRegressor(
            learning_rate=0.15 if folds.are_large else 0.1,
            max_leaf_nodes=int(np.clip(sales.y.size // 150, 4, 16)),
            max_features=0.4,
            l2_regularization=3.0,
            max_bins=63,
            early_stopping=False,
        )

        def data(fold: int) -> tuple[Array, Array]:
            parts = additive.within(fold)
            return _features(sales.inputs, *parts), sales.y - parts.sum(axis=0)

        boosters = grow_together(booster, data, weights, folds, fitter)

        def outer(fold: int) -> Array:
            held_out = ~folds.trains[fold]
            correction = predict_rows(boosters[fold], data(fold)[0], held_out)
            return np.vstack([additive.within(fold)[:, held_out], correction])

        trains = folds.on_units(training.reader.layout.n_units, boosters[0].n_iter_ > _QUICK_ROUNDS)
        return cls(boosters, trains), OutOfFold(folds, outer)

    def predict(self, rows: Rows, earlier: dict[str, Parts]) -> Parts:
        parts = earlier["additive"]
        features = _features(rows.inputs, parts["trend"], parts["field"])
        trains = trained_on(self.trains, rows.units)
        return {**parts, "correction": predict_unseen(self.boosters, features, trains)}

    @classmethod
    def codec(cls) -> Codec:
        return record(cls, boosters="boosters", trained_on="trains")


def _features(inputs: Inputs, trend: Array, field: Array) -> Array:
    return np.column_stack([trend, field, trend + field, inputs.own])
