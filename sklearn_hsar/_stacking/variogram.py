"""How much two places differ at a distance, which a graph of neighbours does not know."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from sklearn.isotonic import isotonic_regression

from .._saving.codecs import record
from .._typing import Array

# Each of so many sales is paired with those of these ranks by distance, and with some at random.
_SAMPLE, _RANKS, _AT_RANDOM = 4000, (2, 3, 5, 9, 17, 33, 65, 129), 6
_BINS, _LEAST_SALES = 12, 30


@dataclass
class Variogram:
    """The mean squared difference of two places, over that of neighbouring sales."""

    distances: Array
    variances: Array

    @classmethod
    def of(cls, points: Array, residuals: Array) -> "Variogram | None":
        """From residuals that still hold the effect of the place. None if they are too few."""
        points, first = np.unique(points, axis=0, return_index=True)
        if (n := len(points)) < _LEAST_SALES:
            return None
        some = np.arange(0, n, 1 + n // _SAMPLE)
        near = KDTree(points).query(points[some], [rank for rank in _RANKS if rank <= n])[1]
        steps = np.random.default_rng(0).integers(1, n, (some.size, _AT_RANDOM))
        others = np.c_[near, (some[:, None] + steps) % n]
        distances = np.linalg.norm(points[others] - points[some, None], axis=2)
        squares = (residuals[first[others]] - residuals[first[some, None]]).ravel() ** 2
        squares = np.minimum(squares, np.quantile(squares, 0.995))
        bins = np.array_split(np.argsort(distances, axis=None), _BINS)
        middles = np.array([np.median(distances.flat[pairs]) for pairs in bins])
        variances = isotonic_regression([squares[pairs].mean() for pairs in bins])
        usual = np.interp(np.median(distances[:, 0]), middles, variances)
        return cls(middles, np.maximum(variances - usual, 0))

    def __call__(self, distances: Array) -> Array:
        return np.interp(distances, self.distances, self.variances)


VARIOGRAM = record(Variogram, distances="distances", variances="variances")
