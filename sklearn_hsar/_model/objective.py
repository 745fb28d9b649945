"""The slope of log det V in a, from the exact values that a climb has already paid for."""

from collections.abc import Callable

import numpy as np

from .._typing import Array
from .covariance import CovarianceParameters
from .likelihood import Likelihood, Point

_NODES = 6
# Log-determinants are analytic in a on a wide strip, so Taylor coefficients fall at least so fast.
_DECAY = 0.5


class LogDetSlope:
    """log det A depends on a alone. The part from Q does too, for as long as v stays put."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood
        self._filter: dict[float, float] = {}
        self._joint: dict[float, float] = {}
        self._v = np.nan

    def note(self, point: Point) -> None:
        a, v = point.x
        if v != self._v:
            self._v, self._joint = v, {}
        self._filter[a] = -2 * self._likelihood.covariance.filter_log_det(point.params.rho)
        self._joint[a] = point.log_det - self._filter[a]

    def slope(self, point: Point, tolerance: Callable[[float], float]) -> float:
        """At the last point noted. ``tolerance`` gives the error allowed in a slope so found.

        A part whose interpolation is not good enough costs a factorisation for a difference.
        """
        likelihood, a = self._likelihood, point.x[0]
        covariance, step = likelihood.covariance, likelihood.difference_steps(point) * [1, 0]
        parts: list[tuple[dict[float, float], Callable[[CovarianceParameters], float]]] = [
            (self._joint, covariance.joint_log_det),
            (self._filter, lambda params: -2 * covariance.filter_log_det(params.rho)),
        ]
        slopes, errors = np.array([_interpolate(known, a, abs(step[0])) for known, _ in parts]).T
        ahead = point.x + step
        while errors.any() and (np.isinf(errors).any() or errors.sum() > tolerance(slopes.sum())):
            worst = int(errors.argmax())
            known, measure = parts[worst]
            known[ahead[0]] = measure(likelihood.transform.params(ahead))
            slopes[worst], errors[worst] = (known[ahead[0]] - known[a]) / (ahead[0] - a), 0.0
        return float(slopes.sum())


def _interpolate(known: dict[float, float], at: float, least_gap: float) -> Array:
    """The slope at a node by Newton's form, nearest node first, and a gauge of its error."""
    nodes: list[float] = []
    for a in sorted(known, key=lambda a: abs(a - at))[:_NODES]:
        if all(abs(a - node) > least_gap / 2 for node in nodes):
            nodes.append(a)
    offsets = np.array(nodes) - at
    differences = np.array([known[a] for a in nodes])
    coefficients = []
    for order in range(1, len(nodes)):
        differences = np.diff(differences) / (offsets[order:] - offsets[:-order])
        coefficients.append(differences[0])
    reach = np.cumprod(np.r_[1.0, -offsets[1:]])
    sizes, best = np.abs(coefficients), np.array([np.nan, np.inf])
    for used in range(2, len(nodes)):
        # A coefficient can be small by chance, so the two before the first one left out have a say.
        left_out = max(sizes[used - 2] * _DECAY**2, sizes[used - 1] * _DECAY, *sizes[used:][:1])
        if (error := left_out * abs(reach[used])) < best[1]:
            best = np.array([reach[:used] @ coefficients[:used], error])
    return best
