"""Weights as plain matrices."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._linalg.memory import require_memory
from .._options import MOST_CELLS, check_choice, check_count
from .._tables.columns import is_instance
from .._typing import DataFrame, Sparse
from ._fixed import as_matrix, compact, labels_of

if TYPE_CHECKING:
    from libpysal.graph import Graph
    from libpysal.weights import W as PysalW

_BYTES_PER_CELL = 400


def lattice_weights(n_rows: int, n_cols: int, kind: str = "rook") -> Sparse:
    """Row-standardised contiguity on a grid. The cell (i, j) is unit ``i * n_cols + j``.

    Parameters
    ----------
    n_rows, n_cols : int
        The size of the grid.
    kind : {"rook", "queen"}, default="rook"
        Whether neighbours share an edge, or an edge or a corner.

    Returns
    -------
    scipy.sparse.csr_array

    See Also
    --------
    KNNWeights : For scattered points.

    Examples
    --------
    >>> from sklearn_hsar.weights import lattice_weights
    >>> print(lattice_weights(2, 2).toarray()[0])
    [0.  0.5 0.5 0. ]
    """
    check_count(n_rows, "n_rows")
    check_count(n_cols, "n_cols")
    check_choice(kind, "kind", "rook", "queen")
    check_count(size := int(n_rows) * int(n_cols), "n_rows times n_cols", most=MOST_CELLS)
    require_memory(_BYTES_PER_CELL * size, f"A lattice of {size:,} cells", "Use a smaller one")
    steps = (sparse.eye_array(n, k=1, format="csr") for n in (n_rows, n_cols))
    down, across = (step + step.T for step in steps)
    links = sparse.kronsum(across, down, format="csr")
    if kind == "queen":
        links = links + sparse.kron(down, across, format="csr")
    return row_standardize(links)


def row_standardize(W: Any) -> "Sparse | DataFrame | Graph | PysalW":
    """Return a copy of W whose rows sum to 1. The rows of islands stay zero.

    Parameters
    ----------
    W : sparse matrix, array, DataFrame, or libpysal W or Graph
        Non-negative weights.

    Returns
    -------
    scipy.sparse.csr_array, DataFrame, or libpysal W or Graph
        A W that has labels keeps them, and its type. Any other comes back sparse.

    See Also
    --------
    lattice_weights : A graph that is standardised already.

    Examples
    --------
    >>> from sklearn_hsar.weights import row_standardize
    >>> print(row_standardize([[0, 1, 3], [2, 0, 0], [0, 0, 0]]).toarray()[0])
    [0.   0.25 0.75]
    """
    matrix = as_matrix(W)
    if matrix.nnz and matrix.data.min() < 0:
        raise ValueError(
            "W has negative weights, so its row sums are no measure of its rows. Use it as it is."
        )
    matrix, labels = scale_rows(matrix), labels_of(W)
    if labels is None:
        return matrix
    if isinstance(W, pd.DataFrame):
        return type(W)(matrix.toarray(), index=W.index, columns=W.index)
    if is_instance(W, "libpysal.graph", "Graph"):
        return type(W).from_sparse(matrix, ids=labels.tolist())
    from libpysal.weights import WSP

    return WSP(sparse.csr_matrix(matrix), id_order=labels.tolist()).to_W(silence_warnings=True)


def scale_rows(links: Sparse) -> Sparse:
    """Row-standardise a CSR matrix of positive entries."""
    # With no work for each column, since a prediction may bring one row of a million columns.
    counts = np.diff(links.indptr)
    sums = np.add.reduceat(links.data, links.indptr[:-1][counts > 0], dtype=float)
    scaled = compact(links, links.data / np.repeat(sums, counts[counts > 0]))
    scaled.sort_indices()
    return scaled
