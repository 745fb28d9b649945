"""What all builders share: finding the coordinates, measuring distance, standardising rows."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator

from .._input.options import check_choice
from .._input.tables import as_features, find_columns, is_pandas, names_of
from .._linalg.memory import require_memory
from .._typing import Array, Sparse
from ._matrices import scale_rows

EARTH_RADIUS_KM = 6371.0088
_BYTES_PER_LINK = 80.0


class WeightsBuilder(BaseEstimator, ABC):
    """Makes a graph from two columns of X."""

    coords: Sequence[Any]
    metric = "euclidean"

    def build(self, X: Any) -> Sparse:
        """Return the row-standardised weights among the rows of X.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            Only the ``coords`` columns are read.

        Returns
        -------
        scipy.sparse.csr_array of shape (n, n)
        """
        names = names_of(X)
        if names is None:
            X = sparse.csr_array(X) if sparse.issparse(X) else np.asanyarray(X)
        if len(X.shape) != 2:
            raise ValueError(f"X must have a row for each unit; its shape is {X.shape}.")
        columns = self.coordinate_columns(names, X.shape[1]).tolist()
        return self.weights(as_features(X.iloc[:, columns] if is_pandas(X) else X[:, columns]))

    def coordinate_columns(self, names: Sequence[Any] | None, n_features: int) -> Array:
        """The positions of ``coords`` among the columns of X."""
        columns = find_columns(self.coords, names, n_features, "coords")
        if columns.size != 2:
            raise ValueError(f"coords must name two columns of X, not {self.coords!r}.")
        return columns

    def weights(self, coordinates: Array) -> Sparse:
        """The row-standardised weights among these points."""
        if len(coordinates) < 2:
            raise ValueError("X has only 1 sample, which can have no neighbours. Pass more rows.")
        return scale_rows(self._links(self._embed(coordinates)))

    def attach(self, coordinates: Array, W: Sparse, new: Array) -> Sparse:
        """The weights that new points give to the points whose graph is W."""
        if not len(new):
            return sparse.csr_array((0, len(coordinates)))
        return scale_rows(self._links_from(self._embed(new), self._embed(coordinates), W))

    @abstractmethod
    def _links(self, points: Array) -> Sparse:
        """Positive weights among the points, as CSR with an empty diagonal."""

    @abstractmethod
    def _links_from(self, new: Array, points: Array, W: Sparse) -> Sparse:
        """Positive weights from each new point to the others, as CSR."""

    def _embed(self, coordinates: Array) -> Array:
        """Points whose straight-line distances rank as the metric's do."""
        check_choice(self.metric, "metric", "euclidean", "haversine")
        if self.metric == "euclidean":
            return coordinates
        for column, name, limit in ((1, "latitude", 90), (0, "longitude", 360)):
            if (beyond := np.flatnonzero(np.abs(coordinates[:, column]) > limit)).size:
                raise ValueError(
                    f"Row {beyond[0]} of X has {name} {coordinates[beyond[0], column]:g}, beyond "
                    f'±{limit}. metric="haversine" takes coords as [longitude, latitude] in '
                    'degrees: swap them, or use metric="euclidean" for projected coordinates.'
                )
        lon, lat = np.radians(coordinates.T)
        unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        return EARTH_RADIUS_KM * unit

    def _require_room(self, n_links: float, way_out: str) -> None:
        require_memory(n_links * _BYTES_PER_LINK, f"{self!r}, with {n_links:.2g} links,", way_out)


class Spots:
    """Points grouped by location. Spots are sorted by their coordinates, not by row order."""

    def __init__(self, points: Array) -> None:
        self.order = np.lexsort(points.T[::-1])
        ordered = points[self.order]
        is_first = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))
        self.points = ordered[is_first]
        self.start = np.flatnonzero(is_first)  # Where each spot begins in `order`.
        self.size = np.diff(self.start, append=len(points))
        self.of = np.empty(len(points), dtype=int)
        self.of[self.order] = np.cumsum(is_first) - 1
        self.rank = np.empty(len(points), dtype=int)  # Among the points at the same spot.
        self.rank[self.order] = np.arange(len(points)) - np.repeat(self.start, self.size)
