"""One column of a table, in the same form from NumPy, pandas, GeoPandas, polars and pyarrow."""

import datetime
import sys
from dataclasses import dataclass
from numbers import Integral, Number
from typing import Any

import numpy as np

from .._typing import Array

_DAY = np.timedelta64(1, "D")


@dataclass
class Column:
    """``values`` by ``kind``.

    - "number": integers or floats, with NaN for a gap.
    - "text": any objects, with None for a gap.
    - "category": as either of these.
    - "date": days since 1970, or the days of a duration.
    - "geometry": x and y of a point in each shape.
    """

    kind: str
    values: Array
    ticks_per_day: float = 1.0  # Of the type that the dates came in.
    crs: str | None = None
    geographic: bool | None = None

    @property
    def is_gap(self) -> Array:
        if self.values.dtype == object:
            return np.equal(self.values, None)  # type: ignore[call-overload]
        return np.isnan(self.values if self.values.ndim == 1 else self.values[:, 0])


def is_instance(value: Any, module: str, *names: str) -> bool:
    """``isinstance`` for an optional library, which is never imported just to ask."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, n) for n in names))


def to_float(values: Any) -> Array:
    """A float64 copy in which None, pd.NA and masked entries are NaN."""
    if np.ma.isMaskedArray(values):
        return to_float(np.where(np.ma.getmaskarray(values), np.nan, values.data))
    array = np.asarray(values)
    if array.dtype.kind in "cmM":
        what = "Complex data" if array.dtype.kind == "c" else "Dates and durations are"
        raise ValueError(f"{what} not supported")
    if array.dtype == object and "pandas" in sys.modules:
        array = np.where(sys.modules["pandas"].isna(array), np.nan, array)
    return np.array(array, dtype=np.float64, order="C")


def from_array(values: Array) -> Column:
    kind = values.dtype.kind
    if kind in "biuf":
        return Column("number", values.astype(np.int8 if kind == "b" else values.dtype))
    if kind in "mM":
        unit = np.datetime_data(values.dtype)[0]
        if unit in ("Y", "M"):
            return from_array(values.astype(f"{kind}8[D]"))
        since = values - np.datetime64(0, "D") if kind == "M" else values
        return Column("date", since / _DAY, float(_DAY / np.timedelta64(1, unit)))  # type: ignore[call-overload]
    return _from_objects(values.astype(object))


def _from_objects(values: Array) -> Column:
    if "pandas" in sys.modules:
        gap = sys.modules["pandas"].isna(values)
    else:
        gap = np.array([cell is None or cell != cell for cell in values], dtype=bool)
    values[gap] = None
    types = set(map(type, values[~gap]))

    def all_are(*kinds: Any) -> bool:
        return all(issubclass(found, kinds) for found in types)

    if all_are(Number, np.bool_) and not any(issubclass(found, complex) for found in types):
        if gap.any() or not all_are(Integral):
            return Column("number", to_float(values))
        whole = np.array(values.tolist())
        return Column("text", values) if whole.dtype == object else from_array(whole)
    if all_are(datetime.date, np.datetime64):
        return from_array(np.array([_in_utc(cell) for cell in values], dtype="M8[us]"))
    if all_are(datetime.timedelta):
        return from_array(values.astype("m8[us]"))
    if is_instance(values[gap.argmin()], "shapely", "Geometry"):
        return _from_shapes(values, None)
    return Column("text", values)


def _in_utc(moment: Any) -> Any:
    if getattr(moment, "tzinfo", None) is None:
        return moment
    return moment.astimezone(datetime.UTC).replace(tzinfo=None)


def _from_shapes(shapes: Array, crs: Any) -> Column:
    import shapely

    points = shapes.copy()
    extended = shapely.get_type_id(shapes) > 0
    points[extended] = shapely.point_on_surface(shapes[extended])
    xy = shapely.bounds(points)[:, :2].copy()
    if crs is None:
        return Column("geometry", xy)
    return Column("geometry", xy, crs=crs.to_wkt(), geographic=crs.is_geographic)


def _as_category(column: Column) -> Column:
    return Column("category", column.values) if column.kind in ("number", "text") else column


def from_pandas(series: Any, crs: str | None = None) -> Column:
    pd, dtype = sys.modules["pandas"], series.dtype
    if isinstance(dtype, np.dtype):
        return from_array(series.to_numpy())
    if dtype.name == "geometry":
        shapes = series.array
        if crs is not None and shapes.crs is not None and shapes.crs != crs:
            shapes = shapes.to_crs(crs)
        return _from_shapes(np.asarray(shapes), shapes.crs)
    if isinstance(dtype, pd.CategoricalDtype):
        return _as_category(from_array(np.asarray(series)))
    if isinstance(dtype, pd.DatetimeTZDtype):
        return from_pandas(series.dt.tz_convert(None))
    if isinstance(dtype, pd.PeriodDtype):
        return from_pandas(series.dt.to_timestamp())
    if isinstance(dtype, pd.ArrowDtype):
        return from_arrow(sys.modules["pyarrow"].array(series))
    return from_array(series.to_numpy())


def from_polars(series: Any) -> Column:
    pl = sys.modules["polars"]
    if series.dtype in (pl.Categorical, pl.Enum):
        return _as_category(from_array(series.cast(pl.String).to_numpy()))
    if series.dtype == pl.Time:
        series = series.cast(pl.Duration("ns"))
    if series.dtype.is_nested():
        return Column("text", np.fromiter(map(str, series.to_list()), dtype=object))
    return from_array(series.to_numpy())


def from_arrow(array: Any) -> Column:
    if sys.modules["pyarrow"].types.is_dictionary(array.type):
        return _as_category(from_arrow(array.cast(array.type.value_type)))
    return from_array(array.to_numpy(zero_copy_only=False))
