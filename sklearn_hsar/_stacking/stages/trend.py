"""The trend: the user's regressor, or boosting, on the columns and their neighbourhood means."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from ..._saving.codecs import Codec, Tree, list_of, record
from ..._typing import Array
from ..boosting import FEW_SALES, EncodedRegressor, choose_lengths
from ..cross_fitting import fit_on, predict_rows, predict_unseen, trained_on
from ..reader import Rows
from ..stage import OutOfFold, Parts, Stage, Training
from ..weighting import routes_weights, weight_argument


@dataclass
class TrendStage(Stage):
    name = "trend"
    usual_share = 0.2
    ticks_by_fold = True

    models: list[Any]
    trains: Array  # The units that each fold does not value, such as its own.
    values: Array | None  # On the table of units, which spares predicting those rows again.
    n_folds: int  # That were asked for. Where some were merged, there are fewer models.

    @property
    def of_folds(self) -> list[Any]:
        return [self.models[k % len(self.models)] for k in range(self.n_folds)]

    @classmethod
    def fit(cls, training: Training, earlier: dict[str, OutOfFold]) -> tuple[Self, OutOfFold]:
        sales, folds, fitter, reader = (
            training.sales,
            training.folds,
            training.fitter,
            training.reader,
        )
        X, weights = reader.for_trend(sales.inputs), _weights(training)
        if training.trend is None:
            models = _boosters(training)
        else:
            models = [fitter.seeded(training.trend) for _ in folds.trains]
        smaller = fitter.seeded(models[0] if training.trend is None else training.trend)
        models = fitter.fit(models, X, sales.y, weights, folds.trains)
        trains = folds.on_units(reader.layout.n_units, is_slow=training.trend is None)
        of_rows = trains[:, reader.layout.unit_index.table_units]
        values = predict_unseen(models, reader.for_trend(training.known), of_rows)

        def outer(fold: int) -> Array:
            return predict_rows(models[fold], X, ~folds.trains[fold])[None]

        def inner() -> list[Array | None]:
            jobs = ((fitter.seeded(smaller), X, sales.y, weights, train) for train in folds.inner)
            return fitter.run(_left_out, jobs)

        stage = cls(models, trains, values, folds.n_asked)
        return stage, OutOfFold(folds, outer, inner, on_table=values)

    def predict(self, rows: Rows, earlier: dict[str, Parts]) -> Parts:
        if self.values is None:
            trend, todo = np.empty(rows.units.size), np.arange(rows.units.size)
        else:
            trend, todo = self.values[rows.as_fitted], np.flatnonzero(rows.as_fitted < 0)
        if todo.size:
            X = rows.reader.for_trend(rows.inputs.take(todo))
            trend[todo] = predict_unseen(self.models, X, trained_on(self.trains, rows.units[todo]))
        return {"trend": trend}

    @classmethod
    def codec(cls) -> Codec:
        models = list_of(Codec(_write_model, _read_model))
        return record(
            cls, models=("models", models), trained_on="trains", values="values", n_folds="n_folds"
        )


def _weights(training: Training) -> Array:
    sales = training.sales
    if training.trend is None or routes_weights(training.trend) or weight_argument(training.trend):
        return sales.weights
    if np.ptp(sales.given) > 0:
        raise ValueError(
            "trend takes no sample_weight. Use one that does, or leave it out. To reach a pipeline "
            "inside an ensemble, turn metadata routing on and request the weights there."
        )
    return 1.0 * (sales.trust > 0.5)


def _boosters(training: Training) -> list[Any]:
    """One for each fold, unfitted."""
    sales, folds, fitter = training.sales, training.folds, training.fitter
    model: Any = HistGradientBoostingRegressor(
        learning_rate=0.15,
        max_leaf_nodes=int(np.clip(sales.y.size // 100, 6, 20)),
        min_samples_leaf=int(np.clip(sales.y.size // 50, 2, 20)),
        max_features=0.3,
        # So that a leaf of light responses cannot take a wild value.
        l2_regularization=3.0,
        max_bins=63,
        early_stopping=False,
    )
    length, fewest = "max_iter", (folds.trains & (sales.weights > 0)).sum(axis=1).min()
    if sales.inputs.is_category.any() and fewest >= FEW_SALES:
        model = EncodedRegressor(model, np.flatnonzero(sales.inputs.is_category))
        length = "regressor__max_iter"
    lengths = choose_lengths(model, sales.inputs.matrix, sales.y, sales.weights, folds, fitter)
    return [fitter.seeded(model, **{length: int(count)}) for count in lengths]


def _left_out(model: Any, X: Any, y: Array, weights: Array, train: Array) -> Array | None:
    """None where a user's regressor cannot do with so few sales, or meets a level new to it."""
    try:
        with warnings.catch_warnings():
            # The folds have given the same warnings already.
            warnings.simplefilter("ignore")
            return predict_rows(fit_on(model, X, y, weights, train), X, ~train)[None]
    except Exception:  # Each library has its own kind of error for that.
        return None


def _write_model(model: Any) -> Tree:
    if isinstance(model, EncodedRegressor):
        return {"regressor": model.regressor_, "encoder": model.encoder_, "columns": model.columns}
    return {"regressor": model, "encoder": None, "columns": None}


def _read_model(saved: Tree) -> Any:
    if saved["encoder"] is None:
        return saved["regressor"]
    model = EncodedRegressor(saved["regressor"], saved["columns"])
    model.regressor_, model.encoder_ = saved["regressor"], saved["encoder"]
    return model
