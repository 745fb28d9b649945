"""The average effects of a covariate on its own unit and on all others."""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from .._typing import Array, DataFrame
from .model import Model


@dataclass(frozen=True)
class Impacts:
    """Average changes in the response when a covariate rises by one, with standard errors.

    Attributes
    ----------
    feature_names : list of str
    direct : ndarray
        The change at a unit when the covariate rises there.
    indirect : ndarray
        The change at a unit when the covariate rises at all the others.
    total : ndarray
        Their sum.
    direct_se, indirect_se, total_se : ndarray
        By the delta method. NaN where a parameter they depend on has no standard error.

    See Also
    --------
    Summary : The coefficients themselves.

    References
    ----------
    LeSage and Pace (2009), Introduction to Spatial Econometrics, chapter 2.

    Examples
    --------
    >>> from sklearn_hsar import HSAMRegressor
    >>> from sklearn_hsar.datasets import load_columbus
    >>> d = load_columbus(as_frame=True)
    >>> model = HSAMRegressor(d.W, measurement_error=False).fit(d.data, d.target)
    >>> print(model.impacts().total.round(2))
    [-1.8  -0.45]
    """

    feature_names: list[str]
    direct: Array
    indirect: Array
    total: Array
    direct_se: Array
    indirect_se: Array
    total_se: Array

    def to_frame(self) -> DataFrame:
        """Return a pandas DataFrame with a row for each covariate."""
        columns = {field.name: getattr(self, field.name) for field in fields(self)[1:]}
        return pd.DataFrame(columns, index=self.feature_names)


def _multipliers(model: Model) -> tuple[Array, Array]:
    """Direct and total effects (rows) of a coefficient and a lag coefficient; and by rho."""
    W, rho = model.problem.W, model.estimate.rho
    n = W.shape[0]
    if not model.workspace.mean.spills_over:
        return np.array([[1, 0], [1, W.sum() / n]]), np.zeros((2, 2))
    solver, transform = model.workspace.covariance, model.transform
    spread = solver.solve_filter(rho, np.column_stack([np.ones(n), solver.W @ np.ones(n)]))
    d_spread = solver.solve_filter(rho, solver.W @ spread)
    # tr(inv(A) W) = -d log det A / d rho, by five-point differences.
    h = 4e-3 * min(transform.rho_max - rho, rho - transform.rho_min, transform.rho_max)
    log_dets = np.array([solver.filter_log_det(rho + i * h) for i in range(-2, 3)])
    trace = -log_dets @ [1, -8, 0, 8, -1] / (12 * h * n)
    d_trace = -log_dets @ [-1, 16, -30, 16, -1] / (12 * h * h * n)
    return (
        np.array([[1 + rho * trace, trace], spread.mean(axis=0)]),
        np.array([[trace + rho * d_trace, d_trace], d_spread.mean(axis=0)]),
    )


def impacts(model: Model, names: list[str], lagged: Array, matrix: Array) -> Impacts:
    """``lagged`` has the positions, among the covariates ``names``, of the Durbin terms.

    ``matrix`` is the covariance of the parameters.
    """
    p, values = len(names), model.parameters().as_array()
    with model.workspace.in_use():
        multipliers, by_rho = _multipliers(model)
    # For each covariate, pick its coefficient and its lag coefficient out of the parameters.
    pick = np.zeros((2, p, values.size))
    pick[0, np.arange(p), 1 + np.arange(p)] = 1
    pick[1, lagged, 1 + p + np.arange(lagged.size)] = 1
    kinds = np.array([[1, 0], [-1, 1], [0, 1]])
    gradients = np.tensordot(kinds @ multipliers, pick, axes=1)
    if (j := model.problem.local_column) is not None:
        gradients[:, j], pick[:, j] = np.outer([1, 0, 1], pick[0, j]), 0
    effects = gradients @ values
    if model.problem.held.rho is None:
        gradients[:, :, model.rho_at] = kinds @ by_rho @ (pick @ values)
    variance = np.einsum("kpi,ij,kpj->kp", gradients, np.nan_to_num(matrix), gradients)
    variance[(gradients[:, :, np.isnan(np.diag(matrix))] != 0).any(axis=2)] = np.nan
    return Impacts(names, *effects, *np.sqrt(np.maximum(variance, 0)))
