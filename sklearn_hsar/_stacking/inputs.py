"""What the stages see of a row: its own columns, and means over its neighbourhood."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._input.columns import Column
from .._input.tables import Table
from .._typing import Array, Sparse
from .._units.layout import Layout, Placement
from .encoding import Encoder


@dataclass
class Inputs:
    """``own`` has X's columns but the id, as numbers or codes. A builder's geometry gives two."""

    table: Table
    own: Array
    is_category: Array
    is_coordinate: Array
    near: Array
    far: Array

    @property
    def matrix(self) -> Array:
        return np.hstack([self.own, self.near, self.far])

    @property
    def is_placed(self) -> Array:
        return ~np.isnan(self.own[:, self.is_coordinate].sum(axis=1))

    def take(self, rows: Array) -> "Inputs":
        parts = {name: getattr(self, name)[rows] for name in ("own", "near", "far")}
        return replace(self, table=self.table.take(rows), **parts)


def _average(weights: Sparse, values: Array, own: Array) -> Array:
    """Weighted means of ``values``, whatever the scale of the weights. Islands keep ``own``."""
    weights = abs(weights)
    total = (weights @ np.ones(weights.shape[1]))[:, None]
    return np.divide(weights @ values, total, out=own.copy(), where=total > 0)


def neighbourhood_means(layout: Layout, features: Array, steps: int) -> list[Array]:
    """The units' numeric covariates, and their means after each step along W."""
    means = [features[:, layout.features.covariates]]
    for _ in range(steps):
        means.append(_average(layout.graph.W, means[-1], means[-1]))
    return means


def own_columns(layout: Layout, table: Table) -> list[int]:
    unused = [
        j
        for j, c in enumerate(table.columns)
        if c.kind == "geometry" and j not in layout.features.columns.places
    ]
    return [
        j for j in range(table.shape[1]) if j != layout.unit_index.id_column and j not in unused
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
    columns, is_new = own_columns(layout, table), placement.units < 0
    own = [encoder.encodings[j].values(table, j).reshape(len(table), -1) for j in columns]
    widths = [values.shape[1] for values in own]
    around = []
    for step in (1, len(means) - 1):
        rows = means[step][np.maximum(placement.units, 0)]
        if is_new.any():
            weights = placement.new_weights[-1 - placement.units[is_new]]
            alone = placement.features[is_new][:, layout.features.covariates]
            rows[is_new] = _average(weights, fitted_means[step - 1], alone)
        around.append(rows)
    return Inputs(
        table,
        np.hstack([np.empty((len(table), 0)), *own]),
        np.repeat([encoder.encodings[j].levels is not None for j in columns], widths).astype(bool),
        np.repeat(np.isin(columns, layout.features.columns.places), widths),
        *around,
    )


def as_given(inputs: Inputs, encoder: Encoder, layout: Layout, named: bool) -> Any:
    """For a user's own trend: a frame with X's names and types, or an array where X is one."""
    table, columns = inputs.table, own_columns(layout, inputs.table)
    own = inputs.own.copy()
    # Few regressors take gaps, and a missing place is not the trend's concern.
    if np.isnan(places := own[:, inputs.is_coordinate]).any():
        middle = np.nanmedian(
            layout.features.values[:, np.sort(layout.features.coordinates)], axis=0
        )
        own[:, inputs.is_coordinate] = np.where(np.isnan(places), middle, places)
    if not named and not inputs.is_category.any():
        return np.hstack([own, inputs.near, inputs.far])
    names = layout.unit_index.table.names if named else None
    frame: Any = {}
    values = iter(own.T)
    for j in columns:
        name, column = str(names[j]) if names else f"x{j}", table.columns[j]
        if column.kind == "geometry":
            frame |= {f"{name} x": next(values), f"{name} y": next(values)}
        else:
            numbers = next(values)
            frame[name] = (
                numbers
                if j in layout.features.columns.places
                else _typed(column, encoder, layout, j)
            )
    covariates = layout.features.design_names[: layout.features.covariates.size]
    for reach, means in (("near", inputs.near), ("far", inputs.far)):
        frame |= {f"{name} ({reach})": mean for name, mean in zip(covariates, means.T, strict=True)}
    import pandas as pd

    frame = pd.DataFrame(frame)
    return frame if named else frame.to_numpy()


def _typed(column: Column, encoder: Encoder, layout: Layout, j: int) -> Any:
    import pandas as pd

    dtype, values = encoder.encodings[j].dtype, pd.Series(column.values)
    if column.kind == "date":
        if getattr(dtype, "kind", "M") == "m":
            return pd.to_timedelta(values, unit="D")
        dates = pd.to_datetime(np.round(values * 86_400_000), unit="ms")
        zone = getattr(dtype, "tz", None)
        return dates if zone is None else dates.dt.tz_localize("UTC").dt.tz_convert(zone)
    if layout.unit_index.table.columns[j].kind == "category":
        known = pd.Series(layout.unit_index.table.columns[j].values).dropna().unique()
        dtype = pd.CategoricalDtype(np.sort(known)) if dtype is None else dtype
        return values.where(values.isin(dtype.categories)).astype(dtype)
    # A what-if can give a column of whole numbers fractions or gaps.
    is_lossless = (
        values.dtype.kind != "f"
        or getattr(dtype, "kind", "f") == "f"
        or (values.dropna() % 1 == 0).all()
    )
    has_room = not (isinstance(dtype, np.dtype) and dtype.kind in "biu" and values.isna().any())
    return values.astype(dtype) if dtype is not None and is_lossless and has_room else values
