"""The distribution of a prediction's error, learnt from errors on held-out responses.

An error is a scale times a standardised error. Boosting gives the scale from what is known of the
house. The standardised errors have quantiles, and so a skew, that vary with the predicted value.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import special
from sklearn.ensemble import HistGradientBoostingRegressor

from .._saving.codecs import record
from .._typing import Array
from .cross_fitting import CrossFitter, predict_unseen
from .folds import mean_held_out

_SCORES = np.linspace(-5, 5, 101)
# A group's own quantiles count for half with this many errors, and all groups' for the rest.
_HALF_WEIGHT = 150
_NORMAL_SHARES = np.array([0, 0.02, 0.06, 0.12, 0.2, 0.3, 0.45, 0.6, 0.75, 0.9, 1])


@dataclass
class Quantiles:
    """Of the standardised errors, in groups by predicted value."""

    scores: Array  # The normal scores at which they are kept.
    centers: Array  # The predicted value in the middle of each group.
    values: Array  # A row for each group, with mean 0.
    normal_shares: Array  # Of the variance, at which sums with a normal error are worked out.

    @classmethod
    def of(cls, errors: Array, mean: Array) -> "Quantiles":
        count = min(np.clip(errors.size // 250, 2, 5), errors.size)
        groups, pooled = np.array_split(np.argsort(mean, kind="stable"), count), _quantiles(errors)
        shares = np.array([group.size / (group.size + _HALF_WEIGHT) for group in groups])
        own = np.array([_quantiles(errors[group]) for group in groups])
        values = pooled + shares[:, None] * (own - pooled)
        centers = np.array([np.median(mean[group]) for group in groups])
        values -= (values @ _masses(_SCORES))[:, None]
        return cls(_SCORES.copy(), centers, values, _NORMAL_SHARES.copy())

    def _mixture(self, mean: Array) -> Array:
        """Each row's share in each group."""
        groups = np.eye(self.centers.size)
        return np.column_stack([np.interp(mean, self.centers, group) for group in groups])

    def at_scores(self, mean: Array, scores: Array) -> Array:
        """The standardised errors at these normal scores, which have a row for each mean."""
        errors = np.zeros((mean.size, scores.shape[1]))
        for share, values in zip(self._mixture(mean).T, self.values, strict=True):
            errors += share[:, None] * np.interp(scores, self.scores, values)
        return errors

    def ends(self, mean: Array, level: float) -> Array:
        """The lower and the upper ones, as two rows."""
        return self.at_scores(mean, special.ndtri([[(1 - level) / 2, (1 + level) / 2]])).T

    def ends_with(self, mean: Array, level: float, scale: Array, added: Array) -> Array:
        """Of these errors times ``scale``, plus normal ones with the variance ``added``."""
        ends, deviation = scale * self.ends(mean, level), self.deviation(mean)
        if not added.any():
            return ends
        total = (scale * deviation) ** 2 + added
        share = np.divide(added, total, out=np.zeros(added.size), where=total > 0)
        mixed = np.zeros(ends.shape)
        for of_rows, table in zip(self._mixture(mean).T, self._blurred(level), strict=True):
            mixed += of_rows * [np.interp(share, self.normal_shares, end) for end in table]
        return np.where(added > 0, mixed * np.sqrt(total) / np.maximum(deviation, 1e-100), ends)

    @cached_property
    def _blurred(self) -> Callable[[float], Array]:
        @lru_cache(maxsize=8)
        def by_group(level: float) -> Array:
            return np.array(
                [_blurred_ends(self.scores, v, self.normal_shares, level) for v in self.values]
            )

        return by_group

    def deviation(self, mean: Array) -> Array:
        shares, products = self._mixture(mean), self.values * _masses(self.scores) @ self.values.T
        return np.sqrt(np.einsum("ij,jk,ik->i", shares, products, shares))


