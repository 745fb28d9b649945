"""The paper's MML-P written plainly: L-BFGS-B, numerical gradients and fresh factorisations."""

from typing import Any

import numpy as np
from scipy import optimize, sparse
from sksparse import cholmod


def _cholesky(matrix: Any) -> tuple[Any, float]:
    """A solver and the log-determinant, from either generation of scikit-sparse."""
    if hasattr(cholmod, "cho_factor"):
        factor = cholmod.cho_factor(sparse.csc_array(matrix))
        return factor.solve, factor.logdet()
    factor = cholmod.cholesky(sparse.csc_matrix(matrix))
    return factor.solve_A, factor.logdet()


def fit(kind: str, W: Any, X: np.ndarray, y: np.ndarray) -> float:
    """Return the log-likelihood that it reaches."""
    seen = ~np.isnan(y)
    n, design = seen.sum(), np.column_stack([np.ones(y.size), X])

    def loss(x: np.ndarray) -> float:
        rho, theta = x[0], np.exp(x[1])
        A = sparse.eye_array(y.size) - rho * W
        gram = A.T @ A
        solve_gram, log_det_gram = _cholesky(gram)
        solve_Q, log_det_Q = _cholesky(gram + theta * sparse.diags_array(seen * 1.0))
        trend = solve_gram(A.T @ design) if kind == "sam" else design
        columns = np.column_stack([trend, np.nan_to_num(y)]) * seen[:, None]
        products = columns.T @ (columns - theta * solve_Q(columns))
        beta = np.linalg.solve(products[:-1, :-1], products[:-1, -1])
        variance = (products[-1, -1] - products[-1, :-1] @ beta) / n
        return (n * np.log(2 * np.pi * variance) + n + log_det_Q - log_det_gram) / 2

    bounds = [(-0.9999, 0.9999), (-10, 10)]
    result = optimize.minimize(loss, [0.5, 0.0], method="L-BFGS-B", bounds=bounds, tol=1e-8)
    return -result.fun
