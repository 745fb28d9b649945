"""One column of a table, in the same form from every library."""

import datetime
import sys
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from zoneinfo import ZoneInfo

import narwhals as nw
import numpy as np
import pandas as pd

from .._typing import Array
from .distinct import Distinct

_DAY = np.timedelta64(1, "D")
# Beyond this, a float cannot hold every integer.
_LARGEST_EXACT = 2**53


@dataclass
class Column:
    """``values`` by ``kind``.

    - "number": integers or floats, with NaN for a gap.
    - "text": any objects, with None for a gap.
    - "category": as either of these.
    - "date": days since 1970 on the user's own clock, or the days of a duration.
    - "geometry": x and y of a point in each shape.
    - "ignored": zeros.
    """

    kind: str
    values: Array
    source: Any = None  # The user's cells, for ``given``.
    source_rows: Array | None = None  # Those that were taken from it, if not all.
    is_duration: bool = False
    zone: str = ""  # Of dates, if its name is one that pandas can look up.
    in_utc: Array | None = None  # Dates with a zone, on that clock.
    crs: Any = None
    is_active: bool = False  # Whether it is a GeoDataFrame's active geometry.

    @property
    def is_gap(self) -> Array:
        return pd.isna(self.values if self.values.ndim == 1 else self.values[:, 0])

    @cached_property
    def distinct(self) -> Distinct:
        return Distinct.of(self.values)

    @property
    def geographic(self) -> bool | None:
        return None if self.crs is None else self.crs.is_geographic

    def read_as(self, kind: str, values: Array) -> "Column":
        return Column(kind, values, self.source, self.source_rows)

    def given(self) -> pd.Series:
        """The cells as the user gave them, indexed from 0."""
        series, rows = as_series(self.source), self.source_rows
        return (series if rows is None else series.iloc[rows]).reset_index(drop=True)

    def take(self, rows: Array) -> "Column":
        taken = rows if self.source_rows is None else self.source_rows[rows]
        return replace(self, values=self.values[rows], source_rows=taken)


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
        array = np.where(pd.isna(array), np.nan, array.astype(object))
    return np.array(array, dtype=np.float64, order="C")


def as_series(cells: Any) -> pd.Series:
    """An array or a Series of narwhals, in the nearest type that pandas has."""
    if isinstance(cells, pd.Series):
        return cells
    if isinstance(cells, np.ndarray):
        return pd.Series(cells).infer_objects()
    dtype = cells.dtype
    if dtype == nw.Unknown and cells.implementation.is_pyarrow():
        return cells.to_native().to_pandas()  # Such as the periods that pandas stored.
    if dtype == nw.Datetime and dtype.time_zone:
        return pd.Series(cells.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if _fits_numpy(cells):
        return pd.Series(cells.to_numpy())
    objects = [str(cell) if isinstance(cell, list | dict) else cell for cell in cells.to_list()]
    if dtype in (nw.Categorical, nw.Enum):
        return pd.Series(pd.Categorical(objects, getattr(dtype, "categories", None)))
    series = pd.Series(objects, dtype=object)
    return series.astype(float) if read_column(series).values.dtype.kind == "f" else series


def _fits_numpy(cells: nw.Series) -> bool:
    """Whether an array holds these cells without loss."""
    dtype = cells.dtype
    if dtype.is_integer() or dtype == nw.Boolean:
        return dtype not in (nw.Int128, nw.UInt128) and not cells.null_count()
    is_plain = dtype.is_float() or dtype in (nw.String, nw.Date, nw.Duration, nw.Datetime)
    return is_plain and not getattr(dtype, "time_zone", None)


def read_column(cells: Any) -> Column:
    """A copy of an array, or of a Series of pandas or narwhals."""
    if isinstance(cells, np.ndarray):
        column = _from_array(cells)
    elif isinstance(cells, pd.Series) or not _fits_numpy(cells):
        column = _from_series(as_series(cells))
    else:
        column = _from_array(cells.to_numpy())
    column.source = cells
    return column


def _from_series(series: pd.Series) -> Column:
    dtype = series.dtype
    if isinstance(dtype, np.dtype):
        return _from_array(series.to_numpy())
    if dtype.name == "geometry":
        return Column("geometry", points_in(np.asarray(series.array)), crs=series.array.crs)
    if isinstance(dtype, pd.DatetimeTZDtype):
        tz, column = dtype.tz, _from_series(series.dt.tz_localize(None))
        is_named = isinstance(tz, datetime.timezone | ZoneInfo) or hasattr(tz, "zone")
        in_utc = _from_series(series.dt.tz_convert(None)).values
        return replace(column, zone=str(tz) if is_named else "", in_utc=in_utc)
    if isinstance(dtype, pd.ArrowDtype):
        chunks = sys.modules["pyarrow"].table({"": series})[""]
        return read_column(nw.from_native(chunks, series_only=True))
    # As floats, which is what a null would make them, large integers would be rounded.
    column = _from_array(series.astype(object).to_numpy())
    if isinstance(dtype, pd.CategoricalDtype) and column.kind in ("number", "text"):
        column.kind = "category"
    return column


def _from_array(values: Array) -> Column:
    kind = values.dtype.kind
    if kind in "biuf":
        widened = {"b1": np.int8, "f2": np.float32}.get(values.dtype.str[1:], values.dtype)
        return Column("number", values.astype(widened))
    if kind in "mM":
        if np.datetime_data(values.dtype)[0] in ("Y", "M", "generic"):
            values = values.astype(f"{kind}8[D]")
        since = values - np.datetime64(0, "D") if kind == "M" else values
        return Column("date", since / _DAY, is_duration=kind == "m")
    return _from_objects(values.astype(object))


def _from_objects(values: Array) -> Column:
    values[is_gap := pd.isna(values)] = None
    cells = values[~is_gap]
    match pd.api.types.infer_dtype(cells):
        case "integer" if max(int(cells.max()), -int(cells.min())) >= _LARGEST_EXACT:
            if not is_gap.any() and -(2**63) <= cells.min() <= cells.max() < 2**63:
                return Column("number", values.astype(np.int64))
        case "integer" | "boolean" if not is_gap.any():
            return Column("number", values.astype(np.int64))
        case "integer" | "boolean" | "floating" | "mixed-integer-float" | "decimal" | "empty":
            with suppress(OverflowError):
                return Column("number", values.astype(float))
        case "date" | "datetime" | "datetime64":
            local = [c.replace(tzinfo=None) if hasattr(c, "tzinfo") else c for c in values]
            column = _from_array(np.array(local, dtype="M8[us]"))
            ahead = [c.utcoffset() if hasattr(c, "tzinfo") else None for c in values]
            return replace(column, in_utc=column.values - np.array(ahead, "m8[us]") / _DAY)
        case "period":
            return _from_array(pd.PeriodIndex(values).to_timestamp().to_numpy())
        case "timedelta" | "timedelta64":
            return _from_array(values.astype("m8[us]"))
        case "mixed" if all(is_instance(cell, "shapely", "Geometry") for cell in cells):
            return Column("geometry", points_in(values))
    return Column("text", values)


def points_in(shapes: Array) -> Array:
    """x and y of a point in each shape."""
    import shapely

    points = shapes.copy()
    extended = shapely.get_type_id(shapes) > 0
    points[extended] = shapely.point_on_surface(shapes[extended])
    return shapely.bounds(points)[:, :2].copy()