def _blurred_ends(scores: Array, values: Array, shares: Array, level: float) -> Array:
    """Two rows of quantiles, as a normal error takes over each share of the variance."""
    tails, fine = np.array([[1 - level], [1 + level]]) / 2, np.linspace(scores[0], scores[-1], 301)
    spread = max(float(np.sqrt(values**2 @ _masses(scores))), 1e-100)
    shares = shares[1:, None]
    centers, widths = np.sqrt(1 - shares) * np.interp(fine, scores, values), spread * shares**0.5
    ends, step = np.zeros((2, shares.size)), np.abs(values).max() + 10 * spread
    masses = _masses(fine)
    for _ in range(40):
        step /= 2
        below = special.ndtr((ends[..., None] - centers) / widths) @ masses
        ends += step * np.sign(tails - below)
    return np.c_[np.interp(special.ndtri(tails), scores, values), ends]


def _masses(scores: Array) -> Array:
    return special.softmax(-(scores**2) / 2)


def _quantiles(errors: Array) -> Array:
    """A new error is below the k-th of n with probability k / (n + 1). Tails go on straight."""
    scores = special.ndtri(np.arange(1, errors.size + 1) / (errors.size + 1))
    beyond = np.maximum(_SCORES - scores[-1], 0) + np.minimum(_SCORES - scores[0], 0)
    return np.interp(_SCORES, scores, np.sort(errors)) + 2 * errors.std() * beyond


@dataclass
class Calibration:
    boosters: list[Any]  # Their mean is the scale.
    quantiles: Quantiles
    # Of the sales that it learnt from: the standardised errors, the means and the folds.
    errors: Array
    means: Array
    trains: Array

    @classmethod
    def of(
        cls, errors: Array, mean: Array, features: Array, trains: Array, fitter: CrossFitter
    ) -> "Calibration":
        """``errors`` are over the field's standard deviation."""
        booster = HistGradientBoostingRegressor(
            loss="gamma",
            max_iter=50,
            max_leaf_nodes=int(np.clip(errors.size // 400, 3, 8)),
            min_samples_leaf=40,
            max_features=0.5,
            max_bins=63,
            early_stopping=False,
        )
        sizes = np.clip(np.abs(errors) / (np.abs(errors).mean() or 1.0), 0.02, 10)
        by_fold = fitter.fit(
            [fitter.seeded(booster) for _ in trains], features, sizes, None, trains
        )
        scales = _scales_by_round(by_fold, features, trains)
        # The gamma deviance, up to a constant. Where sizes hardly differ, later rounds add noise.
        best = int(np.argmin(np.sum(sizes / scales + np.log(scales), axis=1)))
        everyone, standardised = np.ones((1, errors.size), dtype=bool), errors / scales[best]
        on_all = fitter.fit(
            [fitter.seeded(booster, max_iter=best + 1)], features, sizes, None, everyone
        )
        return cls(on_all, Quantiles.of(standardised, mean), standardised, mean, trains)

    def scale(self, features: Array) -> Array:
        return predict_unseen(self.boosters, features)

    def held_out_coverage(self, level: float) -> float:
        """Of each fold's errors, by the scales and the quantiles of the other folds."""
        inside = []
        for train in self.trains:
            others = Quantiles.of(self.errors[train], self.means[train])
            lower, upper = others.ends(self.means[~train], level)
            inside.append((lower <= self.errors[~train]) & (self.errors[~train] <= upper))
        return float(np.concatenate(inside).mean())


def _scales_by_round(boosters: list[Any], features: Array, trains: Array) -> Array:
    """Held out, with a row for each number of rounds."""
    nothing = np.zeros((boosters[0].n_iter_, 0))
    values = (
        nothing if train.all() else np.array(list(booster.staged_predict(features[~train])))
        for booster, train in zip(boosters, trains, strict=True)
    )
    return mean_held_out(trains, values)


def scale_features(latent: Array, mean: Array, candidates: Array, columns: Array) -> Array:
    """``candidates`` has each stage's value. Where they disagree, the blend is less sure."""
    return np.column_stack([latent, mean, candidates.std(axis=1), columns])


_QUANTILES = record(
    Quantiles, scores="scores", centers="centers", values="values", normal_shares="normal_shares"
)
CALIBRATION = record(
    Calibration,
    boosters="boosters",
    quantiles=("quantiles", _QUANTILES),
    errors="errors",
    means="means",
    trained_on="trains",
)
