"""Columns of shapes. Each gives one point, in the CRS that was fitted."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from .._typing import Array
from .columns import Column, points_in
from .field import Field, Settled, Where

# Reprojection moves a centroid by less than this share of the coordinates' size.
_SAME_CENTROID = 2e-8


@dataclass
class GeometryField(Field):
    kind = "geometry"

    crs: str | None  # As WKT.
    scale: float  # From the CRS's angles to degrees.
    is_place: bool
    # Of the fitted lines and polygons: their centroids, and the points that stand for them.
    centroids: Array | None
    points: Array | None

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.centroids)

    def read(self, column: Column, where: Where) -> Column:
        if column.kind != "geometry":
            if column.is_gap.all() or not self.is_place:
                return Column("geometry", np.full((len(column.values), 2), np.nan))
            raise ValueError(f"{where} held shapes at fit, and now does not. Keep the columns.")
        shapes, points = column.given(), column.values
        if column.crs is not None and self.crs is not None:
            if column.crs.to_wkt() != self.crs:
                shapes = shapes.array.to_crs(self.crs)
                points = points_in(np.asarray(shapes))
        elif self.is_place and (column.crs is None) != (self.crs is None):
            sides = ("no CRS", "one") if column.crs is None else ("a CRS", "none")
            raise ValueError(
                f"{where} has {sides[0]}, and had {sides[1]} at fit, so its coordinates may mean "
                "other places. Give both tables their CRS with set_crs."
            )
        if self.centroids is not None:
            points = self._as_fitted(np.asarray(shapes), points)
        return Column("geometry", points * self.scale)

    def _as_fitted(self, shapes: Array, points: Array) -> Array:
        """The point chosen in a polygon can jump at the slightest move. Its centroid cannot."""
        import shapely

        assert self.points is not None
        rows, centroids = _centroids(shapes)
        allowed = _SAME_CENTROID * np.abs(self._tree.maxes).max()
        distances, nearest = self._tree.query(centroids)
        rows, fitted = rows[distances <= allowed], self.points[nearest[distances <= allowed]]
        # A lot may surround another, and share its centroid.
        is_inside = shapely.distance(shapes[rows], shapely.points(fitted)) <= allowed
        points = points.copy()
        points[rows[is_inside]] = fitted[is_inside]
        return points


def _centroids(shapes: Array) -> tuple[Array, Array]:
    """The rows with lines or polygons, and their centroids."""
    import shapely

    rows = np.flatnonzero((shapely.get_type_id(shapes) > 0) & ~shapely.is_empty(shapes))
    centroids = shapely.bounds(shapely.centroid(shapes[rows]))[:, :2]
    is_finite = np.isfinite(centroids).all(axis=1)
    return rows[is_finite], centroids[is_finite]


def degrees_per_unit(column: Column) -> float:
    """1 unless the CRS measures angles in another unit, such as grads."""
    if not column.geographic:
        return 1.0
    return round(math.degrees(column.crs.axis_info[0].unit_conversion_factor), 12)


def settle_geometry(column: Column, is_place: bool) -> Settled:
    rows, centroids = _centroids(np.asarray(column.given()))
    fitted = (centroids, column.values[rows]) if rows.size else (None, None)
    crs, scale = column.crs, degrees_per_unit(column)
    note = "not used" if not is_place else "the place" + ("" if crs is None else f", in {crs.name}")
    found = GeometryField(note, None if crs is None else crs.to_wkt(), scale, is_place, *fitted)
    return Settled(found, replace(column, values=column.values * scale))
