"""Spatial weights: lattices, row standardisation, and builders that work from coordinates."""

from ._band import DistanceBandWeights
from ._delaunay import DelaunayWeights
from ._knn import KNNWeights
from ._matrices import lattice_weights, row_standardize

__all__ = [
    "DelaunayWeights",
    "DistanceBandWeights",
    "KNNWeights",
    "lattice_weights",
    "row_standardize",
]
