"""What a selection model's fit finds, as plain data. Arrays are in the order of W."""

from dataclasses import dataclass

import numpy as np

from .._inference.model import Model, Parameters
from .._typing import Array
from .propagation import Structure

# Among the spatial model's parameters.
RHO, SIGMA2_EPS, SIGMA2_E = -3, -2, -1


@dataclass
class Means:
    """What the predicted means depend on."""

    rho: float
    beta: Array
    field: Array
    errors: Array  # The mean measurement error of each unobserved unit, and 0 for the rest.


@dataclass
class Sites:
    """As in ``propagation``."""

    margins: Array
    variances: Array
    precisions: Array


@dataclass
class Estimate:
    structure: Structure
    means: Means
    selection_coef: Array
    log_likelihood: float
    null_log_likelihood: float  # At slope 0.
    n_iter: int
    converged: bool
    # The rest are None in a sensitivity analysis. All but the first are None at slope 0.
    covariance: Array | None = None  # Of ``as_array``, with NaN where there is no standard error.
    sites: Sites | None = None
    coef_root: Array | None = None  # R R' is the covariance of beta and gamma, given the rest.
    slope_effects: Means | None = None  # Their change with one standard error of the slope.
    rival_slope: float | None = None

    def parameters(self, plain: Model) -> Parameters:
        rho, sigma2_eps, sigma2_e, _ = self.structure
        coef = plain.to_original(rho) @ self.means.beta
        return Parameters(float(coef[0]), coef[1:], float(rho), float(sigma2_eps), float(sigma2_e))

    def as_array(self, plain: Model) -> Array:
        """The plain model's parameters, the coefficients of selection, and the slope."""
        return np.r_[self.parameters(plain).as_array(), self.selection_coef, self.structure.slope]


def has_selection(plain: Model) -> bool:
    """With nothing missing or no residuals, no slope can change anything."""
    return not (plain.workspace.is_observed.all() or plain.estimate.exact)
