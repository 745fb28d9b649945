"""The inverse of the full observed information.

The coefficients and the overall variance have closed forms at each point of the search, so the
inverse is their covariance at the maximum plus what that point's uncertainty passes on to them.
"""

from dataclasses import dataclass

import numpy as np

from .._model.objective import Objective
from .._search.differences import Stencil
from .._typing import Array
from .model import Model


@dataclass
class ParameterCovariance:
    matrix: Array  # NaN in the rows and columns of parameters that have no standard error.
    singular: bool

    @property
    def errors(self) -> Array:
        return np.sqrt(np.diag(self.matrix))


def covariance(model: Model) -> ParameterCovariance:
    return model.remember("parameter covariance", lambda: _covariance(model))


def rho_is_idle(model: Model) -> bool:
    """With no spatial variance, H-SEM's likelihood does not depend on rho."""
    return model.estimate.signal == 0 and not model.workspace.mean.spills_over


def _covariance(model: Model) -> ParameterCovariance:
    estimate, values = model.estimate, model.parameters().as_array()
    matrix, rho, eps = np.zeros((values.size, values.size)), model.rho_at, model.rho_at + 1
    if estimate.exact or not estimate.converged:
        return ParameterCovariance(matrix * np.nan, singular=False)
    root = model.to_original(estimate.rho) @ model.beta_root()
    matrix[:rho, :rho] = root @ root.T
    count = model.transform.n_variances
    variances = values[eps:][:count]
    is_known = model.problem.held.sigma2_eps is not None
    if not is_known:
        by_scale = np.outer(variances, variances) * 2 / model.likelihood.degrees
        matrix[eps : eps + count, eps : eps + count] = by_scale

    # A parameter on its boundary is held there.
    free = model.transform.free & ~model.on_boundary
    free[0] &= not rho_is_idle(model)
    free[count:] &= estimate.signal > 0
    passed_on = _passed_on(model, free) if free.any() else np.zeros_like(matrix)
    unknown = np.r_[not model.problem.intercept, model.basis.redundant, ~free[0], variances == 0]
    unknown = np.r_[unknown, ~free[count:]]
    unknown[eps] |= is_known
    # At rho's bound, sigma2_e is only what makes up for the distance that rho keeps from it.
    unknown[eps + 1] |= model.on_boundary[0] and model.problem.measurement_error
    if passed_on is None:
        # H-SEM's coefficients are asymptotically independent of the rest; H-SAM's are not.
        unknown[0 if model.workspace.mean.spills_over else rho :] = True
    else:
        matrix += passed_on / model.noise.information_share
    # The approximate fit understates the uncertainty of these, by no known amount.
    unknown[rho:] |= model.noise.is_approximate
    matrix[unknown] = matrix[:, unknown] = np.nan
    return ParameterCovariance(matrix, singular=passed_on is None)


def _passed_on(model: Model, free: Array) -> Array | None:
    """None when the likelihood is not measurably curved in every free direction."""
    (aa, av), (_, vv) = model.estimate.information[:2, :2]
    # A level ridge is no less level for having been followed to where a variance is zero.
    if free[0] and model.problem.measurement_error and av**2 > (1 - 1e-9) * aa * vv:
        return None
    objective = Objective(model.likelihood, model.transform)
    try:
        stencil = Stencil.around(objective, model.point, model.estimate.information, free)
    except np.linalg.LinAlgError:
        return None
    root = stencil.passed_on(lambda point: model.parameters(point).as_array())
    return None if root is None else root @ root.T
