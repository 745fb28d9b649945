"""Gradient boosting by XGBoost, on all folds at once. Its trees are saved in its own format."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._parallel import in_threads
from .._saving.old_stacks.trees import EncodedRegressor as EncodedRegressor
from .._typing import Array
from .folds import Folds

# Boosters grow by so many rounds at a time, until that has failed to pay so many times.
_ROUNDS, _PATIENCE, _MOST_ROUNDS = 10, 2, 1000
# A round is worth its time if it lowers the held-out loss by this share.
_ROUND_COST = 1e-4
# A fold's trees learn from at most so many sales. Each fold draws its own, and they are averaged.
_MOST_SALES = 30_000


@dataclass
class Booster:
    """It was fitted to a target less ``center``, over ``scale``."""

    trees: bytes
    columns: Array  # Those of the features that it reads.
    center: float
    scale: float

    @cached_property
    def _booster(self) -> Any:
        import xgboost

        return xgboost.Booster({"nthread": 1}, model_file=bytearray(self.trees))

    def predict(self, X: Array) -> Array:
        # Trees start from a margin of 0. Older XGBoost misreads that in a newer one's bytes.
        values = self._booster.inplace_predict(X[:, self.columns], base_margin=np.zeros(len(X)))
        return self.center + self.scale * values.astype(float)

    def contributions(self, X: Array) -> Array:
        """Of each feature: what the splits on it add along the row's paths (Saabas's method)."""
        import xgboost

        data, found = xgboost.DMatrix(X[:, self.columns], nthread=1), np.zeros(X.shape)
        # Shapley values of these trees take a hundred times as long.
        own = self._booster.predict(data, pred_contribs=True, approx_contribs=True)
        found[:, self.columns] = self.scale * own[:, :-1]
        return found


class _Growing:
    """One fold's booster, with the sales that it trains on and those that it holds out."""

    def __init__(
        self, settings: dict[str, Any], X: Array, y: Array, weights: Array, train: Array
    ) -> None:
        import xgboost

        self._is_scale, rng = (
            settings.get("objective") == "reg:gamma",
            np.random.default_rng(settings["seed"]),
        )
        used = np.sort(rng.permutation(np.flatnonzero(train & (weights > 0)))[:_MOST_SALES])
        mean, spread = float(np.average(y[used], weights=weights[used])), float(y[used].std())
        self._center, self._scale = (0.0, mean) if self._is_scale else (mean, spread or 1.0)
        # A constant column would change which of the others the trees draw.
        cells = np.nan_to_num(X[used], nan=np.inf)
        varies = (cells != cells[0]).any(axis=0)
        self._columns = np.flatnonzero(varies) if varies.any() else np.zeros(1, dtype=int)
        X, y = X[:, self._columns], (y - self._center) / self._scale
        fixed = {"nthread": 1, "max_bin": 64}
        self._own = xgboost.QuantileDMatrix(X[used], y[used], weight=weights[used], **fixed)
        self._rest, self._y = xgboost.DMatrix(X[~train], nthread=1), y[~train]
        self._weights = weights[~train]
        # Otherwise the random numbers belong to the thread, which boosters share by chance.
        settings = settings | fixed | {"base_score": float(self._is_scale), "seed_per_iteration": 1}
        self._booster = xgboost.Booster(settings, [self._own, self._rest])

    def grow(self) -> float:
        """Some more rounds. It gives the held-out loss after them."""
        done = self._booster.num_boosted_rounds()
        for count in range(done, done + _ROUNDS):
            self._booster.update(self._own, count)
        values, y = self._booster.predict(self._rest), self._y
        if self._is_scale:
            return float(self._weights @ (y / values - np.log(y / values) - 1))
        return float(self._weights @ (y - values) ** 2) * self._scale**2

    def cut_to(self, length: int) -> Booster:
        trees = bytes(self._booster[:length].save_raw())
        return Booster(trees, self._columns, self._center, self._scale)


def grow_together(
    settings: dict[str, Any],
    data: Callable[[int], tuple[Array, Array]],
    weights: Array,
    folds: Folds,
    worth: float = 1.0,
) -> list[Booster]:
    """A booster on each fold's features and target, all as long as their pooled loss bears.

    ``worth`` is how much of a fall in that loss reaches the values.
    """
    weights = weights / weights[weights > 0].mean()

    def start(k: int) -> _Growing:
        return _Growing(settings | {"seed": folds.seed + k}, *data(k), weights, folds.trains[k])

    growing, best, least = in_threads(start, range(len(folds))), _ROUNDS, np.inf
    for length in range(_ROUNDS, _MOST_ROUNDS + 1, _ROUNDS):
        cost = sum(in_threads(_Growing.grow, growing)) * (worth + _ROUND_COST * length)
        if cost < least:
            best, least = length, cost
        elif length >= best + _PATIENCE * _ROUNDS:
            break
    return [own.cut_to(best) for own in growing]


def mean_of_unseen(predict: Callable[[int, Array], Array], is_seen: Array) -> Array:
    """For each row, the mean prediction of the folds that did not train on it."""
    total: Any = None
    for fold, rows in enumerate(map(np.flatnonzero, ~is_seen)):
        if rows.size:
            values = predict(fold, rows)
            total = np.zeros((is_seen.shape[1], *values.shape[1:])) if total is None else total
            total[rows] += values
    return (total.T / (~is_seen).sum(axis=0)).T
