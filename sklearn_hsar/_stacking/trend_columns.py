"""What a user's own trend gets: their columns as they are, and the neighbourhood means."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._saving.codecs import list_of, record
from .._tables.categories import is_respelled
from .._tables.columns import Column, read_column
from .._tables.days import as_dates
from .._tables.distinct import Distinct
from .._tables.field import Where
from .._tables.spelling import Spellings, pattern
from .._tables.table import Table
from .._typing import Array
from .rows import Roll, Rows


@dataclass
class ColumnType:
    """The type in pandas that the trend was fitted on."""

    name: str
    categories: Array | None = None
    is_ordered: bool = False
    patterns: list[str] | None = None  # Of numbers or dates as text, which the trend reads itself.
    # Of a sale's date as text or a number: the valuation day, the fitted cell that is nearest to
    # it, and that for the days after the last sale.
    stand_ins: tuple[Any, ...] | None = None

    @classmethod
    def of(cls, series: pd.Series) -> "ColumnType":
        if (dtype := series.dtype).name == "category":
            return cls("category", np.array(dtype.categories), bool(dtype.ordered))
        kind = pd.api.types.infer_dtype(series) if dtype.name == "object" else ""
        return cls(f"{kind} objects" if kind in ("date", "datetime") else str(dtype))

    @property
    def is_text(self) -> bool:
        return self.name == "object" or self.name.startswith(("str", "large_str"))

    @property
    def holds_dates(self) -> bool:
        return self.name.startswith(("date", "timest", "period", "timedelta", "duration"))

    def is_encoded(self, column: Column) -> bool:
        """Whether the trend got these numbers or dates in a form that we can read and not write."""
        is_text = self.is_text or self.categories is not None
        return (
            not self.holds_dates if column.kind == "date" else is_text and column.kind == "number"
        )

    def is_that_of(self, series: Any) -> bool:
        other = ColumnType.of(series)
        if self.categories is None or other.categories is None:
            return other.name == self.name
        return self.categories.tolist() == other.categories.tolist()


@dataclass
class TrendColumns:
    as_frame: bool
    used: list[int]  # The columns of X that it gets.
    # For each column of X. With None, the trend gets it as it was read, such as dates for text.
    types: list[ColumnType | None]

    @classmethod
    def of(cls, roll: Roll, table: Table) -> "TrendColumns":
        schema, dates, places = roll.layout.schema, roll.dates, roll.layout.features.columns.places
        used = [
            j
            for j, field in enumerate(schema.fields)
            if j in places
            or (field.kind not in ("id", "ignore", "geometry") and j not in roll.columns.sale_only)
        ]
        # scikit-learn takes columns that are named by numbers for unnamed.
        has_text = any(isinstance(name, str) for name in table.names or ())
        as_frame = table.names is not None and (has_text or bool(roll.columns.categories))
        types: list[ColumnType | None] = [None] * table.shape[1]
        for j in used if as_frame else ():
            if (column := table.columns[j]).kind != "geometry" and j not in schema.declared:
                types[j] = found = ColumnType.of(series := column.given())
                if found.is_text and column.kind != "category":
                    found.patterns = sorted(_patterns(series))
                if dates is not None and j == dates.column and not found.holds_dates:
                    days = [dates.default, dates.last_for_own_trend]
                    rows = [np.nanargmin(np.abs(column.values - day)) for day in days]
                    found.stand_ins = (dates.default, *series[rows].tolist())
        return cls(as_frame, used, types)

    def can_rebuild(self, table: Table) -> bool:
        """Whether the fitted rows can be given to the trend again, as it got them."""
        pairs = zip(self.types, table.columns, strict=True)
        return not any(fitted and fitted.is_encoded(column) for fitted, column in pairs)

    def table(self, rows: Rows, means: dict[str, Array]) -> Any:
        """A frame with X's names and types, or an array where X is one."""
        layout, dates, columns = rows.roll.layout, rows.roll.dates, rows.table.columns
        is_numeric = not self.as_frame and all(columns[j].kind != "category" for j in self.used)
        frame, places = dict[str, Any](), iter(_places(rows).T)
        for j in self.used:
            name = str(layout.schema.name(j)) if self.as_frame else f"x{j}"
            zone, column = getattr(layout.schema.fields[j], "zone", ""), columns[j]
            if column.kind == "geometry":
                frame |= {f"{name} x": next(places), f"{name} y": next(places)}
            elif j in layout.features.columns.places:
                frame[name] = next(places)
            else:
                frame[name] = (
                    column.values.astype(float)
                    if is_numeric
                    else self._series(column, j, Where(name), zone)
                )
            if dates is not None and j == dates.column:
                days = dates.for_own_trend(rows.table)
                frame[name] = (
                    np.where(np.isnan(days), frame[name], days)
                    if is_numeric
                    else _redated(frame[name], days, self.types[j], zone)
                )
        whole = pd.DataFrame(frame | means, index=range(len(rows)))
        return whole if self.as_frame else whole.to_numpy()

    def _series(self, column: Column, j: int, where: Where, zone: str) -> Any:
        """The user's own, unless a later table has another type or spelling than the fitted one."""
        fitted = self.types[j]
        if column.source is None or (fitted is None and self.as_frame):
            return _as_read(column, fitted, zone)
        series = column.given()
        if fitted is None:
            return series if column.kind == "category" else _as_read(column, None, zone)
        if fitted.is_encoded(column):
            return _as_written(series, column, fitted, where)
        is_respelt = column.kind == "category" and is_respelled(column)
        return (
            series
            if fitted.is_that_of(series) and not is_respelt
            else _as_read(column, fitted, zone)
        )


