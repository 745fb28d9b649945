"""What all builders share: finding the coordinates, measuring distance, standardising rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, clone

from .._linalg.memory import require_memory
from .._naming import few
from .._options import check_choice
from .._tables.floats import as_coordinates
from .._tables.hints import words_of
from .._tables.schema import Roles, settle
from .._tables.table import Table, columns_named, find_columns, read_table
from .._typing import Array, Sparse
from ._matrices import scale_rows
from ._spots import count_spots, distinct_spots, warn_of_crowds

EARTH_RADIUS_KM = 6371.0088
_BYTES_PER_LINK = 80.0
_TOLERANCE, _SINGLE_TOLERANCE = 1e-13, 2e-7
# The ends of words, as in "gpslat" and the census's "INTPTLON".
_LATITUDE, _LONGITUDE = ("lat", "latitude"), ("lon", "long", "lng", "longitude")

# From the coordinates of new points, the weights that they give to the fitted ones.
Attacher = Callable[[Array], Sparse]


class WeightsBuilder(BaseEstimator, ABC):
    """Makes a graph from two columns of X, or from its geometry."""

    coords: Sequence[Any] | str
    metric = "euclidean"
    shared_spots = "separate"  # Also for builders that were saved without it, like the next.
    tolerance_ = 0.0  # Lengths are equal if they differ by this share of the coordinates' size.
    # Whether the units of a crowded spot take the place of its other neighbours.
    _crowds_cut: ClassVar[bool] = False

    def build(self, X: Any) -> Sparse:
        """Return the row-standardised weights among the rows of X.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            Only the ``coords`` columns are used.

        Returns
        -------
        scipy.sparse.csr_array of shape (n, n)
            With ``shared_spots="merge"``, it has a row for each distinct spot, in order of
            appearance.
        """
        table = read_table(X, keep=list(self.coords) if np.iterable(self.coords) else ())
        builder, columns = self.bind(table)
        table = replace(table, names=list(map(table.name, range(table.shape[1])))).select(columns)
        points = as_coordinates(settle(table, Roles(None, [0, 1], {}), "stack")[1], "X")
        return builder.weights(distinct_spots(points)[0] if builder.merges else points)

    @property
    def merges(self) -> bool:
        check_choice(self.shared_spots, "shared_spots", "auto", "separate", "merge")
        return self.shared_spots == "merge"

    def for_units(self, places: Array, may_merge: bool) -> Self:
        """A copy for an estimator, which merges spots if some are shared and enough are left."""
        builder = copy(self)
        if self.shared_spots == "auto":
            count = count_spots(places)
            merges = may_merge and self._least_spots <= count < len(places)
            builder.shared_spots = "merge" if merges else "separate"
        return builder

    @property
    def _least_spots(self) -> int:
        return 3

    def _slack(self, points: Array) -> float:
        """How far rounding can move a distance among these points."""
        return self.tolerance_ * float(np.abs(points).max())

    def bind(self, table: Table) -> tuple[Self, Array]:
        """A copy that measures distance as this table needs, and the columns of ``coords``."""
        builder = clone(self)
        builder.tolerance_ = _TOLERANCE
        check_choice(self.metric, "metric", "auto", "euclidean", "haversine")
        if isinstance(self.coords, str):
            j = geometry_column(table, self.coords)
            if (geographic := table.columns[j].geographic) is False and self.metric == "haversine":
                raise ValueError(
                    'The geometry has a projected CRS, which metric="haversine" cannot use. Leave '
                    "metric out."
                )
            builder.metric = (
                "haversine" if geographic or self.metric == "haversine" else "euclidean"
            )
            return builder, np.array([j])
        columns = self.coordinate_columns(table.names, table.shape[1])
        if any(table.columns[j].kind == "geometry" for j in columns):
            raise ValueError('coords names a geometry among its columns. Use coords="geometry".')
        if any(table.columns[j].values.dtype == np.float32 for j in columns):
            builder.tolerance_ = _SINGLE_TOLERANCE
        is_swapped = are_latitude_and_longitude(*map(table.name, columns))
        if self.metric == "auto":
            in_degrees = _are_degrees(table, columns[::-1] if is_swapped else columns)
            builder.metric = self._metric_for_degrees() if in_degrees else "euclidean"
        # The names say which is which, whatever their order.
        return builder, columns[::-1] if is_swapped and builder.metric == "haversine" else columns

    def _metric_for_degrees(self) -> str:
        return "haversine"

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
            what = "distinct spot" if self.merges else "sample"
            raise ValueError(f"X has only 1 {what}, which can have no neighbours. Pass more rows.")
        W = scale_rows(self._links(self.embed(coordinates)))
        warn_of_crowds(coordinates, W, self._crowds_cut)
        return W

    def attach(self, coordinates: Array, W: Sparse, new: Array) -> Sparse:
        """The weights that new points give to the points whose graph is W."""
        if not len(new):
            return sparse.csr_array((0, len(coordinates)))
        return self.attacher(coordinates, W)(new)

    def attacher(self, coordinates: Array, W: Sparse) -> Attacher:
        """``attach``, with the index of the fitted points built once."""
        links_from = self._linker(self.embed(coordinates), W)
        return lambda new: scale_rows(links_from(self.embed(new)))

    @abstractmethod
    def _links(self, points: Array) -> Sparse:
        """Positive weights among the points, as CSR with an empty diagonal."""

    @abstractmethod
    def _linker(self, points: Array, W: Sparse) -> Attacher:
        """A function that gives positive weights from new points to these, as CSR."""

    def embed(self, coordinates: Array) -> Array:
        """Points whose straight-line distances rank as the metric's do."""
        if self.metric != "haversine":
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

    def distance(self, chord: Array) -> Array:
        """From the straight line between two embedded points."""
        if self.metric != "haversine":
            return chord
        return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS_KM), 1))

    def _require_room(self, n_links: float, way_out: str) -> None:
        require_memory(n_links * _BYTES_PER_LINK, f"{self!r}, with {n_links:.2g} links,", way_out)


