"""Gives a model in format 2 its schema. Frozen, like the rest of that reader.

Format 2 kept its table as it was given, and worked out each column's type at every call.
"""

from contextlib import suppress
from typing import Any

import numpy as np

State = dict[str, Any]


def settle(table: State, names: list[Any] | None, kinds: list[str], places: Any) -> State:
    """The schema that reads each column as this kind. The table's columns are converted in place.

    "ticks" is a number, or a date in its own time unit. "amount" is a number or a date.
    """
    fields: State = {"count": len(kinds)}
    for j, kind in enumerate(kinds):
        column, is_place = table["columns"][str(j)], j in places
        if column["kind"] == "geometry":
            field = {"kind": "geometry", "crs": column["crs"], "scale": 1.0, "is_place": is_place}
            field |= {"centroids": None, "points": None}
        elif kind == "category":
            field = _category(column)
        elif kind in ("amount", "plain", "ticks"):
            field = _amount(column, kind, is_place)
        else:
            field = {"kind": kind}
        fields[str(j)] = {**field, "note": ""}
        table["columns"][str(j)] = {"kind": column["kind"], "values": column["values"]}
    return {"fields": fields, "names": names, "declared": []}


def _category(column: State) -> State:
    texts = [_as_text(cell) for cell in column["values"].tolist()]
    column |= {"kind": "category", "values": np.fromiter(texts, object, len(texts))}
    levels = [text for text in dict.fromkeys(texts) if text is not None]
    return {"kind": "category", "levels": levels, "has_gaps": None in texts}


def _as_text(cell: Any) -> str | None:
    if cell is None or cell != cell:
        return None
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def _amount(column: State, kind: str, is_place: bool) -> State:
    if column["values"].dtype == object and not _convert(column):
        return {"kind": "raw"}
    finite, is_date = column["values"][np.isfinite(column["values"])], column["kind"] == "date"
    span = (float(finite.min()), float(finite.max())) if finite.size else None
    column["kind"] = "date" if is_date else "number"
    if kind != "amount":
        options = {
            "holds_dates": is_date,
            "is_coordinate": is_place,
            "counts_ticks": kind == "ticks",
        }
        return {"kind": "plain", "span": span, **options}
    if is_date:
        return {"kind": "date", "span": span, "order": "", "gaps": []}
    return {"kind": "number", "span": span, "decimal": ".", "unit": "", "gaps": []}


def _convert(column: State) -> bool:
    """Text held decimal numbers, or dates as in 2020-12-31."""
    with suppress(TypeError, ValueError):
        column["values"] = np.array(column["values"], dtype=float)
        return True
    with suppress(AttributeError, ValueError):
        cells = column["values"]
        text = [cell.strip().replace("/", "-").rstrip("Z") if cell else None for cell in cells]
        since = np.array(text, dtype="M8[s]") - np.datetime64(0, "D")
        column |= {"kind": "date", "values": since / np.timedelta64(1, "D")}
        return True
    return False


def trend_type(dtype: Any, column: State) -> State | None:
    """What a user's own trend got, from its type in pandas, if X had one, and the given column."""
    values = column["values"]
    if dtype is not None and dtype.name == "category":
        categories = np.array(dtype.categories)
        # Dates were handed on as dates, and booleans as nothing but gaps.
        if column["kind"] == "date":
            return None
        categories = categories[:0] if categories.dtype == bool else categories
        return {"name": "category", "categories": categories, "is_ordered": bool(dtype.ordered)}
    if column["kind"] == "category":
        known = [cell for cell in dict.fromkeys(values.tolist()) if _as_text(cell) is not None]
        categories = np.sort(np.array(known, dtype=values.dtype))
        return {"name": "category", "categories": categories, "is_ordered": False}
    if column["kind"] == "date" and not str(dtype).startswith(("datetime64", "timedelta64")):
        return None
    if dtype is None and values.dtype != object:
        return None
    return {"name": str(dtype or "object"), "categories": None, "is_ordered": False}
