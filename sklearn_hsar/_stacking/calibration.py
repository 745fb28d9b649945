"""The distribution of a prediction's error, learnt from errors on held-out responses.

An error is a scale times a standardised error. Boosting gives the scale from what is known of the
house. The standardised errors have quantiles, and so a skew, that vary with the predicted value.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from sklearn.ensemble import HistGradientBoostingRegressor

from .._typing import Array
from .trend import CrossFitter, predict_unseen

# Quantiles are kept at these normal scores.
_SCORES = np.linspace(-5, 5, 101)
_MASSES = special.softmax(-(_SCORES**2) / 2)
# A group's own quantiles count for half with this many errors, and all groups' for the rest.
_HALF_WEIGHT = 150
N_FOLDS = 4


@dataclass
class Calibration:
    scales: list[Any]
    centers: Array  # The predicted value in the middle of each group.
    quantiles: Array  # A row for each group, with mean 0.
    held_out: tuple[Array, Array, Array]  # Standardised errors, their means and their folds.

    @classmethod
    def of(
        cls, errors: Array, mean: Array, features: Array, units: Array, fitter: CrossFitter
    ) -> "Calibration":
        """``errors`` are over the spatial model's standard deviation."""
        trains, sizes = fitter.folds(units, N_FOLDS), np.abs(errors)
        booster = HistGradientBoostingRegressor(
            loss="gamma",
            max_iter=int(np.clip(errors.size // 40, 10, 50)),
            max_leaf_nodes=8,
            min_samples_leaf=40,
            max_features=0.5,
            max_bins=63,
            early_stopping=False,
        )
        typical = sizes.mean() or 1.0
        scales = fitter.fit(booster, features, np.clip(sizes / typical, 0.02, 10), None, trains)
        standardised = errors / predict_unseen(scales, features, trains)
        return cls(scales, *_by_group(standardised, mean), (standardised, mean, trains))

    def held_out_coverage(self, level: float) -> float:
        """Of each fold's errors, by the scales and the quantiles of the other folds."""
        (errors, mean, trains), inside = self.held_out, 0
        scores = special.ndtri([[(1 - level) / 2, (1 + level) / 2]])
        for train in trains:
            others = Calibration([], *_by_group(errors[train], mean[train]), self.held_out)
            lower, upper = others.at_scores(mean[~train], scores).T
            inside += np.sum((lower <= errors[~train]) & (errors[~train] <= upper))
        return float(inside / errors.size)

    def scale(self, features: Array) -> Array:
        return predict_unseen(self.scales, features)

    def _mixture(self, mean: Array) -> Array:
        """Each row's share in each group."""
        return np.column_stack(
            [np.interp(mean, self.centers, row) for row in np.eye(self.centers.size)]
        )

    def at_scores(self, mean: Array, scores: Array) -> Array:
        """The standardised errors at these normal scores, which have a row for each mean."""
        errors = np.zeros((mean.size, scores.shape[1]))
        for share, quantiles in zip(self._mixture(mean).T, self.quantiles, strict=True):
            errors += share[:, None] * np.interp(scores, _SCORES, quantiles)
        return errors

    def deviation(self, mean: Array) -> Array:
        shares = self._mixture(mean)
        return np.sqrt(
            np.einsum("ij,jk,ik->i", shares, (self.quantiles * _MASSES) @ self.quantiles.T, shares)
        )


def _by_group(errors: Array, mean: Array) -> tuple[Array, Array]:
    groups = np.array_split(np.argsort(mean, kind="stable"), np.clip(errors.size // 250, 2, 5))
    pooled, shares = (
        _quantiles(errors),
        [group.size / (group.size + _HALF_WEIGHT) for group in groups],
    )
    own = np.array([_quantiles(errors[group]) for group in groups])
    quantiles = pooled + np.array(shares)[:, None] * (own - pooled)
    centers = np.array([np.median(mean[group]) for group in groups])
    return centers, quantiles - (quantiles @ _MASSES)[:, None]


def _quantiles(errors: Array) -> Array:
    """A new error is below the k-th of n with probability k / (n + 1). Tails go on straight."""
    scores = special.ndtri(np.arange(1, errors.size + 1) / (errors.size + 1))
    beyond = np.maximum(_SCORES - scores[-1], 0) + np.minimum(_SCORES - scores[0], 0)
    return np.interp(_SCORES, scores, np.sort(errors)) + 2 * errors.std() * beyond
