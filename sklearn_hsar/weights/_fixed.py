"""A fixed W, in any of its forms, as a clean sparse matrix and the labels of its units."""

from collections.abc import Iterable
from copy import copy
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._linalg.patterns import major_indices
from .._tables.columns import is_instance, to_float
from .._tables.labels import LabelIndex, check_unique
from .._tables.table import index_of
from .._typing import Array, Sparse


def _label_array(labels: Iterable[Any]) -> Array:
    array = np.fromiter(labels, dtype=object)
    whole = all(isinstance(label, int | np.integer) and abs(int(label)) < 2**62 for label in array)
    return array.astype(np.int64) if whole else array


def labels_of(W: Any) -> Array | None:
    if is_instance(W, "libpysal.graph", "Graph"):
        return _label_array(W.unique_ids)
    if is_instance(W, "libpysal.weights", "W", "WSP"):
        return None if W.id_order is None else _label_array(W.id_order)
    return index_of(W)


def _matrix_of(W: Any) -> Any:
    # By label, since libpysal's own matrix need not be in the order of its ids.
    if is_instance(W, "libpysal.graph", "Graph"):
        links, ids = W.adjacency, W.unique_ids
        rows, columns = (ids.get_indexer(links.index.get_level_values(k)) for k in (0, 1))
        return sparse.coo_array((links.to_numpy(), (rows, columns)), shape=(len(ids),) * 2)
    if is_instance(W, "libpysal.weights", "W"):
        position = {label: k for k, label in enumerate(W.id_order)}
        columns = [position[other] for label in position for other in W.neighbors[label]]
        weights = [weight for label in position for weight in W.weights[label]]
        ends = np.cumsum([0, *(len(W.neighbors[label]) for label in position)])
        return sparse.csr_array((weights, np.array(columns, int), ends), shape=(len(position),) * 2)
    if is_instance(W, "libpysal.weights", "WSP"):
        return W.sparse
    if not isinstance(W, pd.DataFrame):
        return W if sparse.issparse(W) else to_float(W)
    return W.sparse.to_coo() if _is_sparse_frame(W) else to_float(W)


def _is_sparse_frame(W: Any) -> bool:
    """pandas 3.0 fills the frames that it makes of sparse matrices with NaN."""
    fills = [dtype.fill_value for dtype in W.dtypes] if hasattr(W, "sparse") else [1]
    return not np.nan_to_num(to_float(fills)).any()


def as_matrix(W: Any) -> Sparse:
    """A square, finite float64 CSR copy with sorted entries and no explicit zeros."""
    if W is None:
        raise ValueError(
            "W is missing. Pass the spatial weights of all units, such as lattice_weights(10, 10), "
            'or a builder such as KNNWeights(coords=["x", "y"]). Only a plain model with rho=0 '
            "needs none."
        )
    try:
        values = _matrix_of(W)
    except (TypeError, ValueError):
        raise ValueError(
            f"W must be a matrix of real numbers, a libpysal W or Graph, or a builder; this "
            f"{type(W).__name__} is none of them. Read weights files with libpysal first."
        ) from None
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise ValueError(
            f"W must be square, with a row and a column for each unit; its shape is {values.shape}."
        )
    if values.dtype.kind == "c":
        raise ValueError("W must hold real numbers, not complex ones.")
    matrix = sparse.csr_array(values.astype(np.float64), copy=True)
    if isinstance(W, pd.DataFrame):
        matrix = matrix[:, _column_order(W)]
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        entry = int(np.isfinite(matrix.data).argmin())
        raise ValueError(
            f"W contains {'NaN' if np.isnan(matrix.data[entry]) else 'infinity'} in row "
            f"{major_indices(matrix)[entry]}, column {matrix.indices[entry]}. Weights must be "
            "finite: look for a division by a zero distance or by an island's zero row sum."
        )
    return compact(matrix, matrix.data)


def compact(matrix: Sparse, values: Array) -> Sparse:
    """These values on a CSR array's pattern, with 32-bit indices where they suffice."""
    index = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
    # The constructor's checks would show in the time to predict one row.
    matrix = copy(matrix)
    matrix.data, matrix.indptr = values, matrix.indptr.astype(index)
    matrix.indices = matrix.indices.astype(index, copy=False)
    return matrix


def _column_order(W: Any) -> Array:
    rows, columns = np.array(W.index.to_flat_index()), np.array(W.columns.to_flat_index())
    check_unique(rows, "W")
    check_unique(columns, "The header of W")
    try:
        return LabelIndex(columns).match(rows, "W")
    except ValueError:
        raise ValueError(
            f"The rows and columns of W must have the same labels, but the rows begin "
            f"{rows[:3].tolist()} and the columns {columns[:3].tolist()}. If they are the same "
            "units in the same order, set W.columns = W.index."
        ) from None


def as_weights(W: Any) -> Sparse:
    """``as_matrix``, checked for what the models need."""
    matrix = as_matrix(W)
    if (loops := np.flatnonzero(matrix.diagonal())).size:
        raise ValueError(
            f"W has a nonzero diagonal, first in row {loops[0]}: a unit cannot be its own "
            f"neighbour. Use {_without_diagonal(W)}, and then standardise the rows."
        )
    if not matrix.nnz:
        raise ValueError("W has no links: all its weights are zero. Give some units neighbours.")
    return matrix


def _without_diagonal(W: Any) -> str:
    if is_instance(W, "libpysal.graph", "Graph"):
        return "W = W.assign_self_weight(0)"
    if is_instance(W, "libpysal.weights", "W", "WSP"):
        return "W = libpysal.weights.fill_diagonal(W, 0)"
    if isinstance(W, pd.DataFrame):
        return "W = W.mask(W.index.to_numpy()[:, None] == W.columns.to_numpy(), 0)"
    if sparse.issparse(W):
        return "W = W.tolil(); W.setdiag(0)"
    return "W = np.array(W); np.fill_diagonal(W, 0)"
