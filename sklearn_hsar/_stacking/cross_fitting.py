"""Fitting a scikit-learn regressor on each fold, and predicting with those that did not train."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import clone
from sklearn.utils.parallel import Parallel, delayed

from .._parallel import safe_backend
from .._tables.frames import take_rows
from .._tables.table import is_pandas
from .._typing import Array
from .folds import mean_held_out, seed
from .weighting import routes_weights, weight_argument

# Every tree reads all the rows, so it pays to keep them in the cache.
_BLOCK = 10_000


class CrossFitter:
    """Seeds regressors, runs jobs in parallel and ticks the progress bar."""

    def __init__(
        self, rng: np.random.Generator, n_jobs: int | None, tick: Callable[[], Any]
    ) -> None:
        self.rng, self._n_jobs, self.tick = rng, n_jobs, tick

    def seeded(self, model: Any, **settings: Any) -> Any:
        """A clone, with a seed for whatever in it has none of its own."""
        unseeded = [
            name
            for name, value in model.get_params().items()
            if name.split("__")[-1] == "random_state" and value is None
        ]
        return clone(model).set_params(**settings, **{name: seed(self.rng) for name in unseeded})

    def run(
        self, function: Callable[..., Any], jobs: Iterable[tuple[Any, ...]], ticks: bool = False
    ) -> list[Any]:
        """The results for each tuple of arguments."""
        try:
            parallel = Parallel(self._n_jobs, safe_backend(), return_as="generator")
        except ValueError:
            # Some back ends return their results only all at once.
            parallel = Parallel(self._n_jobs)
        results = []
        for result in parallel(delayed(function)(*job) for job in jobs):
            results.append(result)
            if ticks:
                self.tick()
        return results

    def fit(
        self, models: list[Any], X: Any, y: Array, weights: Array | None, trains: Array
    ) -> list[Any]:
        """Each of the models on its fold."""
        jobs = ((model, X, y, weights, train) for model, train in zip(models, trains, strict=True))
        return self.run(fit_on, jobs, ticks=True)


def training_data(
    X: Any, y: Array, weights: Array | None, train: Array
) -> tuple[Any, Array, Array | None]:
    """The rows of that set which have a weight. The weights average 1, or are None if all equal."""
    rows = np.flatnonzero(train if weights is None else train & (weights > 0))
    X = take_rows(X, rows)
    # Histogram boosting cannot bin a column of nothing but gaps.
    if isinstance(X, np.ndarray) and X.dtype.kind == "f":
        X[:, np.isnan(X).all(axis=0)] = 0.0
    elif is_pandas(X):
        X = X.fillna({n: 0 for n, c in X.items() if c.dtype.kind in "fiu" and c.isna().all()})
    if weights is None or np.ptp(weights[rows]) == 0:
        return X, y[rows], None
    return X, y[rows], weights[rows] / weights[rows].mean()


def fit_on(model: Any, X: Any, y: Array, weights: Array | None, train: Array) -> Any:
    """Under the user's settings, unless metadata routing would refuse the weights."""
    X, y, weights = training_data(X, y, weights, train)
    if weights is None:
        return model.fit(X, y)
    if routes_weights(model):
        return model.fit(X, y, sample_weight=weights)
    with config_context(enable_metadata_routing=False):
        return model.fit(X, y, **{str(weight_argument(model)): weights})


def predict_rows(model: Any, X: Any, marked: Array) -> Array:
    if not marked.any():
        return np.zeros(0)
    values = model.predict(X if marked.all() else take_rows(X, np.flatnonzero(marked)))
    if not np.isfinite(values := np.ravel(values)).all():
        raise ValueError("trend predicted NaN or infinity. Check it, or use another regressor.")
    return values


def predict_unseen(models: list[Any], X: Any, trains: Array | None = None) -> Array:
    """For each row, the mean prediction of the folds that did not train on it."""
    trains = np.zeros((len(models), len(X)), dtype=bool) if trains is None else trains
    if isinstance(X, np.ndarray) and len(X) > _BLOCK:
        blocks = (slice(start, start + _BLOCK) for start in range(0, len(X), _BLOCK))
        return np.concatenate([predict_unseen(models, X[b], trains[:, b]) for b in blocks])
    values = (predict_rows(model, X, ~train) for model, train in zip(models, trains, strict=True))
    return mean_held_out(trains, values)


def trained_on(trains: Array | None, units: Array) -> Array | None:
    """From the units that each fold trained on, the rows. No fold trained on a new location."""
    return None if trains is None else trains[:, np.maximum(units, 0)] & (units >= 0)
