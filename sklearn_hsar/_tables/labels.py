"""Labels of rows and units, and looking them up."""

from collections import Counter
from functools import cached_property
from typing import Any

import numpy as np

from .._naming import few
from .._typing import Array
from .spelling import Spellings


def is_default(index: Array | None) -> bool:
    """Whether these are the labels 0, 1, 2 and so on that pandas makes up."""
    return (
        index is not None
        and index.dtype.kind in "iu"
        and np.array_equal(index, np.arange(index.size))
    )


def are_positions(labels: Array | None) -> bool:
    """Whether the labels are 0..n-1, in any order."""
    return labels is not None and labels.dtype.kind in "iu" and is_default(np.sort(labels))


def are_unique(labels: Array) -> bool:
    if labels.dtype == object:
        return len(set(labels.tolist())) == labels.size
    ordered = np.sort(labels)
    return bool((ordered[1:] != ordered[:-1]).all())


def repeated(labels: Array) -> list[Any]:
    return [label for label, count in Counter(labels.tolist()).items() if count > 1]


def check_unique(labels: Array, name: str) -> None:
    if not are_unique(labels):
        raise ValueError(
            f"{name} has repeated labels: {few(repeated(labels))}. If those rows are one unit, "
            "as repeat sales are, put the labels in a column and name it as unit_id. Otherwise "
            "give each row a label of its own."
        )


class LabelIndex:
    """Finds positions among distinct labels."""

    def __init__(self, labels: Array) -> None:
        self.labels = labels

    @cached_property
    def _order(self) -> Array:
        return np.argsort(self.labels, kind="stable")

    @cached_property
    def _sorted(self) -> Array:
        return self.labels[self._order]

    @cached_property
    def _positions(self) -> dict[Any, int]:
        return dict(zip(self.labels.tolist(), range(self.labels.size), strict=True))

    @cached_property
    def _spellings(self) -> Spellings:
        return Spellings(self.labels.tolist())

    def find(self, wanted: Array) -> Array:
        """The position of each wanted label, or -1."""
        kinds = {self.labels.dtype.kind, wanted.dtype.kind}
        if len(kinds) == 1 and np.array_equal(self.labels, wanted):
            return np.arange(wanted.size)
        if kinds in ({"i"}, {"u"}, {"f"}, {"M"}):
            at = np.minimum(np.searchsorted(self._sorted, wanted), self.labels.size - 1)
            return np.where(self._sorted[at] == wanted, self._order[at], -1)
        find = self._positions.get
        return np.array([find(label, -1) for label in wanted.tolist()], dtype=int)

    def find_respelled(self, wanted: Array) -> Array:
        """As ``find``, also where type, padding or leading zeros differ. Or else AMBIGUOUS."""
        found = self.find(wanted)
        if object in (self.labels.dtype, wanted.dtype):
            found[found < 0] = list(map(self._spellings.find, wanted[found < 0].tolist()))
        return found

    def lookalikes(self, unknown: Array) -> list[tuple[Any, Any]]:
        """Those that differ from a label only in case, punctuation or zeros, each with that one."""
        if object not in (self.labels.dtype, unknown.dtype):
            return []
        found = ((label, self._spellings.resembling(label)) for label in unknown.tolist())
        return [(label, self.labels[k : k + 1].tolist()[0]) for label, k in found if k >= 0]

    def match(self, wanted: Array, name: str) -> Array:
        """The position of each label in the index of the frame ``name``."""
        check_unique(wanted, name)
        units = self.find(wanted)
        if not (unknown := wanted[units < 0]).size:
            return units
        if (twins := self.find_respelled(unknown)).max() >= 0:
            given, own = unknown[twins >= 0].tolist()[0], self.labels[twins[twins >= 0]].tolist()[0]
            raise ValueError(
                f"{name} has unknown labels: {few(unknown)}. Their type or spelling differs from "
                f"the units' labels ({given!r} against {own!r}): convert "
                f"them, for example with {name}.index = {name}.index.astype({type(own).__name__})."
            )
        raise ValueError(
            f"{name} has unknown labels: {few(unknown)}. The units are labelled "
            f"{few(self.labels, 3)}. Index {name} by those labels ({name}.set_index(...)), or name "
            "their column as unit_id. For new locations, give W as a builder such as KNNWeights."
        )
