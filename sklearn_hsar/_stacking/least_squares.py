"""Penalised generalised least squares on any training set, by conjugate gradients.

A fold's normal equations are close to those of all the sales, which no response enters. So about
ten solves with V replace one for each column.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .._typing import Array
from .folds import MANY_SALES
from .kriging import Errors, Independent

_TOLERANCE, _MOST_STEPS = 1e-7, 500
# With many sales each step is costly, and this is still far inside the standard errors.
_LARGE_TOLERANCE = 1e-3


@dataclass
class LeastSquares:
    """The columns are ``dense``, then ``dummies``. Both have a row for every sale."""

    dense: Array
    dummies: Any
    penalties: Array
    inverse: Array  # Of the penalised normal equations of all sales, for the dense columns.
    diagonal: Array  # Of the same, for the dummies.

    def apply(self, beta: Array) -> Array:
        width = self.dense.shape[1]
        return self.dense @ beta[:width] + self.dummies @ beta[width:]

    def coefficients(self, y: Array, errors: Errors) -> Array:
        """From the responses of the sales that ``errors`` uses, and from no others."""
        used, width, shape = errors.used, self.dense.shape[1], (self.penalties.size,) * 2
        if not self.penalties.size:
            return np.zeros(0)

        def scores(values: Array) -> Array:
            solved = np.zeros(y.size)
            solved[used] = errors.solve(values[used])
            return np.r_[solved @ self.dense, self.dummies.T @ solved]

        def normal(beta: Array) -> Array:
            return scores(self.apply(beta)) + self.penalties * beta

        def precondition(beta: Array) -> Array:
            return np.r_[self.inverse @ beta[:width], beta[width:] / self.diagonal]

        matrix, guide = (LinearOperator(shape, f, dtype=float) for f in (normal, precondition))
        tolerance = _LARGE_TOLERANCE if y.size >= MANY_SALES else _TOLERANCE
        return cg(matrix, scores(y), rtol=tolerance, maxiter=_MOST_STEPS, M=guide)[0]


def solve_columns(errors: Errors, columns: Array) -> Array:
    """inv(V) columns, a few at a time, since each takes room for all the units."""
    if isinstance(errors, Independent):
        return errors.solve(columns)
    solved = np.empty(columns.shape)
    for j in range(0, columns.shape[1], 32):
        solved[:, j : j + 32] = errors.solve(columns[:, j : j + 32])
    return solved
