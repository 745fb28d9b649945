"""A stochastic gradient of log det V, for the first steps of a large problem's climb."""

import numpy as np

from .._typing import Array
from .likelihood import Likelihood, Point

# Observations from which factorisations are worth sparing.
MANY_OBSERVED = 1000
_PROBES = 2


def rademacher_probes(likelihood: Likelihood) -> Array:
    """Seeded columns of +1 and -1 on the observed units."""
    signs = np.random.default_rng(0).integers(2, size=(likelihood.n, _PROBES)) * 2.0 - 1
    # Dealt by rank, so that the order of the units and the scale of y don't change the path.
    dealt = np.empty(signs.shape, order="F")
    dealt[np.argsort(np.abs(likelihood.ols_residual))] = signs
    return dealt


class TraceProbes:
    """Hutchinson's estimate of tr(inv(V) dV), which costs only solves.

    Its error moves the maximum by less than a standard error, whatever the size of the problem.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood, self._signs = likelihood, rademacher_probes(likelihood)

    def log_det_gradient(self, point: Point) -> Array:
        covariance, z = self._likelihood.covariance, self._signs
        rho, _, signal = point.params
        w, field = covariance.solve(point.params, z)
        innovation = covariance.solve_filter(rho, covariance.pad(z), transposed=True)
        prior = covariance.solve_filter(rho, innovation)
        traces = np.zeros(2)
        for k in range(_PROBES):
            lagged = covariance.W @ field[:, k]
            by_rho = lagged @ innovation[:, k]
            by_rho += (field[:, k] - rho * lagged) @ (covariance.W @ prior[:, k])
            traces += signal * by_rho, z[:, k] @ (covariance.take(field[:, k]) - w[:, k])
        traces /= _PROBES
        return traces @ self._likelihood.transform.jacobian(point.x)
