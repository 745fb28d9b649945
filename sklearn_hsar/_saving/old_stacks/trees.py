"""The boosters of those stacks, from the arrays that ``format_3_stack`` made of them."""

from typing import Any, NamedTuple

import numpy as np

from ..._typing import Array

_PATHS_AT_ONCE = 500_000


class EncodedRegressor:
    """Files in format 2 name this class, as sklearn_hsar._stacking.boosting.EncodedRegressor."""


class Trees(NamedTuple):
    base: float
    roots: Array
    children: Array  # The left ones and the right ones. A leaf has -1.
    features: Array
    thresholds: Array
    gap_goes_left: Array
    values: Array

    def predict(self, X: Array) -> Array:
        blocks = np.array_split(X, 1 + len(X) * self.roots.size // _PATHS_AT_ONCE)
        return self.base + np.concatenate([self._sums(block) for block in blocks])

    def _sums(self, X: Array) -> Array:
        nodes = np.tile(self.roots, len(X))
        moving = np.flatnonzero(self.children[0, nodes] >= 0)
        while moving.size:
            at = nodes[moving]
            cells = X[moving // self.roots.size, self.features[at]]
            goes_left = np.where(
                np.isnan(cells), self.gap_goes_left[at], cells <= self.thresholds[at]
            )
            nodes[moving] = at = self.children[1 - goes_left, at]
            moving = moving[self.children[0, at] >= 0]
        return self.values[nodes].reshape(len(X), -1).sum(axis=1)


class EncodedTrees(NamedTuple):
    """Behind a target encoder of these columns, which gives other levels the mean."""

    trees: Trees
    columns: Array
    tables: list[tuple[Array, Array]]
    mean: float

    def predict(self, X: Array) -> Array:
        X = X.copy()
        for j, (codes, encodings) in zip(self.columns, self.tables, strict=True):
            at = np.searchsorted(codes[:-1], X[:, j])
            X[:, j] = np.where(
                np.isclose(codes[at], X[:, j], 0, equal_nan=True), encodings[at], self.mean
            )
        return self.trees.predict(X)


def trend_model(saved: dict[str, Any]) -> Any:
    if not isinstance(saved["regressor"], tuple):
        return saved["regressor"]
    trees = Trees(*saved["regressor"])
    return (
        trees
        if saved["encoder"] is None
        else EncodedTrees(trees, saved["columns"], *saved["encoder"])
    )
