"""The second graph of a model with a lag and an error, on the nodes of the first."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._linalg.patterns import submatrix
from .._tables.labels import LabelIndex
from ..weights._builder import WeightsBuilder
from ..weights._fixed import as_weights, labels_of
from .graph import Graph
from .reading import Tables


def error_graph(W_error: Any, W: Any, graph: Graph, tables: Tables) -> Graph:
    if isinstance(W_error, WeightsBuilder) != (graph.builder is not None):
        raise ValueError(
            "W and W_error must both be builders, or both be fixed. Fix a builder's graph with "
            "builder.build(X), on one row for each unit."
        )
    if graph.builder is not None:
        builder, places = W_error.bind(tables.everyone or tables.table)
        if not np.array_equal(places, tables.places):
            raise ValueError("W and W_error name different coords. Give both the same.")
        builder.shared_spots = graph.builder.shared_spots
        return Graph.built(builder, graph.places)
    matrix, labels, own = as_weights(W_error), labels_of(W), labels_of(W_error)
    if matrix.shape != graph.W.shape:
        raise ValueError(
            f"W has {graph.size:,} units and W_error {matrix.shape[0]:,}. Give both the same."
        )
    if own is not None:
        order = LabelIndex(own).find(np.arange(graph.size) if labels is None else labels)
        if order.min() < 0:
            raise ValueError("W and W_error label their units differently. Give both the same.")
        matrix = submatrix(matrix, order)
    return replace(graph, W=matrix)
