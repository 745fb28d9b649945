"""The saved names of a schema. docs/saved_models.md says what each means."""

from .._tables.categories import CategoryField
from .._tables.dates import DateField
from .._tables.field import Field, IdField, IgnoredField, RawField
from .._tables.geometry import GeometryField
from .._tables.numbers import NumberField
from .._tables.plain import PlainField
from .._tables.schema import Schema
from .codecs import Codec, Tree, list_of, record

_FIELDS = {
    "number": record(
        NumberField, note="note", span="span", decimal="decimal", unit="unit", gaps="gaps"
    ),
    "date": record(DateField, note="note", span="span", order="order", gaps="gaps"),
    "category": record(CategoryField, note="note", levels="levels", has_gaps="has_gaps"),
    "geometry": record(
        GeometryField,
        note="note",
        crs="crs",
        scale="scale",
        is_place="is_place",
        centroids="centroids",
        points="points",
    ),
    "plain": record(
        PlainField,
        note="note",
        span="span",
        holds_dates="holds_dates",
        is_coordinate="is_coordinate",
        counts_ticks="counts_ticks",
    ),
    "id": record(IdField, note="note"),
    "ignore": record(IgnoredField, note="note"),
    "raw": record(RawField, note="note"),
}


def _write_field(field: Field) -> Tree:
    return {"kind": field.kind, **_FIELDS[field.kind].write(field)}


_FIELD = Codec(_write_field, lambda saved: _FIELDS[saved["kind"]].read(saved))
SCHEMA = record(Schema, fields=("fields", list_of(_FIELD)), names="names", declared="declared")
