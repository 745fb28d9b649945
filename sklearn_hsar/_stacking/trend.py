"""A cross-fitted trend on the features of units and of their neighbourhoods."""

from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import KFold

from .._input.options import check_count
from .._typing import Array, Sparse
from .._units.layout import Layout, Placement

# The trend sees means over neighbours, and over units this many steps away.
_FAR_STEPS = 3


def _average(weights: Sparse, values: Array, own: Array) -> Array:
    """Weighted means of ``values``, whatever the scale of the weights. Islands keep ``own``."""
    weights = abs(weights)
    total = (weights @ np.ones(weights.shape[1]))[:, None]
    return np.divide(weights @ values, total, out=own.copy(), where=total > 0)


def unit_inputs(layout: Layout, features: Array) -> tuple[Array, Array]:
    """What the trend sees of every unit, and what a new location borrows from its neighbours."""
    means = [features[:, layout.covariates]]
    for _ in range(_FAR_STEPS):
        means.append(_average(layout.W, means[-1], means[-1]))
    return np.hstack([features, means[1], means[-1]]), np.hstack([means[0], means[-2]])


def new_inputs(layout: Layout, placement: Placement, borrowed: Array) -> Array:
    features = placement.features[placement.units < 0]
    own = np.tile(features[:, layout.covariates], 2)
    return np.hstack([features, _average(placement.new_weights, borrowed, own)])


def training_sets(cv: Any, layout: Layout, y: Array, rng: np.random.Generator) -> Array:
    """A row for each fold, marking the units whose responses it trains on."""
    observed = np.flatnonzero(~np.isnan(y))
    if isinstance(cv, Integral):
        check_count(cv, "cv", 2)
        cv = KFold(min(int(cv), max(observed.size, 2)), shuffle=True, random_state=_seed(rng))
    if hasattr(cv, "split") and not isinstance(cv, str):
        folds = [observed[train] for train, _ in cv.split(layout.features[observed], y[observed])]
    elif np.iterable(cv) and not isinstance(cv, str):
        folds = [layout.rows[train] for train, _ in cv]
    else:
        raise ValueError(f"cv must be a number of folds, a splitter or its splits, not {cv!r}.")
    trains = np.zeros((len(folds), y.size), dtype=bool)
    for marks, units in zip(trains, folds, strict=True):
        marks[np.intersect1d(units, observed)] = True
    if (always := int(trains.all(axis=0).sum())) > 0:
        raise ValueError(
            f"cv never holds out {always:,} of the observed rows, so their responses would inform "
            "their own trend. Use a splitter that tests every row, such as KFold."
        )
    return trains


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31))


def fit_folds(
    trend: Any, inputs: Array, y: Array, trains: Array, rng: np.random.Generator
) -> list[Any]:
    """Fit a clone on each fold, seeding whatever in it has no seed of its own."""
    unseeded = [
        name
        for name, value in trend.get_params().items()
        if name.split("__")[-1] == "random_state" and value is None
    ]
    models = [clone(trend).set_params(**{name: _seed(rng) for name in unseeded}) for _ in trains]
    for model, train in zip(models, trains, strict=True):
        model.fit(inputs[train], y[train])
    return models


def predict_unseen(models: list[Any], inputs: Array, trains: Array) -> Array:
    """For each row, the mean prediction of the folds that did not train on it."""
    total = np.zeros(len(inputs))
    for model, train in zip(models, trains, strict=True):
        if not train.all():
            total[~train] += np.ravel(model.predict(inputs[~train]))
    if not np.isfinite(total).all():
        raise ValueError("trend predicted NaN or infinity. Check it, or use another regressor.")
    return total / (~trains).sum(axis=0)
