"""What the fields of a schema share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from sklearn.exceptions import DataConversionWarning

from .._naming import few
from .._typing import Array
from .._warn import warn
from .columns import Column
from .distinct import Distinct


class Where(NamedTuple):
    """A column, for messages."""

    name: Any
    table: str = "X"
    is_quiet: bool = False

    def __str__(self) -> str:
        return f"Column {self.name!r} of {self.table}"

    def option(self, kind: str) -> str:
        return f"column_types={{{self.name!r}: {kind!r}}}"

    def warn(self, what: str) -> None:
        if not self.is_quiet:
            warn(f"{self} {what}", DataConversionWarning)


@dataclass
class Field(ABC):
    """How one column is read. All that reading depends on is in its attributes."""

    kind: ClassVar[str]
    note: str  # For the summary.

    @property
    def column_type(self) -> str:
        return self.kind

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


def span_of(values: Array) -> tuple[float, float] | None:
    finite = values[np.isfinite(values)]
    return (float(finite.min()), float(finite.max())) if finite.size else None


def distance_to(span: tuple[float, float], values: Array) -> Array:
    return np.maximum(np.maximum(span[0] - values, values - span[1]), 0)


def report_unread(cells: Distinct, is_unread: Array, what: str, where: Where, fix: str) -> None:
    """A few cells that cannot be read are gaps. If most cannot, the column is the wrong one."""
    if not is_unread.any():
        return
    count, shown = int(cells.counts[is_unread].sum()), few(cells.pick(is_unread), 3)
    if not (~is_unread & ~cells.is_gap).any() or is_unread.sum() > (~cells.is_gap).sum() / 2:
        raise ValueError(f"{where} should hold {what}, but holds {shown}. {fix}.")
    where.warn(f"is read as {what}, with gaps for {count:,} cells that are none: {shown}. {fix}.")


def report_unread_later(
    cells: Distinct, is_unread: Array, known: list[str], what: str, where: Where
) -> None:
    """``known`` are the cells that were taken for gaps at fit."""
    if is_unread.any():
        seen = set(known)
        is_new = is_unread & [text not in seen for text in cells.texts]
        fix = "Write them as they were at fit, with NaN for a gap"
        report_unread(cells, is_new, what, where, fix)
