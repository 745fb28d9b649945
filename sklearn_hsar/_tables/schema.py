"""A table's fields: settling them at fit, and reading later tables against them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from sklearn.exceptions import DataConversionWarning
from sklearn.utils.validation import validate_data

from .._typing import Array
from .._warn import warn
from .categories import settle_categories
from .columns import Column
from .dates import settle_dates
from .field import Field, IdField, IgnoredField, RawField, Settled, Where
from .geometry import settle_geometry
from .guessing import guess
from .numbers import NumberField, settle_stored_numbers, settle_written_numbers
from .numerals import Numerals
from .placeholders import check_placeholders
from .table import Table, find_columns, read_table

# Who reads: the stack, a plain model, or a wrapper that only compares rows and passes them on.
Reader = Literal["stack", "plain", "wrapper"]
_TYPES = ("number", "category", "date", "ignore")
_MOST_REFUSALS = 5


@dataclass
class Schema:
    fields: list[Field]
    names: list[Any] | None
    declared: list[int]  # The columns whose types the user gave.

    def name(self, j: int) -> Any:
        return j if self.names is None else self.names[j]

    @property
    def column_types(self) -> dict[Any, str]:
        return {self.name(j): field.kind for j, field in enumerate(self.fields)}

    @property
    def described(self) -> dict[Any, tuple[str, str]]:
        """Each column's type, and a note on it."""
        described = {}
        for j, field in enumerate(self.fields):
            notes = filter(None, [field.note, "declared" * (j in self.declared)])
            described[self.name(j)] = field.kind, ", ".join(notes)
        return described

    def read(self, X: Any, estimator: Any) -> Table:
        """A later table, for the estimator that was fitted with this schema."""
        table = read_table(X, keep=self.names or ())
        if table.names != self.names or table.shape[1] != len(self.fields):
            header = pd.DataFrame(columns=table.names or range(table.shape[1]))
            validate_data(estimator, header, reset=False, skip_check_array=True)
            # scikit-learn compares only names that are text.
            if table.names and self.names and set(table.names) == set(self.names):
                raise ValueError("Select the fitted columns of X, in the same order as at fit.")
        return self.convert(table)

    def convert(self, table: Table) -> Table:
        columns = []
        for j, (field, column) in enumerate(zip(self.fields, table.columns, strict=True)):
            where = Where(self.name(j), "X", j in self.declared)
            if column.kind == "geometry" and field.kind in ("number", "category", "date"):
                raise ValueError(f"{where} holds shapes, unlike at fit. Keep the columns.")
            columns.append(field.read(column, where))
        return replace(table, columns=columns)


@dataclass
class Roles:
    """What the estimator's arguments say of the columns."""

    id_column: int | None
    places: Sequence[int] | Array
    types: dict[int, str]
    sale_date: int | None = None
    groups: Sequence[int] = ()


def declared_types(column_types: Any, table: Table) -> dict[int, str]:
    """By position."""
    if column_types is None:
        return {}
    if not isinstance(column_types, Mapping):
        raise ValueError(
            "column_types must map columns to their types, as in {'zip': 'category'}, and not be "
            f"a {type(column_types).__name__}."
        )
    names = table.names or []
    # A frame's columns may be named by numbers, which are then no positions.
    keys = [names.index(key) if key in names else key for key in column_types]
    positions = find_columns(keys, table.names, table.shape[1], "column_types").tolist()
    return dict(zip(positions, column_types.values(), strict=True))


def settle(table: Table, roles: Roles, reader: Reader, name: str = "X") -> tuple[Schema, Table]:
    """The schema of this table, and the table as it reads it."""
    settled, refusals = [], []
    for j, column in enumerate(table.columns):
        where = Where(table.name(j), name, j in roles.types)
        try:
            settled.append(_settle_column(column, j, roles, reader, where))
        except ValueError as refusal:
            refusals.append(str(refusal))
    if refusals:
        raise ValueError("\n".join(refusals[:_MOST_REFUSALS]))
    schema = Schema([found.field for found in settled], table.names, sorted(roles.types))
    return schema, replace(table, columns=[found.column for found in settled])


def _settle_column(column: Column, j: int, roles: Roles, reader: Reader, where: Where) -> Settled:
    is_id, is_place, declared = j == roles.id_column, j in roles.places, roles.types.get(j)
    allowed = _allowed_types(column, is_id, is_place)
    if where.is_declared and not (isinstance(declared, str) and declared in allowed):
        raise ValueError(
            f"column_types gives column {where.name!r} the type {declared!r}. For that column, use "
            f"{' or '.join(map(repr, allowed))}."
        )
    if is_id:
        return Settled(IdField("unit_id"), column)
    if declared == "ignore":
        return Settled(ignored := IgnoredField(""), ignored.read(column, where))
    if column.kind == "geometry":
        return settle_geometry(column, is_place)
    if reader == "wrapper":
        return _for_a_wrapper(column, where)
    if is_place:
        return _as_numbers(column, where, usual_mark=".")
    if declared == "number":
        return _as_numbers(column, where)
    if declared == "category" or j in roles.groups:
        return settle_categories(column, where)
    if declared == "date" or j == roles.sale_date:
        return settle_dates(column, where)
    return _for_a_plain_model(column, where) if reader == "plain" else guess(column, where)


def _allowed_types(column: Column, is_id: bool, is_place: bool) -> tuple[str, ...]:
    if is_id:
        return ("id", *_TYPES)  # It is no covariate, whatever its type.
    if column.kind == "geometry":
        return ("geometry",) if is_place else ("geometry", "ignore")
    return ("number",) if is_place else _TYPES


def _as_numbers(column: Column, where: Where, usual_mark: str = "") -> Settled:
    if column.values.dtype != object:
        return settle_stored_numbers(column, where)
    return settle_written_numbers(column, Numerals(column.distinct), where, usual_mark)


def _for_a_plain_model(column: Column, where: Where) -> Settled:
    """Numbers get a slope, whatever their name. So do an array's digits, and any two numbers."""
    is_number = column.kind == "number"
    if column.kind == "text" and (isinstance(where.name, int) or len(column.distinct.cells) <= 2):
        is_number = all(map(str.isdecimal, column.distinct.texts))
    field, column = _as_numbers(column, where) if is_number else guess(column, where)
    if isinstance(field, NumberField):
        check_placeholders(column.values, where)
        field.refuses_placeholders = True
    if field.kind == "date" and not np.isnan(column.values).any():
        warn(
            f"{where} has dates or durations, which are fitted as one slope per day. If you mean "
            f"that, pass {where.option('date')}. For a level in each year, pass its .dt.year as a "
            "category.",
            DataConversionWarning,
        )
    return Settled(field, column)


def _for_a_wrapper(column: Column, where: Where) -> Settled:
    """Text levels are matched. The steps inside read the rest, and say what is amiss."""
    if column.values.dtype == object:
        with suppress(ValueError):
            if (settled := guess(column, where)).field.kind == "category":
                return settled
    return Settled(RawField(""), column)
