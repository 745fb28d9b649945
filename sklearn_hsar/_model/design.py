"""A well-conditioned basis for the covariates, free of their units, offsets and redundancy."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._typing import Array

# A column is redundant once this fraction of it, or less, is its own.
_OWN_SHARE = 1e-7
# The rounding that centring leaves in a column, relative to its uncentred length.
_ROUNDING = 1e-14


@dataclass
class Basis:
    """Maps covariates X to Z = [1, (X - center) @ rotation], orthonormal on the observed rows."""

    intercept: bool
    center: Array
    rotation: Array
    redundant: Array

    @classmethod
    def from_observed(cls, X: Array, intercept: bool) -> "Basis":
        """Of several collinear columns, the first ones are kept."""
        center = X.mean(axis=0) if intercept else np.zeros(X.shape[1])
        return cls.from_centered(np.subtract(X, center, order="F"), center, intercept, 0.0)

    @classmethod
    def from_centered(
        cls, centered: Array, center: Array, intercept: bool, least: Array | float
    ) -> "Basis":
        """A column counts as at least ``least`` long. ``centered`` is overwritten."""
        n, p = centered.shape
        R = centered[:0]
        if p:
            R = linalg.qr(centered, mode="raw", overwrite_a=True, check_finite=False)[1]
        length = np.maximum(np.linalg.norm(R, axis=0), least)
        negligible = _OWN_SHARE * length + _ROUNDING * np.sqrt(n) * np.abs(center)
        span = np.empty((R.shape[0], 0))
        redundant = np.ones(p, dtype=bool)
        for j in range(p):
            own = R[:, j] - span @ (span.T @ R[:, j])
            own -= span @ (span.T @ own)
            if (size := np.linalg.norm(own)) > negligible[j]:
                span = np.column_stack([span, own / size])
                redundant[j] = False
        rotation = np.zeros((p, span.shape[1]))
        rotation[~redundant] = np.sqrt(n) * np.linalg.inv(np.triu(span.T @ R[:, ~redundant]))
        return cls(intercept, center, rotation, redundant)

    @property
    def rank(self) -> int:
        return self.intercept + self.rotation.shape[1]

    def apply(self, X: Array) -> Array:
        Z = np.ones((X.shape[0], self.rank), order="F")
        np.matmul(X - self.center, self.rotation, out=Z[:, int(self.intercept) :])
        return Z

    def apply_to_changes(self, changes: Array) -> Array:
        """How Z changes when the first columns of X change by this."""
        return changes @ self.to_original()[1 : 1 + changes.shape[1]]

    def log_det_to_original(self) -> float:
        """log det X'X less log det Z'Z, over the columns that are not redundant."""
        return -2 * float(np.linalg.slogdet(self.rotation[~self.redundant])[1])

    def part_from(self, X: Array, column: int) -> Array:
        """The part of Z that comes from one column of X."""
        return np.outer(X[:, column], self.to_original()[1 + column])

    def to_original(self) -> Array:
        """The matrix from coefficients of Z to the intercept and the coefficients of X."""
        slopes = np.vstack([-self.center @ self.rotation, self.rotation])
        return np.column_stack([np.eye(slopes.shape[0], int(self.intercept)), slopes])
