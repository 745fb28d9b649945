"""One column of a table, in the same form from NumPy, pandas, GeoPandas, polars and pyarrow."""

import datetime
import sys
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Number
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array
from .distinct import Distinct

_DAY = np.timedelta64(1, "D")
# Beyond this, a float cannot hold every integer.
_LARGEST_EXACT = 2**53


class Original(NamedTuple):
    """A column as its own library holds it."""

    column: Any
    rows: Array | None = None  # Those that were taken from it, if not all.


@dataclass
class Column:
    """``values`` by ``kind``.

    - "number": integers or floats, with NaN for a gap.
    - "text": any objects, with None for a gap.
    - "category": as either of these.
    - "date": days since 1970, or the days of a duration.
    - "geometry": x and y of a point in each shape.
    - "ignored": zeros.
    """

    kind: str
    values: Array
    ticks_per_day: float = 1.0  # Of the type that the dates came in.
    crs: Any = None
    is_active: bool = False  # Whether it is a GeoDataFrame's active geometry.
    original: Original | None = None
    is_duration: bool = False

    @property
    def is_gap(self) -> Array:
        if self.values.dtype == object:
            return np.equal(self.values, None)  # type: ignore[call-overload]
        return np.isnan(self.values if self.values.ndim == 1 else self.values[:, 0])

    @cached_property
    def distinct(self) -> Distinct:
        return Distinct.of(self.values)

    @property
    def geographic(self) -> bool | None:
        return None if self.crs is None else self.crs.is_geographic

    def take(self, rows: Array) -> "Column":
        if (original := self.original) is not None:
            taken = rows if original.rows is None else original.rows[rows]
            original = Original(original.column, taken)
        return replace(self, values=self.values[rows], original=original)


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
    if array.dtype.kind in "OU":
        # Python would read the code "1_12" as 112.
        for cell in array.flat:
            if isinstance(cell, str) and "_" in cell:
                raise ValueError(f"could not convert string to float: {str(cell)!r}")
    if array.dtype == object and "pandas" in sys.modules:
        array = np.where(sys.modules["pandas"].isna(array), np.nan, array)
    return np.array(array, dtype=np.float64, order="C")


def read_column(column: Any) -> Column:
    """A copy of an array, a Series of pandas or polars, or an array of pyarrow."""
    if isinstance(column, np.ndarray):
        found = from_array(column)
    elif is_instance(column, "pandas", "Series"):
        found = _from_pandas(column)
    elif is_instance(column, "polars", "Series"):
        found = _from_polars(column)
    else:
        found = _from_arrow(column)
    found.original = Original(column)
    return found


def from_array(values: Array) -> Column:
    kind = values.dtype.kind
    if kind in "biuf":
        widened = {"b1": np.int8, "f2": np.float32}.get(values.dtype.str[1:], values.dtype)
        return Column("number", values.astype(widened))
    if kind in "mM":
        unit = np.datetime_data(values.dtype)[0]
        if unit in ("Y", "M", "generic"):
            return from_array(values.astype(f"{kind}8[D]"))
        since = values - np.datetime64(0, "D") if kind == "M" else values
        ticks_per_day = float(_DAY / np.timedelta64(1, unit))  # type: ignore[call-overload]
        return Column("date", since / _DAY, ticks_per_day, is_duration=kind == "m")
    return _from_objects(values.astype(object))


def _from_list(cells: list[Any]) -> Column:
    return _from_objects(np.fromiter(cells, object, len(cells)))