def _places(rows: Rows) -> Array:
    """In the order of X. Gaps are filled, since few regressors take them."""
    features, table = rows.roll.layout.features, rows.table
    given = [table.columns[j].values.astype(float) for j in np.sort(features.columns.places)]
    places, at = np.column_stack([np.zeros((len(rows), 0)), *given]), np.sort(features.coordinates)
    if (is_lost := np.isnan(places).any(axis=1)).any():
        own = rows.placement.features[:, at]
        places = np.where((is_lost & rows.is_placed)[:, None], own, places)
        places = np.where(np.isnan(places), np.nanmedian(features.values[:, at], axis=0), places)
    return places


def _as_written(series: Any, column: Column, fitted: ColumnType, where: Where) -> Any:
    """Numbers as text, or dates as text or numbers, which cannot be written back as they were."""
    if column.is_gap.all():
        return pd.Series(np.full(len(series), np.nan), dtype=object if fitted.is_text else float)
    if fitted.patterns is not None:
        is_alike = not _patterns(series).isdisjoint(fitted.patterns)
    else:
        had_text = fitted.is_text or fitted.categories is not None
        is_alike = had_text or read_column(series).kind == "number"
    if not is_alike:
        raise ValueError(
            f"{where} is written in another way than at fit, and your trend would get it as it is. "
            f"Write it as it was, or fit with {where.option(column.kind)} to have it converted."
        )
    return series


def _redated(series: Any, days: Array, fitted: ColumnType | None, zone: str) -> Any:
    """With these days where there are any. For text or numbers, the nearest fitted cell."""
    if (is_kept := np.isnan(days)).all():
        return series
    if fitted is None or fitted.holds_dates:
        dated = _as_read(Column("date", days), fitted, zone)
        return series.where(is_kept, dated) if is_kept.any() else dated
    if fitted.stand_ins is None:
        return series
    default, at_default, at_last = fitted.stand_ins
    return series.where(is_kept, pd.Series(np.where(days == default, at_default, at_last)))


def _patterns(series: Any) -> set[str]:
    cells = Distinct.of(series.dropna().to_numpy(dtype=object))
    return set(map(pattern, cells.pick(~cells.is_gap)))


def _as_read(column: Column, fitted: ColumnType | None, zone: str) -> Any:
    """The values that the schema gave, in the fitted type if that can hold them."""
    name = "" if fitted is None else fitted.name
    if fitted is not None and fitted.categories is not None:
        cells, spellings = Distinct.of(column.values), Spellings(fitted.categories.tolist())
        if column.kind == "category":
            codes = [-1 if cell is None else max(spellings.find(cell), -1) for cell in cells.cells]
            dtype = pd.CategoricalDtype(fitted.categories, fitted.is_ordered)
            return pd.Series(pd.Categorical.from_codes(np.array(codes)[cells.of_rows], dtype=dtype))
    series = pd.Series(column.values)
    if column.kind == "date":
        series = pd.Series(as_dates(column.values, name.startswith(("timedelta", "duration"))))
        if zone and "," in name:
            is_summer = np.ones(len(series), dtype=bool)
            series = series.dt.tz_localize(zone, is_summer, nonexistent="shift_forward")
        if name.endswith("objects"):
            return series.dt.date if name == "date objects" else series.astype(object)
        return _cast(series, name)
    if column.kind == "category":
        return _cast(series, name).where(series.notna())
    # A what-if can give a column of whole numbers fractions or gaps.
    cast = _cast(series, name)
    is_kept = "float" in name.lower() or ((cast == series) | (cast.isna() & series.isna())).all()
    return cast if is_kept and not (fitted and fitted.is_text) else series


def _cast(series: Any, name: str) -> Any:
    with suppress(TypeError, ValueError, NotImplementedError):
        return series.astype(name) if name else series
    return series


_TYPE = record(
    ColumnType,
    name="name",
    categories="categories",
    is_ordered="is_ordered",
    patterns="patterns",
    stand_ins="stand_ins",
)
TREND_COLUMNS = record(
    TrendColumns, as_frame="as_frame", columns="used", types=("types", list_of(_TYPE))
)
