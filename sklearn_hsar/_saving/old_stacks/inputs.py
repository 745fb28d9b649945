"""What the stages of those stacks saw of a row: rounded numbers, codes and neighbourhood means."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._linalg.patterns import major_indices
from ..._stacking.columns import numbers_in
from ..._stacking.market.dates import SaleDates
from ..._stacking.rows import Rows
from ..._tables.columns import Column
from ..._tables.spelling import as_text
from ..._tables.table import Table
from ..._typing import Array, Sparse
from ..._units.layout import Layout
from ..._units.places import is_placed
from ..codecs import Tree


class Inputs(NamedTuple):
    own: Array
    near: Array
    far: Array
    is_wild: Array  # Whether some number is far outside the sales'.


def listed(saved: Tree) -> list[Tree]:
    return [saved[str(k)] for k in range(saved["count"])]


def _average(weights: Sparse, values: Array, own: Array) -> Array:
    """Islands keep ``own``."""
    weights = abs(weights)
    total = np.bincount(major_indices(weights), weights.data, weights.shape[0])[:, None]
    return np.divide(weights @ values, total, out=own.copy(), where=total > 0)


def _rounded(values: Array, step: float, offset: float) -> Array:
    return np.floor(values / step + offset) * step if step > 1e-290 else values


@dataclass
class Reader:
    layout: Layout
    dates: SaleDates | None
    encodings: list[Tree]
    clipped: bool
    far_steps: int

    @property
    def columns(self) -> list[int]:
        places, fields = self.layout.features.columns.places, enumerate(self.layout.schema.fields)
        return [
            j
            for j, field in fields
            if j in places or field.kind not in ("id", "ignore", "geometry")
        ]

    def _values(self, table: Table, j: int) -> Array:
        if (encoding := self.encodings[j])["levels"] is None:
            return _rounded(numbers_in(table, j), encoding["step"], encoding["step_offset"])
        codes = {level: code for code, level in enumerate(encoding["levels"])}
        cells = table.columns[j].distinct
        found = [codes.get("\0" if cell is None else as_text(cell), np.nan) for cell in cells.cells]
        return np.array(found, dtype=float)[cells.of_rows]

    def _are_wild(self, values: Array, j: int) -> Array:
        low, high = self.encodings[j]["plausible"]
        return (values < low) | (values > high)

    def prepared(self, table: Table, places: Array, id_column: int | None) -> Table:
        columns = list(table.columns)
        for j, (column, own) in enumerate(zip(table.columns, self.encodings, strict=True)):
            if j in places:
                values = _rounded(
                    column.values.astype(float), own["place_step"], own["step_offset"]
                )
                columns[j] = replace(column, values=values)
            elif j == id_column or column.kind in ("geometry", "ignored"):
                continue
            elif own["levels"] is not None:
                columns[j] = replace(column, kind="ignored")
            elif self.dates is not None and j == self.dates.column:
                columns[j] = Column("number", np.zeros(len(table)))
            else:
                values = np.nan_to_num(self._values(table, j), nan=own["middle"])
                is_moved = self.clipped | self._are_wild(values, j)
                columns[j] = Column(
                    "number", np.where(is_moved, np.clip(values, *own["observed"]), values)
                )
        return replace(table, columns=columns)

    def _means(self, features: Array) -> list[Array]:
        means = [features[:, self.layout.features.covariates]]
        for _ in range(self.far_steps):
            means.append(_average(self.layout.graph.W, means[-1], means[-1]))
        return means

    @cached_property
    def _fitted_means(self) -> list[Array]:
        return self._means(self.layout.node_features)

    def inputs(self, rows: Rows) -> Inputs:
        """Rows that were changed together changed each other's means."""
        features, placement, unit_index = (
            self.layout.features,
            rows.placement,
            self.layout.unit_index,
        )
        table = unit_index.restored(rows.table, unit_index.rows_like(rows.table, rows.units))
        parts = {j: self._values(table, j).reshape(len(rows), -1) for j in self.columns}
        is_wild = np.zeros(len(rows), dtype=bool)
        for j in features.covariate_columns.tolist():
            is_wild |= self._are_wild(parts[j][:, 0], j) & (self.encodings[j]["levels"] is None)
        if self.dates is not None:
            parts[self.dates.column] = self.dates.periods(rows.days)[:, None]
        own = np.hstack([np.empty((len(rows), 0)), *parts.values()])
        is_place = np.repeat(
            np.isin(self.columns, features.columns.places), [p.shape[1] for p in parts.values()]
        )
        is_moved = ~is_placed(own[:, is_place]) & rows.is_placed
        own[np.ix_(is_moved, is_place)] = placement.features[is_moved][
            :, np.sort(features.coordinates)
        ]
        changed, is_new = self.layout.features_after(placement), placement.nodes < 0
        means, around = self._fitted_means if changed is None else self._means(changed), []
        for step in (1, self.far_steps):
            around.append(means[step][np.maximum(placement.nodes, 0)])
            if is_new.any():
                weights = placement.new_weights[-1 - placement.nodes[is_new]]
                alone = placement.features[is_new][:, features.covariates]
                around[-1][is_new] = _average(weights, self._fitted_means[step - 1], alone)
        return Inputs(own, around[0], around[1], is_wild)
