"""The distribution of an error, learnt from those on held-out sales.

An error is the Gaussian model's standard deviation, times a scale, times a standardised error
whose quantiles are those of the held-out sales. Trees give the scale from the house's value,
variance and numbers, and each of its levels multiplies that by a random effect.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from .._typing import Array
from .boosting import Booster, grow_together
from .folds import Folds
from .rows import Rows

_SCORES = np.linspace(-5, 5, 101)
_MASSES = special.softmax(-(_SCORES**2) / 2)
_SCALE = {
    "objective": "reg:gamma",
    "eta": 0.25,
    "max_depth": 3,
    "lambda": 3,
    "gamma": 3,
    "min_child_weight": 3,
    "colsample_bynode": 0.5,
}


@dataclass
class Calibration:
    boosters: list[Booster]
    level_scales: list[Array]  # Of each category's levels.
    center: float  # Of the values, like the next.
    spread: float
    errors: Array  # Standardised, of the sales that count.
    folds: Array  # One that holds out each of those.

    @classmethod
    def of(
        cls,
        rows: Rows,
        values: Array,
        unsold: Array,
        errors: Array,
        is_counted: Array,
        folds: Folds,
    ) -> tuple[Self, Array]:
        """``errors`` are over the model's standard deviations. Also each sale's held-out scale.

        ``unsold`` is the model's variance of each unit, were it unsold.
        """
        center, spread = float(values.mean()), float(values.std()) or 1.0
        X, sizes = (
            _features(rows, (values - center) / spread, unsold / spread**2),
            _sizes(errors, is_counted),
        )
        boosters = grow_together(_SCALE, lambda _: (X, sizes), 1.0 * is_counted, folds)
        pairs = zip(boosters, folds.trains, strict=True)
        scales = folds.held_out(booster.predict(X[~train]) for booster, train in pairs)
        left = _sizes(errors / scales, is_counted)
        scales *= folds.held_out(
            _at_levels(_level_scales(rows, left, is_counted & train), rows)[~train]
            for train in folds.trains
        )
        held_out = (errors / scales)[is_counted], folds.trains.argmin(axis=0)[is_counted]
        found = cls(boosters, _level_scales(rows, left, is_counted), center, spread, *held_out)
        return found, scales * found.deviation

    @cached_property
    def deviation(self) -> float:
        return float(np.sqrt(_quantiles(self.errors) ** 2 @ _MASSES))

    def scale(self, rows: Rows, values: Array, unsold: Array) -> Array:
        """What the model's standard deviation is multiplied by."""
        X = _features(rows, (values - self.center) / self.spread, unsold / self.spread**2)
        by_trees = np.mean([booster.predict(X) for booster in self.boosters], axis=0)
        return self.deviation * by_trees * _at_levels(self.level_scales, rows)

    @cached_property
    def _standard(self) -> Array:
        return _quantiles(self.errors) / (self.deviation or 1.0)

    def at_scores(self, scores: Array, normal_shares: Array) -> Array:
        """Errors of variance 1 at these normal scores. A share of each row's is normal."""
        own = np.interp(scores, _SCORES, self._standard)
        return own + normal_shares[:, None] * (scores - own)

    def log_mean_exp(self, std: Array, normal_shares: Array | float = 0.0) -> Array:
        """Of errors with these standard deviations."""
        total = np.zeros(std.size)
        for score, own, mass in zip(_SCORES, self._standard, _MASSES, strict=True):
            total += mass * np.exp(std * (own + normal_shares * (score - own)))
        return np.log(total)

    def held_out_coverage(self, level: float) -> float:
        """Of each fold's errors, by the quantiles of the other folds'."""
        scores, inside = special.ndtri([(1 - level) / 2, (1 + level) / 2]), 0
        for fold in np.unique(self.folds):
            own, others = self.errors[self.folds == fold], self.errors[self.folds != fold]
            lower, upper = np.interp(scores, _SCORES, _quantiles(others if others.size else own))
            inside += int(np.sum((lower <= own) & (own <= upper)))
        return inside / self.errors.size


def _features(rows: Rows, values: Array, variances: Array) -> Array:
    # Rounded, since the order of X's rows moves a variance a little, and trees make steps.
    return np.column_stack([values, np.log(variances + 1e-9).round(2), rows.own]).astype(np.float32)


def _sizes(errors: Array, is_counted: Array) -> Array:
    return np.clip(np.abs(errors) / (np.abs(errors[is_counted]).mean() or 1.0), 0.02, 10)


def _level_scales(rows: Rows, sizes: Array, is_used: Array) -> list[Array]:
    """Each level's mean size, shrunk towards 1 by as much as the category's levels are alike.

    Their variance is DerSimonian and Laird's, less two standard errors, since categories are many.
    """
    sizes, found = sizes[is_used], []
    for category, codes in zip(rows.roll.columns.categories, rows.codes[is_used].T, strict=True):
        counts = np.bincount(codes, minlength=len(category.levels) + 1)
        sums = np.bincount(codes, sizes / sizes.mean() - 1, counts.size)
        within, free = np.var(sizes / sizes.mean()), np.count_nonzero(counts) - 1
        excess = sums**2 @ (1 / counts.clip(1)) - within * (free + 2 * np.sqrt(2 * free))
        between = np.maximum(excess, 0) / max(sizes.size - counts @ counts / sizes.size, 1)
        found.append(1 + between * sums / (between * counts + within + 1e-12))
        sizes = sizes / found[-1][codes]
    return found


def _at_levels(scales: list[Array], rows: Rows) -> Array:
    at_rows = [own[codes] for own, codes in zip(scales, rows.codes.T, strict=True)]
    return np.prod([np.ones(len(rows)), *at_rows], axis=0)


def _quantiles(errors: Array) -> Array:
    """A new error is below the k-th of n with probability k / (n + 1). Tails go on straight."""
    scores = special.ndtri(np.arange(1, errors.size + 1) / (errors.size + 1))
    beyond = np.maximum(_SCORES - scores[-1], 0) + np.minimum(_SCORES - scores[0], 0)
    values = np.interp(_SCORES, scores, np.sort(errors)) + 2 * errors.std() * beyond
    return values - values @ _MASSES
