"""A field says how one column is read. It is settled at fit, and later tables are held to it."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._naming import few
from .._typing import Array
from .columns import Column
from .distinct import Distinct

Span = tuple[float, float]
_CONVERTERS = {"number": "numeric", "date": "datetime"}


class Where(NamedTuple):
    """A column, for messages."""

    name: Any
    table: str = "X"
    is_declared: bool = False  # Whether column_types gives its type.

    def __str__(self) -> str:
        return f"Column {self.name!r} of {self.table}"

    def option(self, kind: str) -> str:
        return f"column_types={{{self.name!r}: {kind!r}}}"


@dataclass
class Field(ABC):
    """All that reading depends on is in its attributes."""

    kind: ClassVar[str]
    note: str  # For the summary.

    @abstractmethod
    def read(self, column: Column, where: Where) -> Column:
        """The column in the form that it had at fit."""


class Settled(NamedTuple):
    field: Field
    column: Column


@dataclass
class IgnoredField(Field):
    kind = "ignore"

    def read(self, column: Column, where: Where) -> Column:
        return Column("ignored", np.zeros(len(column.values), dtype=np.int8))


@dataclass
class IdField(Field):
    """The matcher compares the spellings of ids, since it knows the units' own."""

    kind = "id"

    def read(self, column: Column, where: Where) -> Column:
        return column


@dataclass
class RawField(IdField):
    """For a column that is only compared with others, and never fitted."""

    kind = "raw"


def span_of(values: Array) -> Span | None:
    finite = values[np.isfinite(values)]
    return (float(finite.min()), float(finite.max())) if finite.size else None


def distance_to(span: Span, values: Array) -> Array:
    return np.maximum(np.maximum(span[0] - values, values - span[1]), 0)


def gap_words(
    cells: Distinct, is_read: Array, kind: str, where: Where, fitted: Collection[str] | None = None
) -> list[str]:
    """Further words that stand for a gap: the ``fitted`` ones, or at fit any in a declared column.

    Any other cell that could not be read is refused.
    """
    if is_read.all() or not (unread := cells.pick(~is_read & ~cells.is_gap)):
        return []
    words = [text for text in unread if not any(map(str.isdigit, text))]
    takes_words = fitted is None and where.is_declared and is_read.any()
    if not (strays := sorted(set(unread) - set(words if takes_words else fitted or ()))):
        return unread
    if cells.has_nested:
        raise TypeError(f"{where}: each argument must be a string or a number, not {few(strays)}.")
    fix = f"Correct or empty those cells, or convert it with pd.to_{_CONVERTERS[kind]}"
    if fitted is None and not where.is_declared:
        fix += f". Or pass {where.option('category')} for a level each"
        fix += f", or {where.option(kind)} to take words for gaps" * (words == unread)
    raise ValueError(f"{where} should hold {kind}s, but holds {few(strays, 3)}. {fix}.")
