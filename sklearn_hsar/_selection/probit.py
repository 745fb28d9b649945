"""The chance of being observed. A unit's margin z gives its own outcome the probability Phi(z)."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Array

# A trace of ridge on the standardised coefficients. It keeps them finite where a column separates
# the observed units from the rest, as a class with no sale does.
RIDGE = 1e-6
# A margin whose probability is 1, to rounding.
CERTAIN = 30.0


def log_cdf_slopes(z: Array) -> tuple[Array, Array]:
    """The slope of log Phi, which is the inverse Mills ratio, and minus its second derivative."""
    mills = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
    return mills, np.clip(mills * (mills + z), 0, 1)


def penalty(gamma: Array) -> float:
    return float(RIDGE * gamma @ gamma / 2)


def log_probability(z: Array, gamma: Array) -> float:
    """Less the penalty, which searches include and reported values do not."""
    return float(special.log_ndtr(z).sum()) - penalty(gamma)


class Probit(NamedTuple):
    coef: Array  # NaN if all units are observed.
    covariance: Array
    value: float  # The log-likelihood.


def fit_probit(Z: Array, is_observed: Array) -> Probit:
    sign, gamma, value = np.where(is_observed, 1.0, -1.0), np.zeros(Z.shape[1]), -np.inf
    if is_observed.all():
        return Probit(gamma * np.nan, np.outer(gamma, gamma) * np.nan, 0.0)
    for _ in range(200):
        mills, bend = log_cdf_slopes(sign * (Z @ gamma))
        information = (Z.T * bend) @ Z + RIDGE * np.eye(gamma.size)
        gradient = Z.T @ (sign * mills) - RIDGE * gamma
        step = np.linalg.solve(information, gradient)
        if gradient @ step < 1e-14 * sign.size:
            gamma = gamma + step
            break
        while (ahead := log_probability(sign * (Z @ (gamma + step)), gamma + step)) < value:
            step /= 2
        gamma, value = gamma + step, ahead
    value = float(special.log_ndtr(sign * (Z @ gamma)).sum())
    return Probit(gamma, np.linalg.inv(information), value)
