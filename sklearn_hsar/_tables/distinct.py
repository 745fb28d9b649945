"""The distinct cells of a column, so that each is read once however often it occurs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._typing import Array
from .spelling import as_text, is_denial, is_gap, tidy


@dataclass
class Distinct:
    cells: list[Any]  # None is a null.
    of_rows: Array  # Each row's position among them.

    @classmethod
    def of(cls, values: Array) -> "Distinct":
        if values.dtype != object:
            found, of_rows = np.unique(values, return_inverse=True)
            return cls([cell if cell == cell else None for cell in found.tolist()], of_rows)
        cells = values.tolist()
        try:
            positions = dict.fromkeys(cells, 0)
        except TypeError:  # Lists and dictionaries cannot be keys.
            cells = [cell if cell is None else str(cell) for cell in cells]
            positions = dict.fromkeys(cells, 0)
        positions.update(zip(list(positions), range(len(positions)), strict=True))
        return cls(list(positions), np.fromiter(map(positions.get, cells), int, len(cells)))

    @cached_property
    def counts(self) -> Array:
        return np.bincount(self.of_rows, minlength=len(self.cells))

    @cached_property
    def texts(self) -> list[str]:
        """Tidy, and blank for a null."""
        return ["" if cell is None else tidy(as_text(cell)) for cell in self.cells]

    @cached_property
    def is_gap(self) -> Array:
        """Nulls, blanks, dashes and words such as "unknown" or "not measured"."""
        gaps = (is_gap(text) or is_denial(text) for text in self.texts)
        return np.fromiter(gaps, bool, len(self.cells))

    def pick(self, marked: Array) -> list[str]:
        return [self.texts[k] for k in np.flatnonzero(marked)]

    def spread(self, values: list[Any]) -> Array:
        """From an object for each distinct cell, one for each row."""
        return np.fromiter(values, object, len(values))[self.of_rows]
