"""Pools of neighbouring units that share one value of the stack's field.

Where few units have sold, the sales cannot tell next-door fields apart, and the cost of a field
grows faster than its number of nodes.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from .._inference.predictions import Query
from .._linalg.patterns import invert_order, major_indices, submatrix
from .._options import check_count
from .._saving.codecs import record
from .._saving.schema import CSR
from .._typing import Array, Sparse
from .._units.graph import Graph
from .._units.placement import Placement
from ..weights._matrices import scale_rows

# By default, a pool holds this many sold nodes on average, and at most so many nodes.
_SOLD_IN_POOL, _MOST_SIZE = 0.75, 8
# Fewer pools than the first are quick to fit anyway. Past the second, they may double in size.
_LEAST_POOLS, _MANY_POOLS = 8000, 100_000
# In a round, only so large a share of the nodes may merge: those whose merger costs least.
_CHEAPEST = 0.7
_MOST_ROUNDS = 60


@dataclass
class Pools:
    of_nodes: Array
    W: Sparse

    @classmethod
    def of(cls, graph: Graph, order: Array, count: int) -> Self:
        """About ``count`` pools, numbered by this order of the nodes.

        Only linked nodes merge, so no pool crosses a gap in the graph.
        """
        W, of_nodes = submatrix(graph.W, order), invert_order(order)
        if count >= graph.size:
            return cls(of_nodes, W)
        points = None if graph.builder is None else _points(graph)[:, order]
        links, sizes = sparse.csr_array(W + W.T), np.ones(graph.size)
        for _ in range(_MOST_ROUNDS):
            if sizes.size <= count or not links.nnz:
                break
            merged = _merged(links, _costs(links, sizes, points), sizes.size - count)
            if (totals := np.bincount(merged, sizes)).size == sizes.size:
                break
            if points is not None:
                points = np.array([np.bincount(merged, sizes * axis) for axis in points]) / totals
            of_nodes, links = merged[of_nodes], _between(links, merged)
            sizes = totals.astype(float)
        # Where some links are far weaker than the rest, the field predicts less well.
        return cls(of_nodes, scale_rows(links.sqrt()))

    def query(self, placement: Placement) -> Query:
        """A new location looks to the pools of its neighbours."""
        nodes, weights = placement.nodes, placement.new_weights
        entries = weights.data, (major_indices(weights), self.of_nodes[weights.indices])
        weights = sparse.csr_array(entries, (weights.shape[0], self.W.shape[0]))
        pools = np.where(nodes < 0, nodes, self.of_nodes[np.maximum(nodes, 0)])
        return Query(pools, None, np.zeros((weights.shape[0], 1)), weights)


def pools_for(stack: Any, graph: Graph, order: Array, sold_nodes: Array) -> Pools:
    """What the estimator's ``pool_size`` asks for."""
    size, obstacle = stack.pool_size, _obstacle(stack, graph)
    if isinstance(size, str) and size == "auto":
        size = min(_SOLD_IN_POOL * graph.size / np.unique(sold_nodes).size, _MOST_SIZE)
        size = min(np.clip(graph.size / _MANY_POOLS, size, 2 * size), graph.size / _LEAST_POOLS)
        size = 1 if obstacle else size
    else:
        check_count(size, 'pool_size, unless it is "auto",')
        if obstacle and size > 1:
            raise ValueError(f"pool_size={size} cannot be used with {obstacle}. Use pool_size=1.")
    return Pools.of(graph, order, max(round(graph.size / size), 2))


def _obstacle(stack: Any, graph: Graph) -> str | None:
    if stack.spatial.rho is not None or stack.spatial.sigma2_eps is not None:
        return "a fixed rho or sigma2_eps, which describe single units"
    if graph.W.data.min(initial=0) < 0:
        return "negative weights, since units that they link are unlike"
    return None


def _points(graph: Graph) -> Array:
    """A row for each axis. A node without a place has no links, so its zeros are never used."""
    assert graph.builder is not None
    return np.ascontiguousarray(graph.builder.embed(np.nan_to_num(graph.on_nodes(graph.places))).T)


def _costs(links: Sparse, sizes: Array, points: Array | None) -> Array:
    """Of merging the two ends of each link: Ward's, or without places by the link's weight."""
    i, j = major_indices(links), links.indices
    if points is None:
        costs = sizes[i] * sizes[j] * (sizes[i] + sizes[j]) / links.data
    else:
        costs = sum((axis[i] - axis[j]) ** 2 for axis in points) / (1 / sizes[i] + 1 / sizes[j])
        costs += 1e-9 * (costs.mean() or 1.0)
    # Ties are broken alike from both ends, and in no order, so that many pairs choose each other.
    draws = np.random.default_rng(0).random(sizes.size)
    return costs * (1 + 1e-6 * ((draws[i] + draws[j]) % 1))


def _least_of_rows(matrix: Sparse, values: Array) -> tuple[Array, Array]:
    """The rows that have entries, and the position of each one's first entry of least value."""
    counts = np.diff(matrix.indptr)
    rows = np.flatnonzero(counts)
    least = np.minimum.reduceat(values, matrix.indptr[rows])
    found = np.flatnonzero(values == np.repeat(least, counts[rows]))
    return rows, found[np.searchsorted(found, matrix.indptr[rows])]


def _merged(links: Sparse, costs: Array, most: int) -> Array:
    """New numbers for the nodes, after at most so many pairs that choose each other have merged."""
    nodes, best = _least_of_rows(links, costs)
    choice, label = np.full(links.shape[0], -1), np.arange(links.shape[0])
    choice[nodes], costs = links.indices[best], costs[best]
    is_pair = (choice[choice[nodes]] == nodes) & (nodes < choice[nodes])
    # A part of the graph keeps two pools. One would be an island, whose field can hardly move.
    degrees = np.diff(links.indptr)
    is_open = degrees[nodes] + degrees[choice[nodes]] > 2
    dearest = np.quantile(costs[is_open], _CHEAPEST) if is_open.any() else 0.0
    is_pair &= is_open & (costs <= dearest)
    first = nodes[is_pair][np.argsort(costs[is_pair], kind="stable")[:most]]
    label[choice[first]] = first
    return (np.cumsum(label == np.arange(label.size)) - 1)[label]


def _between(links: Sparse, merged: Array) -> Sparse:
    """The sums of the links between merged nodes."""
    i, j = merged[major_indices(links)], merged[links.indices]
    kept, count = i != j, merged.max() + 1
    return sparse.csr_array((links.data[kept], (i[kept], j[kept])), shape=(count, count))


POOLS = record(Pools, of_nodes="of_nodes", W=("W", CSR))
