"""The sales that weigh most in each row's field."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse, stats
from scipy.sparse.csgraph import dijkstra

from .._inference.model import Model
from .._inference.predictions import Query
from .._typing import Array, Sparse

# Numbers in one block of solves.
_BLOCK = 2_000_000
# Tiles of so many units pay on graphs of so many. Their weights are right to the tolerance.
_TILE, _LEAST_UNITS, _TOLERANCE = 400, 4000, 1e-4
_FIRST_STEPS, _PROBES = 14, 8


class Field(NamedTuple):
    """A field at some rows: a weighted sum of the residuals of the model's observations."""

    model: Model
    query: Query
    residuals: Array


def heaviest(field: Field, nodes: Array, count: int) -> tuple[Array, Array]:
    """For each of these nodes, observations and their kriging weights, largest first."""
    model, (nodes, of_rows) = field.model, np.unique(nodes, return_inverse=True)
    n, count = model.estimate.field.size, min(count, model.n_observed)
    new = field.query.carried(model.estimate.rho)[-1 - nodes[nodes < 0]]
    known = nodes[nodes >= 0]
    own = sparse.csr_array((np.ones(known.size), known, np.arange(known.size + 1)), (known.size, n))
    ranking = _Ranking(field, sparse.csr_array(sparse.vstack([new, own])), count)
    with model.workspace.in_use():
        can_cut = model.problem.solver != "direct" and not model.problem.dependences
        if can_cut and n > _LEAST_UNITS and nodes.size > _TILE:
            ranking.solve_by_tiles()
        ranking.solve_exactly()
    return ranking.chosen[of_rows], ranking.weights[of_rows]


class _Ranking:
    """The heaviest observations in each of some sums of the field."""

    def __init__(self, field: Field, sums: Sparse, count: int) -> None:
        self._model, self._sums, self._count, size = field.model, sums, count, sums.shape[0]
        # Of equal weights, as in one building, the sale that the trend fits best comes first.
        self._ranks = stats.rankdata(np.abs(field.residuals)) / field.residuals.size
        self.chosen, self.weights = np.zeros((size, count), dtype=int), np.zeros((size, count))
        self._is_open = np.diff(sums.indptr) > 0

    def _keep(self, rows: Array, observations: Array, weights: Array) -> None:
        # A sale that no path of the graph leads to is no comparable, even beside a negative weight.
        # Weights that float32 cannot tell apart are equal, and the digits beyond it hold the ranks.
        keys = -weights.astype(np.float32) + np.abs(weights) * 2**-25 * self._ranks[observations]
        keys[weights == 0] = np.inf
        count = min(self._count, observations.size)
        top = np.sort(np.argpartition(keys, count - 1, axis=1)[:, :count], axis=1)
        order = np.argsort(np.take_along_axis(keys, top, axis=1), axis=1, kind="stable")
        top = np.take_along_axis(top, order, axis=1)
        self.chosen[rows, :count] = observations[top]
        self.weights[rows, :count] = np.take_along_axis(weights, top, axis=1)

    def solve_exactly(self) -> None:
        """Each row takes a solve with the whole factor."""
        model, rows = self._model, np.flatnonzero(self._is_open)
        step, observations = max(_BLOCK // self._sums.shape[1], 1), np.arange(model.n_observed)
        for block in np.split(rows, np.arange(step, rows.size, step)) if rows.size else ():
            weights = model.workspace.kriging_weights(model.estimate.params, self._sums[block])
            self._keep(block, observations, weights)

    def solve_by_tiles(self) -> None:
        """Weights fade with distance, so a tile of rows needs only the graph around it."""
        W, rng, steps = self._model.problem.W, np.random.default_rng(0), _FIRST_STEPS
        links, n = sparse.csr_array(abs(W) + abs(W.T)), W.shape[0]
        seeds = rng.choice(n, n // _TILE, replace=False)
        tiles = dijkstra(
            sparse.csr_matrix(links),
            indices=seeds,
            unweighted=True,
            min_only=True,
            return_predecessors=True,
        )[2]
        # The exact field of random responses shows how far each row's local weights are off.
        probes = rng.choice([-1.0, 1.0], (self._model.n_observed, _PROBES))
        exact = self._sums @ self._model.workspace.smooth(self._model.estimate.params, probes)
        asked = np.flatnonzero(self._is_open)
        of_rows = tiles[self._sums.indices[self._sums.indptr[asked]]]
        order = np.argsort(of_rows, kind="stable")
        for tile in np.split(asked[order], 1 + np.flatnonzero(np.diff(of_rows[order]))):
            for rows in np.array_split(tile, 1 + tile.size // (2 * _TILE)):
                steps = self._solve_tile(rows, links, steps, probes, exact)

    def _solve_tile(
        self, rows: Array, links: Sparse, steps: int, probes: Array, exact: Array
    ) -> int:
        """Widen its margin from so many steps until all are right. Return the next tile's steps."""
        workspace, params = self._model.workspace, self._model.estimate.params
        wide, following, size, n = steps, steps, 0, links.shape[0]
        while rows.size:
            units = _within(links, self._sums[rows].indices, wide)
            # Setting up costs about as much as a hundred solves.
            if units.size == size or units.size * (rows.size + 100) > n * rows.size:
                break
            with suppress(np.linalg.LinAlgError):
                observations, weights = workspace.kriging_weights_among(
                    params, self._sums[rows], units
                )
                if observations.size:
                    self._keep(rows, observations, weights)
                    misses = np.square(weights @ probes[observations] - exact[rows]).mean(axis=1)
                    # Most of a miss lies at the margin, far from weights that are large.
                    least = np.abs(self.weights[rows]).min(axis=1)
                    self._is_open[rows] = misses > _TOLERANCE**2 * np.maximum(0.25, 100 * least)
            if wide == steps:
                # Aim at a second attempt in about one tile of four.
                following = steps + 3 if self._is_open[rows].any() else max(steps - 1, 2)
            rows, wide, size = rows[self._is_open[rows]], wide + 1 + wide // 3, units.size
        return following


def _within(links: Sparse, units: Array, steps: int) -> Array:
    """The units at most so many steps from these."""
    is_reached = np.zeros(links.shape[0], dtype=bool)
    for _ in range(steps + 1):
        units = np.unique(units[~is_reached[units]])
        is_reached[units] = True
        units = links[units].indices
    return np.flatnonzero(is_reached)
