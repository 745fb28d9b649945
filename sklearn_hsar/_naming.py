"""Naming a few values or rows in a message."""

from collections.abc import Container, Sequence
from typing import Any

import numpy as np

from ._typing import Array


def few(values: Sequence[Any] | Array, most: int = 5) -> str:
    plain = [value.item() if isinstance(value, np.generic) else value for value in values[:most]]
    shown = [text if len(text) <= 40 else f"{text[:37]}..." for text in map(repr, plain)]
    return ", ".join(shown) + (f" and {len(values) - most:,} more" if len(values) > most else "")


def row_name(index: Array | None, row: int) -> str:
    if index is None or str(index[row]) == str(row):
        return str(row)
    return f"{row} (label {few(index[row : row + 1])})"


def row_names(index: Array | None, rows: Array) -> str:
    rest = f" and {rows.size - 5:,} more" if rows.size > 5 else ""
    return ", ".join(row_name(index, row) for row in rows[:5].tolist()) + rest


def unused_name(name: str, taken: Container[str]) -> str:
    """For a column of X, in a table that has names of its own."""
    while name in taken:
        name += " (column)"
    return name
