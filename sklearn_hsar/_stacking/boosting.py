"""Gradient boosting on target-encoded categories, for as many rounds as held-out sales call for."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.model_selection import KFold
from sklearn.preprocessing import TargetEncoder

from .._typing import Array
from .cross_fitting import CrossFitter, fit_on, predict_rows, training_data
from .folds import Folds

# Boosters grow to each of these lengths in turn, until the held-out error has stopped falling.
_LENGTHS = (10, 25, 50, 85, 130, 200, 300, 450, 700, 1000)
_LARGE_LENGTHS = (25, 50, 85, 150, 260, 450)
# A round is worth its time if it lowers the mean squared error by this share.
_ROUND_COST = 1e-4
# Boosting stops after so many rounds without a gain, or a fifth of its length if that is more.
_PATIENCE = 20
# With fewer sales than this, categories are not encoded, and boosting gets _FEW_ROUNDS.
FEW_SALES, _FEW_ROUNDS = 20, 20
# Large folds always bear so many rounds, and more gain the blend too little for their time.
_LARGE_ROUNDS = 100


class EncodedRegressor(RegressorMixin, BaseEstimator):
    """A regressor behind a ``TargetEncoder`` of these columns, which also minds the weights.

    Files in format 2 refer to this class by its path.
    """

    def __init__(self, regressor: Any, columns: Array, random_state: int | None = None) -> None:
        self.regressor = regressor
        self.columns = columns
        self.random_state = random_state

    def fit(self, X: Array, y: Array, sample_weight: Array | None = None) -> Self:
        encoded = self.fit_encoder(X, y, sample_weight)
        self.regressor_ = clone(self.regressor).fit(encoded, y, sample_weight)
        return self

    def fit_encoder(self, X: Array, y: Array, weights: Array | None) -> Array:
        """Also gives X, with each row's categories encoded without its own response."""
        seeded = {"shuffle": True, "random_state": self.random_state}
        # From 1.9, scikit-learn wants a splitter in place of these two arguments.
        takes_seed = TargetEncoder().get_params().get("random_state", "") is None
        folds = {"cv": 3, **seeded} if takes_seed else {"cv": KFold(3, **seeded)}
        self.encoder_, target = TargetEncoder(target_type="continuous", **folds), y
        if weights is not None:
            # The encoder takes no weights, so a light response is drawn towards the mean.
            mean = np.average(y, weights=weights)
            target = mean + (y - mean) * np.minimum(weights / np.median(weights), 1)
        X = X.copy()
        with config_context(enable_metadata_routing=False, transform_output="default"):
            X[:, self.columns] = self.encoder_.fit_transform(X[:, self.columns], target)
        return X

    def encode(self, X: Array) -> Array:
        """As the encoder's ``transform``, which takes longer over its checks than the trees do."""
        X, encoder = X.copy(), self.encoder_
        tables = zip(self.columns, encoder.categories_, encoder.encodings_, strict=True)
        for j, codes, encodings in tables:
            # NaN, for a level without a sale, goes last.
            by_code = np.full(int(np.nanmax(codes, initial=0)) + 2, encoder.target_mean_)
            by_code[np.nan_to_num(codes, nan=-1).astype(int)] = encodings
            given = X[:, j]
            is_unseen = given >= by_code.size - 1
            X[:, j] = by_code[np.where(np.isnan(given) | is_unseen, -1, given).astype(int)]
            X[is_unseen, j] = encoder.target_mean_
        return X

    def predict(self, X: Array) -> Array:
        return self.regressor_.predict(self.encode(X))


def grow_together(
    booster: Any,
    data: Callable[[int], tuple[Array, Array]],
    weights: Array,
    folds: Folds,
    fitter: CrossFitter,
) -> list[Any]:
    """A booster on each fold's ``data``, all as long as their pooled held-out error bears.

    Pooling settles the length where the gain is small beside the noise. Of large folds, the first
    is enough for that.
    """
    pilots = folds.trains[:1] if folds.are_large else folds.trains
    boosters, least = [fitter.seeded(booster, warm_start=True) for _ in pilots], np.inf
    for length in _LARGE_LENGTHS if folds.are_large else _LENGTHS:
        jobs = (
            (boosters[k].set_params(max_iter=length), *data(k), weights, train)
            for k, train in enumerate(pilots)
        )
        boosters, errors = map(list, zip(*fitter.run(_grown, jobs), strict=True))
        if (cost := sum(errors) * (1 + _ROUND_COST * length)) >= least:
            break
        least = cost
    rest = (
        (fitter.seeded(booster, max_iter=length), *data(k), weights, folds.trains[k])
        for k in range(len(pilots), len(folds))
    )
    return boosters + fitter.run(fit_on, rest)


def _grown(booster: Any, X: Array, y: Array, weights: Array, train: Array) -> tuple[Any, float]:
    errors = y[~train] - predict_rows(fit_on(booster, X, y, weights, train), X, ~train)
    return booster, float(weights[~train] @ errors**2)


def choose_lengths(
    model: Any, X: Array, y: Array, weights: Array, folds: Folds, fitter: CrossFitter
) -> Array:
    """The number of rounds for each fold, chosen without the sales that it holds out.

    A pilot trains on an inner set, and is checked on the rest of the fold's training set. One
    pilot serves all the folds that it can.
    """
    if folds.are_large:
        return np.full(len(folds), _LARGE_ROUNDS)
    served: dict[int, list[int]] = {}
    for fold in range(len(folds)):
        sets = folds.inner_sets_of(fold).tolist()
        served.setdefault(next((k for k in sets if k in served), sets[0]), []).append(fold)
    jobs = (
        (fitter.seeded(model), X, y, weights, folds.inner[k], folds.trains[some])
        for k, some in served.items()
    )
    lengths = np.zeros(len(folds), dtype=int)
    for some, found in zip(served.values(), fitter.run(_pilot, jobs), strict=True):
        lengths[some] = found
    return lengths


def _pilot(model: Any, X: Array, y: Array, weights: Array, inner: Array, trains: Array) -> Array:
    checks = (trains * weights)[:, ~inner]
    if np.count_nonzero(weights[inner]) < FEW_SALES or not checks.any(axis=1).all():
        return np.full(len(trains), _FEW_ROUNDS)
    (X_train, y_train, w_train), X_check = training_data(X, y, weights, inner), X[~inner]
    if isinstance(model, EncodedRegressor):
        X_train, X_check = model.fit_encoder(X_train, y_train, w_train), model.encode(X_check)
        model = model.regressor
    for length in _LENGTHS[2:]:
        model.set_params(warm_start=True, max_iter=length).fit(X_train, y_train, w_train)
        errors = [checks @ (y[~inner] - values) ** 2 for values in model.staged_predict(X_check)]
        best, has_stopped = np.transpose([_best_round(curve) for curve in np.transpose(errors)])
        if has_stopped.all():
            break
    # More sales bear more rounds.
    return np.ceil(best * np.sqrt(trains.sum(axis=1) / inner.sum()))


def _best_round(errors: Array) -> tuple[int, bool]:
    """The best length before patience runs out, and whether it did. Later rounds don't count."""
    costs, best = errors * (1 + _ROUND_COST * np.arange(errors.size)), 0
    for k in range(costs.size):
        if costs[k] < costs[best]:
            best = k
        elif k - best >= max(_PATIENCE, best // 5):
            return best + 1, True
    return best + 1, False
