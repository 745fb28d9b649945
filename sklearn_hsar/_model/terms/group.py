"""A random intercept for each level of a column."""

from scipy import sparse

from ..._typing import Array, Sparse
from .base import Term


class Group(Term):
    kind = "group"

    def precision(self) -> Sparse:
        return sparse.eye_array(self.size, format="csr")

    def log_det(self) -> float:
        return 0.0

    def spread(self, b: Array) -> Array:
        return b

    def correlate(self, normals: Array) -> Array:
        return normals