def are_latitude_and_longitude(first: Any, second: Any) -> bool:
    """By the names of two columns."""
    pairs = (first, _LATITUDE), (second, _LONGITUDE)
    return all(any(word.endswith(ends) for word in words_of(name)) for name, ends in pairs)


def _are_degrees(table: Table, columns: Array) -> bool:
    """Whether these are longitude and latitude. Some files give projected ones those names."""
    if not are_latitude_and_longitude(*map(table.name, columns[::-1])):
        return False
    pair = settle(table.select(columns), Roles(None, [0, 1], {}), "stack")[1]
    sizes = np.abs(as_coordinates(pair, "X", gaps=True))
    return bool(2 * np.count_nonzero((sizes > [360, 90]).any(axis=1)) < len(sizes))


def geometry_column(table: Table, name: str) -> int:
    """The geometry of that name. Otherwise "geometry" stands for the active or the only one."""
    shapes = [j for j, column in enumerate(table.columns) if column.kind == "geometry"]
    named = [j for j in columns_named(name, table.names or []) if j in shapes]
    active = [j for j in shapes if table.columns[j].is_active]
    if name == "geometry" and named and active and named != active:
        raise ValueError(
            f'coords="geometry" could be the column of that name, or the active geometry. Pass '
            f'coords={table.name(active[0])!r}, or use set_geometry("geometry").'
        )
    if len(found := named or (active or shapes) * (name == "geometry")) == 1:
        return found[0]
    have = f"It has {few([table.name(j) for j in shapes])}. " if shapes else ""
    raise ValueError(
        f"coords={name!r} needs a column of shapes by that name in X, as a GeoDataFrame has. "
        f'{have}Otherwise coords must be a list of two columns, such as ["x", "y"].'
    )