def _from_objects(values: Array) -> Column:
    if "pandas" in sys.modules:
        gap = sys.modules["pandas"].isna(values)
    else:
        gap = np.array([cell is None or (cell != cell) is True for cell in values], dtype=bool)
    values[gap] = None
    types = set(map(type, values[~gap]))

    def all_are(*kinds: Any) -> bool:
        return all(issubclass(found, kinds) for found in types)

    if types and all_are(Integral):
        whole = list(map(int, values[~gap]))
        if -(2**63) <= min(whole) <= max(whole) < 2**63 and not gap.any():
            return Column("number", np.array(whole))
        if max(map(abs, whole)) >= _LARGEST_EXACT:
            return Column("text", values)
    if all_are(Number, np.bool_) and not any(issubclass(found, complex) for found in types):
        with suppress(OverflowError):
            return Column("number", to_float(values))
    if all_are(datetime.date, np.datetime64):
        return from_array(np.array([_in_utc(cell) for cell in values], dtype="M8[us]"))
    if all_are(datetime.timedelta):
        return from_array(values.astype("m8[us]"))
    if all(is_instance(values[row], "shapely", "Geometry") for row in np.flatnonzero(~gap)):
        return Column("geometry", points_in(values))
    return Column("text", values)


def _in_utc(moment: Any) -> Any:
    if getattr(moment, "tzinfo", None) is None:
        return moment
    return moment.astimezone(datetime.UTC).replace(tzinfo=None)


def points_in(shapes: Array) -> Array:
    """x and y of a point in each shape."""
    import shapely

    points = shapes.copy()
    extended = shapely.get_type_id(shapes) > 0
    points[extended] = shapely.point_on_surface(shapes[extended])
    return shapely.bounds(points)[:, :2].copy()


def _as_category(column: Column) -> Column:
    return Column("category", column.values) if column.kind in ("number", "text") else column


def _is_rounded(values: Array) -> bool:
    """Of integers, which every library turns into floats if there is a null among them."""
    return values.dtype.kind == "f" and bool((np.abs(values) >= _LARGEST_EXACT).any())


def _from_pandas(series: Any) -> Column:
    pd, dtype = sys.modules["pandas"], series.dtype
    if isinstance(dtype, np.dtype):
        return from_array(series.to_numpy())
    if dtype.name == "geometry":
        return Column("geometry", points_in(np.asarray(series.array)), crs=series.array.crs)
    if isinstance(dtype, pd.CategoricalDtype):
        if dtype.categories.dtype.kind in "iu" and _is_rounded(np.asarray(series)):
            cells = [*dtype.categories.tolist(), None]
            return _as_category(_from_list([cells[code] for code in series.cat.codes]))
        return _as_category(from_array(np.asarray(series)))
    if isinstance(dtype, pd.DatetimeTZDtype):
        return _from_pandas(series.dt.tz_convert(None))
    if isinstance(dtype, pd.PeriodDtype):
        return _from_pandas(series.dt.to_timestamp())
    if isinstance(dtype, pd.ArrowDtype):
        return _from_arrow(sys.modules["pyarrow"].array(series))
    values = series.to_numpy()
    if dtype.kind in "iu" and _is_rounded(values):
        return _from_list(series.tolist())
    return from_array(values)


def _from_polars(series: Any) -> Column:
    pl, dtype = sys.modules["polars"], series.dtype
    if dtype in (pl.Categorical, pl.Enum):
        return _as_category(from_array(series.cast(pl.String).to_numpy()))
    if dtype == pl.Time:
        series = series.cast(pl.Duration("ns"))
    if dtype.is_nested():
        return _from_list([cell if cell is None else str(cell) for cell in series.to_list()])
    # NumPy has no integers of 128 bits.
    if dtype.is_integer() and ("128" in str(dtype) or _is_rounded(series.to_numpy())):
        return _from_list(series.to_list())
    return from_array(series.to_numpy())


def _from_arrow(array: Any) -> Column:
    pa = sys.modules["pyarrow"]
    if isinstance(array.type, pa.BaseExtensionType):
        if array.type.extension_name.startswith("pandas."):
            return _from_pandas(pa.table({"": array}).to_pandas()[""])
        return _from_list(array.to_pylist())
    try:
        if pa.types.is_dictionary(array.type):
            return _as_category(_from_arrow(array.cast(array.type.value_type)))
        values = array.to_numpy(zero_copy_only=False)
    except pa.ArrowException:  # It has no conversion for some types, such as views of text.
        found = _from_list(array.to_pylist())
        return _as_category(found) if pa.types.is_dictionary(array.type) else found
    if pa.types.is_integer(array.type) and _is_rounded(values):
        return _from_list(array.to_pylist())
    return from_array(values)
