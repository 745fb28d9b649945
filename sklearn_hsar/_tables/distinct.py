"""The distinct cells of a column, so that each is read once however often it occurs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from .spelling import as_text, is_denial, is_gap, tidy


@dataclass
class Distinct:
    cells: list[Any]  # None is a null.
    of_rows: Array  # Each row's position among them.
    has_nested: bool = False  # Whether some were lists or dictionaries, which are now text.

    @classmethod
    def of(cls, values: Array) -> "Distinct":
        """Numbers are in order, and other cells in order of appearance."""
        try:
            of_rows, found = pd.factorize(values, values.dtype != object)
        except TypeError:
            texts = np.array([cell if cell is None else str(cell) for cell in values], dtype=object)
            return replace(cls.of(texts), has_nested=True)
        cells = found.tolist() + [None] * bool((of_rows < 0).any())
        return cls(cells, of_rows % len(cells))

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
