"""What the stages see of a row: its own columns, and means over its neighbourhood."""

from dataclasses import dataclass, replace

import numpy as np

from .._linalg.patterns import major_indices
from .._tables.table import Table
from .._typing import Array, Sparse
from .._units.layout import Layout
from .._units.placement import Placement
from .._units.places import is_placed
from .encoding import Encoder


@dataclass
class Inputs:
    """``own`` has the ``own_columns``, as numbers or codes. A builder's geometry gives two.

    For the date of sale it has the period.
    """

    table: Table
    own: Array
    is_category: Array
    is_coordinate: Array
    is_date: Array
    sources: Array  # The column of the table that each comes from.
    near: Array
    far: Array

    @property
    def matrix(self) -> Array:
        return np.hstack([self.own, self.near, self.far])

    @property
    def is_placed(self) -> Array:
        return is_placed(self.own[:, self.is_coordinate])

    @property
    def periods(self) -> Array:
        """Of each row's date of sale, in a stack that has one."""
        return self.own[:, self.is_date].ravel().astype(int)

    def with_exact_dates(self) -> "Inputs":
        """With the date of sale as a number like any other."""
        own = self.own.copy()
        for k in np.flatnonzero(self.is_date):
            own[:, k] = self.table.columns[self.sources[k]].values
        return replace(self, own=own, is_date=np.zeros_like(self.is_date))

    def take(self, rows: Array) -> "Inputs":
        parts = {name: getattr(self, name)[rows] for name in ("own", "near", "far")}
        return replace(self, table=self.table.take(rows), **parts)


def _average(weights: Sparse, values: Array, own: Array) -> Array:
    """Weighted means of ``values``, whatever the scale of the weights. Islands keep ``own``."""
    weights = abs(weights)
    total = np.bincount(major_indices(weights), weights.data, weights.shape[0])[:, None]
    return np.divide(weights @ values, total, out=own.copy(), where=total > 0)


def neighbourhood_means(layout: Layout, features: Array, steps: int) -> list[Array]:
    """The nodes' numeric covariates, and their means after each step along W."""
    means = [features[:, layout.features.covariates]]
    for _ in range(steps):
        means.append(_average(layout.graph.W, means[-1], means[-1]))
    return means


def own_columns(layout: Layout) -> list[int]:
    """All but the id, those to ignore, and any geometry that is not the place."""
    places = layout.features.columns.places
    return [
        j
        for j, field in enumerate(layout.schema.fields)
        if j in places or field.kind not in ("id", "ignore", "geometry")
    ]


def inputs_of(
    encoder: Encoder,
    layout: Layout,
    table: Table,
    placement: Placement,
    means: list[Array],
    fitted_means: list[Array],
) -> Inputs:
    """``means`` are those after any what-if. New locations borrow the fitted ones."""
    columns, features, is_new = own_columns(layout), layout.features, placement.nodes < 0
    parts = [encoder.encodings[j].values(table, j).reshape(len(table), -1) for j in columns]
    widths, own = [part.shape[1] for part in parts], np.hstack([np.empty((len(table), 0)), *parts])
    is_category = np.repeat([encoder.encodings[j].levels is not None for j in columns], widths)
    is_coordinate = np.repeat(np.isin(columns, features.columns.places), widths)
    sources, is_date = np.repeat(columns, widths), np.zeros(own.shape[1], dtype=bool)
    if (dates := encoder.dates) is not None:
        is_date = sources == dates.column
        own[:, is_date] = dates.periods(dates.days(table))[:, None]
    # A row without coordinates is where its unit is.
    is_moved = ~is_placed(own[:, is_coordinate])
    places = placement.features[is_moved][:, np.sort(features.coordinates)]
    is_moved[is_moved] = is_placed(places)
    own[np.ix_(is_moved, is_coordinate)] = places[is_placed(places)]
    around = []
    for step in (1, len(means) - 1):
        rows = means[step][np.maximum(placement.nodes, 0)]
        if is_new.any():
            weights = placement.new_weights[-1 - placement.nodes[is_new]]
            alone = placement.features[is_new][:, features.covariates]
            rows[is_new] = _average(weights, fitted_means[step - 1], alone)
        around.append(rows)
    return Inputs(table, own, is_category.astype(bool), is_coordinate, is_date, sources, *around)
