"""The saved names of a schema. docs/contributing/format.md says what each means."""

from .._tables.categories import CategoryField
from .._tables.dates import DateField
from .._tables.field import Field, IdField, IgnoredField, RawField
from .._tables.geometry import GeometryField
from .._tables.numbers import NumberField
from .._tables.schema import Schema
from .codecs import Codec, Tree, list_of, record
from .ticks import NumberOrTicksField

_NUMBER = {
    n: n for n in ("note", "span", "least", "decimal", "unit", "gaps", "refuses_placeholders")
}
_FIELDS = {
    "number": record(NumberField, **_NUMBER),
    "number or ticks": record(NumberOrTicksField, **_NUMBER),
    "date": record(DateField, note="note", span="span", order="order", gaps="gaps", zone="zone"),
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
    "id": record(IdField, note="note"),
    "ignore": record(IgnoredField, note="note"),
    "raw": record(RawField, note="note"),
}


def _write_field(field: Field) -> Tree:
    kind = "number or ticks" if isinstance(field, NumberOrTicksField) else field.kind
    return {"kind": kind, **_FIELDS[kind].write(field)}


_FIELD = Codec(_write_field, lambda saved: _FIELDS[saved["kind"]].read(saved))
SCHEMA = record(Schema, fields=("fields", list_of(_FIELD)), names="names", declared="declared")
