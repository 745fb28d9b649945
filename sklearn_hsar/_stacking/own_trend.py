"""The user's own trend. It is fitted on each fold, and the additive model on what it leaves."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import clone
from sklearn.utils.parallel import Parallel, delayed

from .._parallel import safe_backend
from .._tables.frames import take_rows
from .._tables.table import is_pandas
from .._typing import Array
from .additive import Additive
from .boosting import mean_of_unseen
from .folds import Folds
from .rows import Rows
from .sales import Sales
from .trend_columns import TrendColumns
from .weighting import routes_weights, weight_argument


@dataclass
class OwnTrend:
    columns: TrendColumns
    models: list[Any]
    remainder: Additive
    values: Array | None = None  # On the table of units, whose own cells are not kept.

    def predict(self, rows: Rows, is_seen: Array) -> Array:
        if self.values is not None and rows.positions is not None:
            return self.values[rows.positions]
        X = self.columns.table(rows, _neighbourhood(rows))
        return mean_of_unseen(lambda fold, some: predict_rows(self.models[fold], X, some), is_seen)


def _neighbourhood(rows: Rows) -> dict[str, Array]:
    features, own = rows.roll.layout.features, rows.roll.number_features
    return {
        f"{features.names[own[k]]} ({reach})": means[:, k]
        for reach, means in (("near", rows.means(1)), ("far", rows.means(3)))
        for k in np.argsort(own)
    }


def fit_trends(
    stack: Any, columns: TrendColumns, sales: Sales, targets: Array, folds: Folds
) -> tuple[list[Any], Array]:
    """Each fold's model, and its value at each sale, made without that price or the fold's."""
    X, weights = columns.table(sales.rows, _neighbourhood(sales.rows)), _weights(stack.trend, sales)
    jobs = (
        delayed(_fit_fold)(_seeded(stack.trend, folds.seed + k), X, y, weights, train, inner)
        for k, (y, train, inner) in enumerate(zip(targets, folds.trains, folds.inner, strict=True))
    )
    models, values = zip(*Parallel(stack.n_jobs, safe_backend())(jobs), strict=True)
    return list(models), np.array(values)


def _fit_fold(model: Any, X: Any, y: Array, weights: Array, train: Array, inner: Array) -> Any:
    fitted = _fit(clone(model), X, y, weights * train)
    values = predict_rows(fitted, X, np.arange(y.size))
    half = inner[: len(inner) // 2].all(axis=0)
    for some in (half, train & ~half):
        try:
            with warnings.catch_warnings(action="ignore"):  # The fold has given them already.
                rest = np.flatnonzero(train & ~some)
                values[rest] = predict_rows(_fit(clone(model), X, y, weights * some), X, rest)
        except Exception:  # Too few sales, or a new level. Each library has its own error for that.
            continue
    return fitted, values


def _seeded(model: Any, seed: int) -> Any:
    """A clone, with a seed for whatever in it has none of its own."""
    settings = model.get_params().items()
    names = [name for name, value in settings if name.endswith("random_state") and value is None]
    return clone(model).set_params(**dict.fromkeys(names, seed))


def _weights(trend: Any, sales: Sales) -> Array:
    if routes_weights(trend) or weight_argument(trend):
        return sales.weights
    if np.ptp(sales.given) > 0:
        raise ValueError(
            "trend takes no sample_weight. Use one that does, or leave it out. To reach a pipeline "
            "inside an ensemble, turn metadata routing on and request the weights there."
        )
    return 1.0 * sales.are_sound


def _fit(model: Any, X: Any, y: Array, weights: Array) -> Any:
    """On the rows with a weight, under the user's settings unless routing would refuse weights."""
    rows = np.flatnonzero(weights)
    X, y, weights = take_rows(X, rows), y[rows], weights[rows] / weights[rows].mean()
    # Histogram boosting cannot bin a column of nothing but gaps.
    if is_pandas(X):
        X = X.fillna({n: 0 for n, c in X.items() if c.dtype.kind in "fiu" and c.isna().all()})
    elif X.dtype.kind == "f":
        X[:, np.isnan(X).all(axis=0)] = 0.0
    if np.ptp(weights) == 0:
        return model.fit(X, y)
    if routes_weights(model):
        return model.fit(X, y, sample_weight=weights)
    with config_context(enable_metadata_routing=False):
        return model.fit(X, y, **{str(weight_argument(model)): weights})


def predict_rows(model: Any, X: Any, rows: Array) -> Array:
    values = np.array(model.predict(take_rows(X, rows)), dtype=float).ravel()
    if not np.isfinite(values).all():
        raise ValueError("trend predicted NaN or infinity. Check it, or use another regressor.")
    return values
