"""Small operations on sparsity patterns that, unlike SciPy's arithmetic, keep explicit zeros."""

import numpy as np
from scipy import sparse

from .._typing import Array, Sparse


def major_indices(matrix: Sparse) -> Array:
    """The row of each stored entry of a CSR matrix, or the column for CSC."""
    counts = np.diff(matrix.indptr)
    return np.repeat(np.arange(counts.size, dtype=matrix.indices.dtype), counts)


def with_values(matrix: Sparse, values: Array) -> Sparse:
    """A matrix that shares the pattern of ``matrix`` and holds ``values``."""
    return type(matrix)((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def invert_order(order: Array) -> Array:
    position = np.empty_like(order)
    position[order] = np.arange(order.size, dtype=order.dtype)
    return position


def lower_triangle(symmetric: Sparse) -> Sparse:
    """The lower triangle, as sorted CSC, of a symmetric CSR or CSC matrix."""
    keep = np.flatnonzero(symmetric.indices <= major_indices(symmetric))
    indptr = np.searchsorted(keep, symmetric.indptr).astype(symmetric.indptr.dtype)
    by_rows = (symmetric.data[keep], symmetric.indices[keep], indptr)
    # The conversion sorts the entries, in less time than a sort would take.
    return sparse.csr_array(by_rows, shape=symmetric.shape).tocsc()


def permute_lower(lower: Sparse, order: Array) -> Sparse:
    """The lower triangle of ``M[order][:, order]``, from that of the symmetric M."""
    position = invert_order(order.astype(lower.indices.dtype))
    i, j = position[lower.indices], position[major_indices(lower)]
    return sparse.csc_array((lower.data, (np.maximum(i, j), np.minimum(i, j))), shape=lower.shape)


def submatrix(matrix: Sparse, units: Array) -> Sparse:
    """``matrix[units][:, units]`` as sorted CSR."""
    part = matrix[units][:, units]
    part.sort_indices()
    return part


def ragged_range(starts: Array, counts: Array) -> Array:
    """The ranges ``starts[i] : starts[i] + counts[i]``, concatenated."""
    ends = np.cumsum(counts)
    return np.repeat(starts - ends + counts, counts) + np.arange(ends[-1] if ends.size else 0)


def same(a: Sparse, b: Sparse) -> bool:
    """Of two sorted CSR matrices."""
    parts = ("indptr", "indices", "data")
    return a is b or all(np.array_equal(getattr(a, name), getattr(b, name)) for name in parts)
