"""A covariance of the parameters that allows for unequal variances, as White's does."""

import numpy as np

from .._options import check_choice
from .._typing import Array
from .information import covariance
from .model import Model
from .whitening import estimated_rows, kept_shares, white_regression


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
    squares = residuals**2 / kept_shares(design)
    return matrix + (influences.T * (squares - sigma2)) @ influences
