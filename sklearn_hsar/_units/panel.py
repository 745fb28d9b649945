"""A panel: each unit in each period is a cell, and the cells are laid out as units are."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from .._linalg.backends import TABLE, analyze_sparse
from .._linalg.memory import require_memory
from .._linalg.patterns import lower_triangle, major_indices, permute_lower
from .._linalg.symbolic import factor_size
from .._naming import few, row_name
from .._tables.table import Table
from .._typing import Array, Sparse
from .features import group_means
from .graph import Graph
from .layout import Layout
from .placement import Placement

# Beside the factor, for each link and for each number of the design.
_BYTES_PER_LINK, _BYTES_PER_NUMBER = 1500, 80


def periods_in(table: Table, column: int) -> Array:
    values = table.columns[column].values.astype(float)
    if (is_bad := ~(np.abs(values) < 1e15) | (values != np.round(values))).any():
        raise ValueError(
            f"The period column {table.name(column)!r} has {values[is_bad][0]:g} in row "
            f"{row_name(table.index, int(is_bad.argmax()))}. Give every row a whole number, such "
            "as its year."
        )
    for shift, last in ((10, 4), (100, 12), (10_000, 1231)):
        years, parts = np.divmod(values, shift)
        if (
            values.size
            and ((years >= 1800) & (years <= 2200) & (parts >= 1) & (parts <= last)).all()
        ):
            raise ValueError(
                f"The period column {table.name(column)!r} holds codes such as {values[0]:.0f}, "
                "which jump at each new year. Count the periods, as in 4 * year + quarter or "
                "12 * year + month, less that of the first."
            )
    return values.astype(np.int64)


def check_size(layout: Layout, count: int, backend: str) -> None:
    """The factor of one period grows as the square of their number, until it is a band."""
    W, n = layout.graph.W, layout.graph.size
    job, way_out = f"A panel of {n:,} areas and {count:,} periods", "Join periods or areas"
    beside = count * (W.nnz * _BYTES_PER_LINK + n * len(layout.features.names) * _BYTES_PER_NUMBER)
    require_memory(beside, job, way_out)
    links = abs(W) + sparse.eye_array(n)
    one = lower_triangle(sparse.csr_array(links.T @ links))
    size = factor_size(permute_lower(one, analyze_sparse(one, backend).order))
    entries = min(size * count**2 / 2, float(n) ** 2 * count)
    require_memory(beside + entries * TABLE[backend].bytes_per_entry, job, way_out)


def over_periods(W: Sparse, count: int) -> Sparse:
    return sparse.csr_array(sparse.kron(sparse.eye_array(count), W, "csr"))


def cells_of(
    layout: Layout, periods: Array, asked: tuple[Placement, Array] | None = None
) -> Layout:
    """``asked`` has rows and their periods. They describe the periods that were not fitted."""
    index, features, graph, n = layout.unit_index, layout.features, layout.graph, layout.n_units
    fitted, numbers = _fitted(layout)
    cells = np.searchsorted(periods, fitted) * n + layout.rows
    values, varies = group_means(cells, numbers, periods.size * n)
    offsets = None if varies is None else numbers - values[cells]
    if asked is not None:
        (placement, own), is_new = asked, ~np.isin(asked[1], fitted) & (asked[0].units >= 0)
        new = np.searchsorted(periods, own[is_new]) * n + placement.units[is_new]
        values[new] = group_means(new, placement.features[is_new], len(values))[0][new]
    values = _filled(values.reshape(periods.size, n, -1))[0]
    nodes = graph.nodes
    if nodes is not None:
        nodes = (graph.size * np.arange(periods.size)[:, None] + nodes).ravel()
    W, places = over_periods(graph.W, periods.size), np.tile(graph.places, (periods.size, 1))
    values[:, features.coordinates] = places
    return replace(
        layout,
        unit_index=replace(index, n_units=len(values), table_units=cells, rows=cells),
        features=replace(features, values=values, offsets=offsets, varies=varies),
        graph=Graph(W, graph.builder, places, nodes, graph.averages_islands),
        period=None,
    )


def _fitted(layout: Layout) -> tuple[Array, Array]:
    """The period and the features of each row given to fit."""
    assert layout.period is not None
    features, periods = layout.features, periods_in(layout.unit_index.table, layout.period)
    offsets = 0.0 if features.offsets is None else features.offsets
    return periods, features.values[layout.rows] + offsets


def _filled(values: Array) -> tuple[Array, Array]:
    """Cells without a row get their period's value, or else their unit's last or first.

    Also which features that is a guess for.
    """
    low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    is_of_period = ~(high - low > 1e-9 * np.abs(high)).any(axis=0)
    is_of_unit = ~(np.fmax.reduce(values) - np.fmin.reduce(values) > 0).any(axis=0)
    is_guess = np.isnan(values).any(axis=(0, 1)) & ~is_of_period & ~is_of_unit
    values = np.where(np.isnan(values) & is_of_period, low[:, None], values)
    for some in (values, values[::-1]):
        for before, after in pairwise(some):
            np.copyto(after, before, where=np.isnan(after))
    values = values.reshape(values.shape[0] * values.shape[1], -1)
    return values, is_guess | np.isnan(values).any(axis=0)


def check_spilling_known(layout: Layout, periods: Array, spilling: Array) -> None:
    """The features ``spilling`` act on the neighbours, so each cell needs them."""
    fitted, numbers = _fitted(layout)
    cells = np.searchsorted(periods, fitted) * layout.n_units + layout.rows
    values = group_means(cells, numbers[:, spilling], periods.size * layout.n_units)[0]
    is_guess = _filled(values.reshape(periods.size, layout.n_units, -1))[1]
    if names := [layout.features.names[j] for j in spilling[is_guess]]:
        raise ValueError(
            f"Some units have no row in some periods, and their {few(names)} would act on their "
            "neighbours. Add those rows, with NaN in y, or use HSEMRegressor without durbin."
        )


def in_cells(placement: Placement, layout: Layout, at: Array, count: int) -> Placement:
    """Of rows in the periods with the positions ``at``, among so many."""
    units, nodes = placement.units, placement.nodes
    is_new, size = nodes < 0, layout.graph.size
    pairs, new = np.unique((-1 - nodes[is_new]) * count + at[is_new], return_inverse=True)
    nodes = at * size + nodes
    nodes[is_new], links = -1 - new, placement.new_weights[pairs // count]
    columns = links.indices + (pairs % count * size)[major_indices(links)]
    weights = sparse.csr_array((links.data, columns, links.indptr), (pairs.size, size * count))
    units = np.where(units < 0, units, at * layout.n_units + units)
    return replace(placement, units=units, nodes=nodes, new_weights=weights)
