"""SciPy's SuperLU with a reused ordering: as a general LU, and standing in for Cholesky."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu, splu

from .._typing import Array, Sparse
from .patterns import invert_order, major_indices, with_values

_SYMMETRIC = {"SymmetricMode": True, "Equil": False}


def _minimum_degree(pattern: Sparse) -> Array:
    """SuperLU's ordering, read from an incomplete factorisation that drops nearly everything."""
    diagonal = pattern.indices == major_indices(pattern)
    dominant = with_values(pattern, np.where(diagonal, 1.0, 1e-12))
    sketch = spilu(
        dominant,
        drop_tol=0.5,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        relax=1,
        panel_size=1,
        options=_SYMMETRIC,
    )
    return invert_order(sketch.perm_c)


def _csc(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> Sparse:
    return sparse.csc_array((values, (rows.astype(np.intc), columns.astype(np.intc))), shape=shape)


class SuperLU:
    """LU factors of square matrices on one pattern, which includes the diagonal.

    Entry k of the pattern is at ``rows[k], columns[k]`` and takes ``values[source[k]]``.
    Rows and columns are eliminated in ``order``. Working on panels of columns pays once the
    factor has dense blocks, which is from ``panels_from`` entries in a column of the pattern.
    """

    def __init__(
        self, rows: Array, columns: Array, source: Array, order: Array, panels_from: float
    ) -> None:
        n, self.order = order.size, order
        self._panel = 4 if source.size > panels_from * n else 1
        self._reorder = not np.array_equal(order, np.arange(n))
        self._position = invert_order(self.order)
        self._pattern = _csc(source, self._position[rows], self._position[columns], (n, n))
        self._lu: Any = None

    def pivots(self, values: Array, threshold: float) -> Array:
        """Factorise, and return the diagonal of U."""
        self._lu = None
        try:
            self._lu = splu(
                with_values(self._pattern, values[self._pattern.data]),
                permc_spec="NATURAL",
                diag_pivot_thresh=threshold,
                relax=1,
                panel_size=self._panel,
                options=_SYMMETRIC,
            )
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
            raise np.linalg.LinAlgError("The matrix is singular.") from None
        return self._lu.U.diagonal()

    def solve(self, b: Array, trans: str = "N") -> Array:
        if not self._reorder:
            return self._lu.solve(b, trans)
        # Unlike b[order], this keeps each column contiguous, as SuperLU wants it.
        return self._lu.solve(b.T.take(self.order, -1).T, trans).T.take(self._position, -1).T


class SuperLUCholesky(SuperLU):
    """Without pivoting, the LU of a positive definite matrix is its LDL' factorisation."""

    def __init__(self, pattern: Sparse, ordered: bool) -> None:
        rows, columns = pattern.indices, major_indices(pattern)
        below = np.flatnonzero(rows != columns)
        rows, columns = np.r_[rows, columns[below]], np.r_[columns, rows[below]]
        source, order = np.r_[np.arange(pattern.nnz), below], np.arange(pattern.shape[0])
        if not ordered:
            order = _minimum_degree(_csc(source, rows, columns, pattern.shape))
        super().__init__(rows, columns, source, order, panels_from=8.5)

    def factorize(self, values: Array) -> float:
        pivots = self.pivots(values, 0.0)
        if not (pivots.min() > 0 and np.array_equal(self._lu.perm_r, self._lu.perm_c)):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        return float(np.log(pivots).sum())

    def lower(self) -> tuple[Sparse, Array]:
        L = sparse.csc_array(self._lu.L, copy=True)
        L.sort_indices()
        L.data *= np.repeat(np.sqrt(self._lu.U.diagonal()), np.diff(L.indptr))
        order = self.order[invert_order(self._lu.perm_c)]
        return (L if _is_closed(L) else _restore_zeros(L)), order


def _is_closed(L: Sparse) -> bool:
    """Whether each column's rows all appear in its parent, the column of its first subdiagonal."""
    child = np.flatnonzero(np.diff(L.indptr) > 1)
    parent = L.indices[L.indptr[child] + 1]
    present = with_values(L, np.ones(L.nnz, dtype=bool))
    inherited = present @ _csc(np.ones(child.size, dtype=bool), child, parent, L.shape)
    return (present + sparse.tril(inherited, format="csc")).nnz == L.nnz


def _restore_zeros(L: Sparse) -> Sparse:
    """Put back the entries that SciPy dropped because their value was exactly zero."""
    columns = np.split(L.indices, L.indptr[1:-1])
    for j in range(len(columns)):
        below = columns[j][1:]
        if below.size > 1:
            columns[below[0]] = np.union1d(columns[below[0]], below)
    counts = [column.size for column in columns]
    return _csc(
        np.concatenate([L.data, np.zeros(sum(counts))]),
        np.concatenate([L.indices, *columns]),
        np.concatenate([major_indices(L), np.repeat(np.arange(len(counts)), counts)]),
        L.shape,
    )


def new_cholesky(pattern: Sparse, ordered: bool) -> SuperLUCholesky:
    return SuperLUCholesky(pattern, ordered)
