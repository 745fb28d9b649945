"""The diagonal of an inverse from a sparse Cholesky factor, by Takahashi's recursion.

The entries of the inverse Z on the pattern of L depend only on one another, so they overwrite L
from the root of the elimination tree down. Large supernodes are done one at a time with dense
BLAS. The many small ones below them are done together, a level of the tree at a time.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dtrtri

from .._typing import Array, Sparse
from .patterns import invert_order, major_indices, ragged_range
from .threads import single_threaded_blas

# Multiplications at which a supernode repays a Python-level visit of its own.
_DENSE_WORK = 1200
# Index pairs handled at once in the vectorised part.
_BATCH = 500_000


def inverse_diagonal(L: Sparse) -> Array:
    """Return ``diag(inv(L @ L.T))``, overwriting the values of the sorted CSC factor L."""
    tree = _Supernodes(L)
    with single_threaded_blas:
        _invert_large(L, tree)
    small = np.flatnonzero(~tree.large[tree.owner])
    if small.size:
        _invert_small(L, tree, small)
    return L.data[L.indptr[:-1]]


def quadratic_forms(Z: Sparse, row: Array, weights: Sparse, unknown: float) -> Array:
    """a' Z a for each row a of ``weights``, from a selected inverse with entry i in ``row[i]``.

    An entry that is off the pattern, or 0, counts as ``unknown``.
    """
    counts, owner = np.diff(weights.indptr), major_indices(weights)
    left = np.repeat(np.arange(weights.nnz), counts[owner])
    right = ragged_range(weights.indptr[owner], counts[owner])
    i, j = row[weights.indices[left]], row[weights.indices[right]]
    entries = np.ravel(Z[np.maximum(i, j), np.minimum(i, j)]) if i.size else np.zeros(0)
    terms = np.where(entries == 0, unknown, entries) * weights.data[left] * weights.data[right]
    return np.bincount(owner[left], terms, counts.size).astype(float)


def inverse_on(pattern: Sparse, L: Sparse, order: Array) -> Array:
    """The inverse on the matrix's own pattern, from ``Cholesky.lower``. It overwrites L."""
    inverse_diagonal(L)
    position = invert_order(order)
    i, j = position[pattern.indices], position[major_indices(pattern)]
    return np.ravel(L[np.maximum(i, j), np.minimum(i, j)])


class _Supernodes:
    """Runs of columns that share their rows below the diagonal, and the tree that links them."""

    def __init__(self, L: Sparse) -> None:
        n = L.shape[0]
        self.count = np.diff(L.indptr).astype(np.int64)
        self.column_parent = np.full(n, -1)
        has_parent = self.count > 1
        self.column_parent[has_parent] = L.indices[L.indptr[:-1][has_parent] + 1]
        continues = (self.column_parent[:-1] == np.arange(1, n)) & (
            self.count[:-1] == self.count[1:] + 1
        )
        starts = np.concatenate([[True], ~continues])
        self.first = np.flatnonzero(starts)
        self.end = np.append(self.first[1:], n)
        self.owner = np.cumsum(starts) - 1
        above = self.column_parent[self.end - 1]
        self.parent = np.where(above < 0, -1, self.owner[above])
        self.large = self._with_ancestors(np.add.reduceat(self.count**2, self.first) > _DENSE_WORK)

    def _with_ancestors(self, chosen: Array) -> Array:
        parent, marked = self.parent.tolist(), chosen.tolist()
        for node in np.flatnonzero(chosen).tolist():
            while (node := parent[node]) >= 0 and not marked[node]:
                marked[node] = True
        return np.array(marked)


def _trapezoid(width: int, height: int) -> Array:
    return np.arange(height) >= np.arange(width)[:, None]


_small_trapezoid = lru_cache(maxsize=4096)(_trapezoid)


