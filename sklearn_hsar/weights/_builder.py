"""What all builders share: finding the coordinates, measuring distance, standardising rows."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, clone

from .._input.numbers import as_numbers
from .._input.options import check_choice
from .._input.tables import Table, find_columns, read_table
from .._linalg.memory import require_memory
from .._linalg.patterns import major_indices
from .._typing import Array, Sparse
from .._warn import warn
from ._matrices import scale_rows

EARTH_RADIUS_KM = 6371.0088
_BYTES_PER_LINK = 80.0
_LATITUDE = re.compile(r"(?<![a-z])lat(itude)?(?![a-z])")
_LONGITUDE = re.compile(r"(?<![a-z])(lon|long|lng|longitude)(?![a-z])")

# From the coordinates of new points, the weights that they give to the fitted ones.
Attacher = Callable[[Array], Sparse]


class WeightsBuilder(BaseEstimator, ABC):
    """Makes a graph from two columns of X, or from its geometry."""

    coords: Sequence[Any] | str
    metric = "euclidean"

    def build(self, X: Any) -> Sparse:
        """Return the row-standardised weights among the rows of X.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            Only the ``coords`` columns are used.

        Returns
        -------
        scipy.sparse.csr_array of shape (n, n)
        """
        table = read_table(X)
        builder, columns = self.bind(table)
        return builder.weights(as_numbers(table.select(columns), "X", [0, 1]))

    def bind(self, table: Table) -> tuple[Self, Array]:
        """A copy that measures distance as this table needs, and the columns of ``coords``."""
        builder = clone(self)
        if isinstance(self.coords, str):
            j = geometry_column(table, self.coords)
            if (geographic := table.columns[j].geographic) is False and self.metric == "haversine":
                raise ValueError(
                    'The geometry has a projected CRS, which metric="haversine" cannot use. Leave '
                    "metric out."
                )
            builder.metric = "haversine" if geographic else self.metric
            return builder, np.array([j])
        columns = self.coordinate_columns(table.names, table.shape[1])
        if any(table.columns[j].kind == "geometry" for j in columns):
            raise ValueError('coords names a geometry among its columns. Use coords="geometry".')
        if self.metric == "haversine" and are_latitude_and_longitude(*map(table.name, columns)):
            columns = columns[::-1]
            warn(
                'metric="haversine" takes longitude first, so coords is read as '
                f"{[table.name(j) for j in columns]}, going by the names. Swap them to agree.",
                UserWarning,
            )
        return builder, columns

    def coordinate_columns(self, names: Sequence[Any] | None, n_features: int) -> Array:
        """The positions of ``coords`` among the columns of X."""
        columns = find_columns(self.coords, names, n_features, "coords")
        if columns.size != 2:
            raise ValueError(
                f'coords must name two columns of X, or be "geometry", not {self.coords!r}.'
            )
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
        return self.attacher(coordinates, W)(new)

    def attacher(self, coordinates: Array, W: Sparse) -> Attacher:
        """``attach``, with the index of the fitted points built once."""
        links_from = self._linker(self._embed(coordinates), W)

        def weights_from(new: Array) -> Sparse:
            # In place, and with no work for each fitted point, since a call may bring one row.
            links = links_from(self._embed(new))
            rows = major_indices(links)
            links.data = links.data / np.bincount(rows, links.data)[rows]
            links.sort_indices()
            return links

        return weights_from

    @abstractmethod
    def _links(self, points: Array) -> Sparse:
        """Positive weights among the points, as CSR with an empty diagonal."""

    @abstractmethod
    def _linker(self, points: Array, W: Sparse) -> Attacher:
        """A function that gives positive weights from new points to these, as CSR."""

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


def _words(name: Any) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower()


def are_latitude_and_longitude(first: Any, second: Any) -> bool:
    """By the names of two columns."""
    return bool(_LATITUDE.search(_words(first)) and _LONGITUDE.search(_words(second)))


def geometry_column(table: Table, name: str) -> int:
    """The geometry of that name. "geometry" also stands for the only one, whatever its name."""
    shapes = [j for j, column in enumerate(table.columns) if column.kind == "geometry"]
    named = [j for j in shapes if table.name(j) == name]
    if named or (name == "geometry" and len(shapes) == 1):
        return (named or shapes)[0]
    raise ValueError(
        f"coords={name!r} needs a column of shapes by that name in X, as a GeoDataFrame has. "
        'Otherwise coords must be a list of two columns, such as ["x", "y"].'
    )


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
