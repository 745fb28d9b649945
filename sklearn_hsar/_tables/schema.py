"""A table's fields: settling them at fit, and reading later tables against them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

from .._typing import Array
from . import guessing
from .columns import Column
from .field import Field, IdField, IgnoredField, RawField, Settled, Where
from .geometry import settle_geometry
from .names import check_names
from .plain import settle_plain
from .table import Table, find_columns, read_table

# Who reads: the stack, a plain model, or a wrapper that only compares rows and passes them on.
Reader = Literal["stack", "plain", "wrapper"]
_TYPES = ("number", "category", "date", "ignore")


@dataclass
class Schema:
    fields: list[Field]
    names: list[Any] | None
    declared: list[int]  # The columns whose types the user gave.

    def name(self, j: int) -> Any:
        return j if self.names is None else self.names[j]

    @property
    def column_types(self) -> dict[Any, str]:
        return {self.name(j): field.column_type for j, field in enumerate(self.fields)}

    @property
    def described(self) -> dict[Any, tuple[str, str]]:
        """Each column's type, and a note on it."""
        described = {}
        for j, field in enumerate(self.fields):
            notes = filter(None, [field.note, "declared" * (j in self.declared)])
            described[self.name(j)] = field.column_type, ", ".join(notes)
        return described

    def read(self, X: Any, estimator: str) -> Table:
        """A later table. ``estimator`` is a name for messages."""
        table = read_table(X, keep=self.names or ())
        check_names(self.names, table.names, (len(self.fields), table.shape[1]), estimator)
        return self.convert(table)

    def convert(self, table: Table) -> Table:
        pairs = enumerate(zip(self.fields, table.columns, strict=True))
        columns = [field.read(column, Where(self.name(j))) for j, (field, column) in pairs]
        return replace(table, columns=columns)


@dataclass
class Roles:
    """What the estimator's arguments say of the columns."""

    id_column: int | None
    places: Sequence[int] | Array
    types: dict[int, str]
    sale_date: int | None = None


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
    settled = [
        _settle_column(column, j, roles, reader, Where(table.name(j), name))
        for j, column in enumerate(table.columns)
    ]
    schema = Schema([found.field for found in settled], table.names, sorted(roles.types))
    return schema, replace(table, columns=[found.column for found in settled])


def _settle_column(column: Column, j: int, roles: Roles, reader: Reader, where: Where) -> Settled:
    is_id, is_place, declared = j == roles.id_column, j in roles.places, roles.types.get(j)
    if j in roles.types:
        _check_declared(declared, _allowed_types(column, is_id, is_place), reader, where, is_id)
    if is_id:
        return Settled(IdField("unit_id"), column)
    if declared == "ignore":
        return Settled(ignored := IgnoredField(""), ignored.read(column, where))
    if column.kind == "geometry":
        return settle_geometry(column, is_place)
    if reader == "wrapper":
        return _for_a_wrapper(column, where)
    if reader == "plain" and declared is None:
        return settle_plain(column, where, is_place)
    if is_place or declared:
        return guessing.as_declared(column, declared or "number", where)
    if j == roles.sale_date:
        return guessing.as_declared(column, "date", where)
    return guessing.guess(column, where)


def _for_a_wrapper(column: Column, where: Where) -> Settled:
    """Text levels are matched. The steps inside read the rest, and say what is amiss."""
    if column.values.dtype == object:
        with suppress(ValueError):
            settled = guessing.guess(column, where._replace(is_quiet=True))
            if settled.field.kind == "category":
                return settled
    return Settled(RawField(""), column)


def _allowed_types(column: Column, is_id: bool, is_place: bool) -> tuple[str, ...]:
    if is_id:
        return ("id", *_TYPES)  # It is no covariate, whatever its type.
    if column.kind == "geometry":
        return ("geometry",) if is_place else ("geometry", "ignore")
    return ("number",) if is_place else _TYPES


def _check_declared(
    declared: Any, allowed: tuple[str, ...], reader: Reader, where: Where, is_id: bool
) -> None:
    if not isinstance(declared, str) or declared not in allowed:
        raise ValueError(
            f"column_types gives column {where.name!r} the type {declared!r}. For that column, use "
            f"{' or '.join(map(repr, allowed))}."
        )
    if declared == "category" and reader == "plain" and not is_id:
        raise ValueError(
            f"column_types makes column {where.name!r} a category, but this model fits one slope "
            'to a column. Encode it with OneHotEncoder(drop="first"), or use StackedTrendRegressor.'
        )
