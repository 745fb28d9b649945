"""Row identity for tables that have not been transformed yet, so may hold text and gaps."""

import copy
from typing import Any

import numpy as np
from scipy import sparse

from .._input import labels as identity
from .._input.tables import index_of, is_instance, is_pandas, names_of, to_float
from .._typing import Array


def _cells(table: Any) -> Array:
    if sparse.issparse(table):
        return table.toarray()
    return np.asarray(table) if hasattr(table, "shape") else np.array(table, dtype=object)


def _as_numbers(a: Array, b: Array) -> tuple[Array, Array]:
    """Both tables as floats, with equal floats for equal cells."""
    columns = []
    for j in range(a.shape[1]):
        column = np.concatenate([a[:, j].astype(object), b[:, j].astype(object)])
        try:
            if any(isinstance(cell, str) for cell in column):
                raise ValueError
            columns.append(np.nan_to_num(to_float(column), nan=np.finfo(float).max / 4))
        except (TypeError, ValueError):
            codes: dict[str, int] = {}
            columns.append(np.array([codes.setdefault(str(cell), len(codes)) for cell in column]))
    both = np.column_stack(columns).astype(float)
    return both[: len(a)], both[len(a) :]


class Roster:
    """The table of all units."""

    def __init__(self, table: Any) -> None:
        self.table = table

    @classmethod
    def arranged(cls, X_all: Any, labels: Array | None) -> "Roster":
        """A copy of X_all, in the order of ``labels`` where both have labels."""
        table: Any = X_all if hasattr(X_all, "shape") else np.array(X_all, dtype=object)
        if len(table.shape) != 2:
            raise ValueError("X_all must be a table with a row for each unit. Pass all covariates.")
        if (index := index_of(table)) is not None:
            identity.check_unique(index, "X_all")
            if labels is not None and labels.size == index.size:
                table = table.iloc[np.argsort(identity.match_labels(labels, index, "X_all"))]
        return cls(copy.deepcopy(table))

    def find(self, X: Any, *, training: bool) -> Array:
        """The unit of each row of X. Only at prediction may its covariates have changed."""
        everyone, rows = _cells(self.table), _cells(X)
        own, theirs = names_of(self.table), names_of(X)
        if rows.shape[1:] != everyone.shape[1:] or (own and theirs and own != theirs):
            raise ValueError(
                f"X and X_all disagree in their columns: {theirs or rows.shape[1:]} against "
                f"{own or everyone.shape[1:]}. Give both the same, in the same order."
            )
        everyone, rows = _as_numbers(everyone, rows)
        labels, index, n = index_of(self.table), index_of(X), len(everyone)
        if labels is not None and index is not None:
            units = identity.match_labels(labels, index, "X")
            if not training:
                identity.check_not_reset(index, rows, everyone[units], n)
        elif len(rows) == n:
            units = np.arange(n)
        else:
            units = identity.match_values(everyone, rows, "X_all")
        if training:
            identity.check_distinct(units)
            identity.check_agrees(rows, everyone[units])
        elif len(rows) == n:
            identity.warn_if_shuffled(rows, everyone[units])
        return units

    def like_table(self, X: Any) -> Any:
        """X with the table's column names, which the fitted transformers expect."""
        if is_pandas(self.table) and not is_pandas(X):
            return type(self.table)(_cells(X), columns=self.table.columns).infer_objects()
        return X

    def with_rows(self, units: Array, X: Any) -> Any:
        """The table with the rows of X in the place of those units'."""
        everyone, rows = _as_numbers(_cells(self.table)[units], _cells(X))
        if np.array_equal(everyone, rows):
            return self.table
        n = self.table.shape[0]
        source = np.arange(n)
        source[units] = n + np.arange(units.size)
        if is_pandas(self.table):
            import pandas as pd

            both = pd.concat([self.table, self.like_table(X)], ignore_index=True)
            return both.iloc[source].set_axis(self.table.index)
        if is_instance(self.table, "polars", "DataFrame"):
            import polars as pl

            changed = X if isinstance(X, pl.DataFrame) else pl.DataFrame(X, self.table.columns)
            return pl.concat([self.table, changed], how="vertical_relaxed")[source]
        both = np.concatenate([_cells(self.table), _cells(X)])[source]
        return sparse.csr_array(both) if sparse.issparse(self.table) else both
