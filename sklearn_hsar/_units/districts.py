"""Which columns of levels describe the place, and not the house."""

import numpy as np

from .._tables.hints import names_a_place
from .._typing import Array
from .features import group_means
from .graph import Graph
from .layout import Layout
from .places import is_placed

# Districts explain so much of the variance of the coordinates. Two halves of a square explain 3/8.
_COMPACT = 0.3
# Cohen's kappa between neighbours: enough for a column named like a place, and for any other
# where there are no coordinates.
_ALIKE, _NEARLY_SAME = 0.4, 0.8


def is_district(layout: Layout, column: int) -> bool:
    graph, units = layout.graph, layout.unit_index.table_units
    levels = np.zeros(layout.n_units, dtype=int)
    levels[units] = layout.unit_index.table.columns[column].distinct.of_rows
    if graph.builder is not None and _compactness(graph, levels) > _COMPACT:
        return True
    if names_a_place(layout.schema.name(column)):
        return _agreement(graph, levels) > _ALIKE
    return graph.builder is None and _agreement(graph, levels) > _NEARLY_SAME


def _compactness(graph: Graph, levels: Array) -> float:
    """The adjusted R squared of the coordinates on the levels, without stray places."""
    assert graph.builder is not None
    is_kept = is_placed(graph.places) & ~graph.map.are_far(graph.places)
    points = graph.builder.embed(graph.places[is_kept])
    found, levels = np.unique(levels[is_kept], return_inverse=True)
    if found.size == levels.size or not (total := points.var(axis=0, ddof=1).sum()):
        return 0.0
    within = points - group_means(levels, points, found.size)[0][levels]
    return float(1 - np.sum(within**2) / (levels.size - found.size) / total)


def _agreement(graph: Graph, levels: Array) -> float:
    on_nodes, links = np.zeros(graph.size, dtype=int), graph.W.tocoo()
    on_nodes[graph.nodes_of(np.arange(levels.size))] = levels
    chance = np.sum((np.bincount(on_nodes) / on_nodes.size) ** 2)
    if chance == 1 or not links.nnz:
        return 0.0
    return float((np.mean(on_nodes[links.row] == on_nodes[links.col]) - chance) / (1 - chance))
