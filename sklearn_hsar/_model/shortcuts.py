"""Gradients of log det V that spare factorisations. Values of the likelihood stay exact."""

import numpy as np

from .._typing import Array
from .likelihood import Likelihood, Point

_PROBES = 2
_NODES = 6


class TraceProbes:
    """Hutchinson's estimate of tr(inv(V) dV), which costs only solves.

    Its error moves the maximum by less than a standard error, whatever the size of the problem.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood
        signs = np.random.default_rng(0).integers(2, size=(likelihood.n, _PROBES)) * 2.0 - 1
        # Dealt by rank, so that the order of the units and the scale of y don't change the path.
        self._signs = np.empty(signs.shape, order="F")
        self._signs[np.argsort(np.abs(likelihood.ols_residual))] = signs

    def log_det_gradient(self, point: Point) -> Array:
        covariance, z = self._likelihood.covariance, self._signs
        rho, _, signal = point.shape
        w, field = covariance.solve(point.shape, z)
        innovation = covariance.spread(rho, covariance.pad(z), transposed=True)
        prior = covariance.spread(rho, innovation)
        traces = np.zeros(2)
        for k in range(_PROBES):
            lagged = covariance.W @ field[:, k]
            by_rho = lagged @ innovation[:, k]
            by_rho += (field[:, k] - rho * lagged) @ (covariance.W @ prior[:, k])
            traces += signal * by_rho, z[:, k] @ (covariance.take(field[:, k]) - w[:, k])
        traces /= _PROBES
        return traces @ self._likelihood.chart.jacobian(point.x)


class FilterSlopes:
    """The slope of log det A in a, from the polynomial through the values known nearby.

    In a it is analytic on a wide strip, so the last few points of a climb settle the slope.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood
        self._known: dict[float, float] = {}

    def note(self, x: Array) -> None:
        rho = self._likelihood.chart.shape(x).rho
        self._known[float(x[0])] = self._likelihood.covariance.filter_log_det(rho)

    def slope(self, point: Point, tolerance: float) -> float:
        """At a noted point: interpolated if that is good to ``tolerance``, else by a difference."""
        step = self._likelihood.difference_steps(point) * [1, 0]
        slope, error = self._interpolate(point, abs(step[0]))
        if error <= tolerance:
            return slope
        self.note(ahead := point.x + step)
        return (self._known[ahead[0]] - self._known[point.x[0]]) / (ahead[0] - point.x[0])

    def _interpolate(self, point: Point, least_gap: float) -> tuple[float, float]:
        """Newton's form, nearest node first, up to its smallest term, which gauges the error."""
        nodes: list[float] = []
        for a in sorted(self._known, key=lambda a: abs(a - point.x[0]))[:_NODES]:
            if all(abs(a - node) > least_gap / 2 for node in nodes):
                nodes.append(a)
        offsets = np.array(nodes) - point.x[0]
        differences = np.array([self._known[a] for a in nodes])
        terms, reach = [], 1.0
        for order in range(1, len(nodes)):
            differences = np.diff(differences) / (offsets[order:] - offsets[:-order])
            terms.append(differences[0] * reach)
            reach *= -offsets[order]
        # A term can be small by chance, so the next one has a say too.
        sums = [(sum(terms[: k + 1]), np.abs(terms[k : k + 2]).sum()) for k in range(2, len(terms))]
        return min(sums, key=lambda pair: pair[1], default=(np.nan, np.inf))
