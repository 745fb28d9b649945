"""Each observed response predicted from the others, with the coefficients refitted.

With P = inv(V) - inv(V) T inv(T' inv(V) T) T' inv(V) for the design T, the error of that prediction
is (P y)_i / P_ii, and its variance sigma2 / P_ii. rho and the variances stay as fitted.
"""

from typing import NamedTuple

import numpy as np

from .._linalg.patterns import invert_order
from .._typing import Array
from .model import Model

# Below this share of inv(V)'s diagonal, P_ii says that observation i has a coefficient to itself.
_ALONE = 1e-6


class LeaveOneOut(NamedTuple):
    """In the order of the observations."""

    mean: Array
    std: Array  # Infinite where the others cannot estimate the prediction.


def leave_one_out(model: Model) -> LeaveOneOut:
    return model.remember("leave one out", lambda: _leave_one_out(model))


def _leave_one_out(model: Model) -> LeaveOneOut:
    likelihood, estimate = model.likelihood, model.estimate
    covariance, incidence = likelihood.covariance, likelihood.incidence
    design, fit = likelihood.design(estimate.rho), likelihood.fit_at(estimate.params)
    whitened = covariance.solve(estimate.params, design)[0]
    # Row i is how the coefficients move with response i.
    influence = whitened @ np.linalg.pinv(fit.gram, 1e-15, hermitian=True)
    diagonal = covariance.precision_diagonal(estimate.params)
    precision = diagonal - np.einsum("ij,ij->i", influence, whitened)
    alone = precision < _ALONE * diagonal
    precision[alone] = 1.0
    errors, variances = fit.w / precision, np.where(alone, np.inf, estimate.sigma2 / precision)
    for i in np.flatnonzero(alone):
        errors[i] = _share_to_drop(model, influence[i]) * (design[i] @ influence[i])
    back = invert_order(incidence.order)
    errors, std = (incidence.scale(values, -1)[back] for values in (errors, np.sqrt(variances)))
    return LeaveOneOut(model.problem.observations.y - errors, std)


def _share_to_drop(model: Model, direction: Array) -> float:
    """A fit without the observation would give the last column involved a coefficient of 0."""
    to_original = model.basis.to_original()
    moves, lengths = to_original @ direction, np.linalg.norm(to_original, axis=1)
    last = np.flatnonzero(np.abs(moves) > 1e-6 * lengths * np.linalg.norm(direction))[-1]
    return float(to_original[last] @ model.estimate.beta / moves[last])