def _invert_large(L: Sparse, tree: _Supernodes) -> None:
    nodes = np.flatnonzero(tree.large)
    parents = tree.parent[nodes]
    waiting = np.bincount(parents[parents >= 0], minlength=tree.first.size).tolist()
    # For each supernode with children still to do: its rows, and Z on all pairs of them.
    fronts: dict[int, tuple[Array, Array]] = {}
    first, end = tree.first[nodes], tree.end[nodes]
    table = np.column_stack(
        [nodes, parents, end - first, tree.count[first], L.indptr[first], L.indptr[end]]
    )
    for node, parent, width, height, start, stop in table[::-1].tolist():
        rows = L.indices[start : start + height]
        stored = (_small_trapezoid if width * height < 4096 else _trapezoid)(width, height)
        block = np.zeros((width, height))
        block[stored] = L.data[start:stop]
        inverse = dtrtri(block[:, :width].T, lower=1)[0].T
        block[:, :width] = inverse @ inverse.T
        if parent >= 0:
            parent_rows, parent_front = fronts[parent]
            within = parent_rows.searchsorted(rows[width:])
            below = parent_front.take(within, axis=0).take(within, axis=1)
            waiting[parent] -= 1
            if not waiting[parent]:
                del fronts[parent]
            gain = inverse @ block[:, width:]
            cross = gain @ below
            block[:, :width] += cross @ gain.T
            np.negative(cross, out=block[:, width:])
        L.data[start:stop] = block[stored]
        if waiting[node]:
            front = np.empty((height, height))
            front[:width] = block
            if parent >= 0:
                front[width:, :width] = block[:, width:].T
                front[width:, width:] = below
            fronts[node] = rows, front


def _levels(parent: Array, columns: Array) -> Array:
    """How many ancestors of each of ``columns`` are themselves among them."""
    local = np.full(parent.size + 1, -1)
    local[columns] = np.arange(columns.size)
    jump = local[parent[columns]]
    depth = (jump >= 0).astype(np.int64)
    while (active := np.flatnonzero(jump >= 0)).size:
        depth[active] += depth[jump[active]]
        jump[active] = jump[jump[active]]
    return depth


def _invert_small(L: Sparse, tree: _Supernodes, columns: Array) -> None:
    n, Z = L.shape[0], L.data
    # An entry is found by its rank among the rows of its supernode's first column.
    heights = tree.count[tree.first]
    keys = np.repeat(np.arange(tree.first.size) * n, heights)
    keys += L.indices[ragged_range(L.indptr[tree.first], heights)]
    key_base = tree.owner * n
    offset = L.indptr[:-1] - np.arange(n) + (tree.first - np.cumsum(heights) + heights)[tree.owner]

    level = _levels(tree.column_parent, columns)
    by_level = np.argsort(level, kind="stable")
    columns, level = columns[by_level], level[by_level]
    batch = np.cumsum(tree.count[columns] ** 2 // 2) // _BATCH
    cuts = np.flatnonzero((np.diff(level) > 0) | (np.diff(batch) > 0)) + 1
    for group in np.split(columns, cuts):
        diagonal = L.indptr[group]
        pivot = Z[diagonal]
        counts = tree.count[group] - 1
        entries = ragged_range(diagonal + 1, counts)
        column = np.repeat(np.arange(group.size), counts)
        gain = Z[entries] / pivot[column]
        rows = L.indices[entries]
        # Pair each entry with those after it in its column.
        own = np.arange(entries.size)
        later = np.cumsum(counts)[column] - own - 1
        left, right = np.repeat(own, later), ragged_range(own + 1, later)
        upper = rows[left]
        pair = Z[keys.searchsorted(key_base[upper] + rows[right]) + offset[upper]]
        cross = Z[L.indptr[rows]] * gain
        cross += np.bincount(left, pair * gain[right], entries.size)
        cross += np.bincount(right, pair * gain[left], entries.size)
        Z[entries] = -cross
        Z[diagonal] = pivot**-2 + np.bincount(column, cross * gain, group.size)
