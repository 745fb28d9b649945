"""A covariance of the parameters that allows for unequal variances, as White's does."""

import numpy as np
from scipy import sparse

from .._model.shocks import Persistence
from .._options import check_choice
from .._typing import Array, Sparse
from .information import covariance
from .model import Model
from .whitening import estimated_rows, kept_shares, white_regression

_LEAST_CLUSTERS = 20


def covariance_of_type(model: Model, cov_type: str) -> Array:
    check_choice(cov_type, "cov_type", "model", "robust")
    if cov_type == "model":
        return covariance(model).matrix
    if model.noise.is_approximate:
        raise ValueError(
            'cov_type="robust" needs a Gaussian fit. Leave error_df out, or use cov_type="model".'
        )
    return model.remember("robust covariance", lambda: _robust(model))


def _robust(model: Model) -> Array:
    """What the residuals add to the variance of the mean's scores passes to all parameters."""
    matrix, has_row = covariance(model).matrix, estimated_rows(model)
    if np.isnan(matrix.diagonal()[: model.rho_at]).all():
        return matrix
    (design, by_rho, residuals), sigma2 = white_regression(model), model.estimate.sigma2
    known, to_original = np.nan_to_num(matrix), model.to_original(model.estimate.rho)[has_row]
    influences = design @ np.linalg.solve(to_original, known[: model.rho_at][has_row])
    influences = (influences + np.outer(by_rho, known[model.rho_at])) / sigma2
    # HC3. With HC2, the intervals were short on a few hundred responses.
    scores = influences * (residuals / np.sqrt(kept_shares(design)))[:, None]
    scores = _clusters(model) @ scores
    added = scores.T @ scores - sigma2 * influences.T @ influences
    # Most of what is known of rho may come from the covariance, so the mean must not narrow it.
    if (loss := -added[model.rho_at, model.rho_at]) > 0 and known[model.rho_at, model.rho_at]:
        along = known[model.rho_at] / known[model.rho_at, model.rho_at]
        added += loss * np.outer(along, along)
    return matrix + added


def _clusters(model: Model) -> Sparse:
    """Sums the rows of each unit, over its repeats and periods, if there are enough units."""
    units = model.problem.observations.units[model.likelihood.incidence.order]
    for dependence in model.problem.dependences:
        if isinstance(dependence, Persistence):
            units = units % dependence.n_nodes
    rows = np.arange(units.size)
    clusters = units if np.unique(units).size >= _LEAST_CLUSTERS else rows
    return sparse.csr_array((np.ones(rows.size), (clusters, rows)))
