"""Cross-fitting: a regressor for each fold, so that no response informs its own prediction."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import KFold
from sklearn.pipeline import Pipeline
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import has_fit_parameter

from .._input.frames import take_rows
from .._input.options import check_count
from .._typing import Array
from .._units.layout import Layout


def training_sets(
    cv: Any, layout: Layout, units: Array, y: Array, rng: np.random.Generator
) -> Array:
    """A row for each fold, marking the units whose responses it trains on."""
    observed, first = np.unique(units, return_index=True)
    if isinstance(cv, Integral):
        check_count(cv, "cv", 2)
        cv = KFold(min(int(cv), max(observed.size, 2)), shuffle=True, random_state=seed(rng))
    if hasattr(cv, "split") and not isinstance(cv, str):
        folds = [observed[train] for train, _ in cv.split(layout.features[observed], y[first])]
    elif np.iterable(cv) and not isinstance(cv, str):
        folds = [np.setdiff1d(layout.rows[train], layout.rows[test]) for train, test in cv]
    else:
        raise ValueError(f"cv must be a number of folds, a splitter or its splits, not {cv!r}.")
    trains = np.zeros((len(folds), layout.n_units), dtype=bool)
    for marks, fold in zip(trains, folds, strict=True):
        marks[np.intersect1d(fold, observed)] = True
    if (always := int(trains.all(axis=0).sum())) > 0:
        raise ValueError(
            f"cv never holds out {always:,} of the observed rows, so their responses would inform "
            "their own trend. Use a splitter that tests every row, such as KFold."
        )
    return trains


def seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31))


class CrossFitter:
    """Fits folds in parallel, and ticks for each."""

    def __init__(
        self, rng: np.random.Generator, n_jobs: int | None, tick: Callable[[], Any]
    ) -> None:
        self.rng, self._n_jobs, self.tick = rng, n_jobs, tick

    def folds(self, units: Array, count: int) -> Array:
        """For each of ``count`` folds, the rows that it trains on. A unit's rows stay together."""
        distinct, unit = np.unique(units, return_inverse=True)
        count = min(count, distinct.size)
        return self.rng.permutation(distinct.size)[unit] % count != np.arange(count)[:, None]

    def fit(self, model: Any, X: Any, y: Array, weights: Array | None, trains: Array) -> list[Any]:
        """A clone for each fold, seeding whatever in it has no seed of its own."""
        unseeded = [
            name
            for name, value in model.get_params().items()
            if name.split("__")[-1] == "random_state" and value is None
        ]
        clones = [clone(model).set_params(**{n: seed(self.rng) for n in unseeded}) for _ in trains]
        jobs = (delayed(_fit)(m, X, y, weights, t) for m, t in zip(clones, trains, strict=True))
        fitted = []
        try:
            results = Parallel(self._n_jobs, return_as="generator")(jobs)
        except ValueError:
            # The multiprocessing back end returns its results only all at once.
            results = Parallel(self._n_jobs)(jobs)
        for result in results:
            fitted.append(result)
            self.tick()
        return fitted


def takes_weights(model: Any) -> bool:
    return (
        takes_weights(model[-1])
        if isinstance(model, Pipeline)
        else has_fit_parameter(model, "sample_weight")
    )


def _fit(model: Any, X: Any, y: Array, weights: Array | None, train: Array) -> Any:
    rows, options = np.flatnonzero(train if weights is None else train & (weights > 0)), {}
    if weights is not None and np.ptp(weights[rows]) > 0:
        path, last = "", model
        while isinstance(last, Pipeline):
            path, last = f"{path}{last.steps[-1][0]}__", last[-1]
        options[f"{path}sample_weight"] = weights[rows] / weights[rows].mean()
    X = take_rows(X, rows)
    if isinstance(X, np.ndarray) and X.dtype.kind == "f":
        # Histogram boosting cannot bin a column of nothing but gaps.
        X[:, np.isnan(X).all(axis=0)] = 0.0
    with config_context(enable_metadata_routing=False, transform_output="default"):
        return model.fit(X, y[rows], **options)


def predict_unseen(models: list[Any], X: Any, trains: Array | None = None) -> Array:
    """For each row, the mean prediction of the folds that did not train on it."""
    trains = np.zeros((len(models), len(X)), dtype=bool) if trains is None else trains
    total = np.zeros(len(X))
    with config_context(transform_output="default"):
        for model, train in zip(models, trains, strict=True):
            if not train.all():
                rows = np.flatnonzero(~train)
                total[rows] += np.ravel(model.predict(take_rows(X, rows) if train.any() else X))
    if not np.isfinite(total).all():
        raise ValueError("trend predicted NaN or infinity. Check it, or use another regressor.")
    return total / (~trains).sum(axis=0)
