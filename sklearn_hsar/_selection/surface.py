"""The log-likelihood over four coordinates, with the coefficients at their best.

They are the plain model's a and v, the log of the overall variance, and the inverse hyperbolic sine
of the slope for one standard deviation of the residuals.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from .._inference.model import Model
from .._model.covariance import CovarianceParameters
from .._search.quadratic import damped_bfgs
from .._typing import Array
from .propagation import Posterior, Propagation, State, Structure

A, V, VARIANCE, SLOPE = range(4)
# The steepest slope, for one standard deviation of the residuals. It is all but a sharp cut-off.
STEEPEST = 20.0
_STEP = 1e-6
# How closely the sites settle: for differences, and as a share of a step's expected increase.
_FOR_DIFFERENCES, _FOR_STEPS = 1e-10, 3e-3


@dataclass
class Point:
    x: Array
    value: float
    gradient: Array
    posterior: Posterior
    rounding: float
    information: Array  # A guess, improved on the way here.
    exact = False


def residual_spread(plain: Model) -> float:
    """Of y around least squares."""
    return math.sqrt(max(np.mean(plain.likelihood.ols_residual**2), plain.sigma2_eps))


class Surface:
    """An objective for the search. ``gamma`` are the probit's coefficients at slope 0.

    ``price`` is what the exempt units cost the log-likelihood.
    """

    is_costly, has_estimates, has_gradients = True, False, True

    def __init__(
        self, plain: Model, Z: Array, gamma: Array, is_exempt: Array, price: float
    ) -> None:
        self._price = price
        self.plain, self.transform = plain, plain.transform
        self.propagation, self.spread = Propagation(plain, Z, is_exempt), residual_spread(plain)
        self._known = plain.likelihood.known_noise
        middle, reach = math.log(plain.estimate.sigma2), 0.0 if self._known else 50.0
        self.lower = np.r_[self.transform.lower, middle - reach, -math.asinh(STEEPEST)]
        self.upper = np.r_[self.transform.upper, middle + reach, math.asinh(STEEPEST)]
        # A rough maximum would give a wrong curvature.
        self.tol = max(
            min(plain.problem.tol * plain.n_observed, 0.01), 10 * plain.estimate.rounding, 1e-9
        )
        self.origin = self._start(gamma)

    def holding(self, coordinate: float) -> "Surface":
        """With the slope's coordinate fixed."""
        held = copy(self)
        held.lower, held.upper = (np.r_[e[:SLOPE], coordinate] for e in (self.lower, self.upper))
        return held

    def information(self, point: Point) -> Array:
        return point.information

    def slope(self, point: Point, axis: int) -> float:
        return float(point.gradient[axis] * (self.lower[axis] < self.upper[axis]))

    def rough_slopes(self, point: Point) -> Iterator[tuple[float, float]]:
        return iter(())

    def estimated_gradient(self, point: Point) -> Array:
        return point.gradient

    def near(self, point: Point, x: Array) -> Point:
        return self.at(x, point.posterior.state, point.information, _FOR_DIFFERENCES)

    def step(self, point: Point, x: Array, increase: float) -> Point:
        """Its value is -inf where the sites do not settle well enough to tell."""
        increase = max(increase, self.tol)
        with suppress(np.linalg.LinAlgError):
            accuracy = max(_FOR_STEPS * increase, self.tol / 30)
            found = self.at(x, point.posterior.state, point.information, accuracy)
            if found.posterior.residual < increase:
                change = point.gradient - found.gradient
                found.information = damped_bfgs(
                    point.information, x - point.x, change, self.lower < self.upper
                )
                return found
        return replace(point, x=x, value=-np.inf)

    def scale(self, x: Array) -> Array:
        """A moderate step along each coordinate."""
        return np.array([1.0, 2 / self.transform.span(x[A]), 0.7, 0.5])

    def structure(self, x: Array) -> Structure:
        rho, noise, signal, *_ = self.transform.params(x)
        sigma2 = self._known / noise if self._known else math.exp(x[VARIANCE])
        sigma2_eps = self.plain.problem.held.sigma2_eps or noise * sigma2
        return Structure(rho, sigma2_eps, signal * sigma2, math.sinh(x[SLOPE]) / self.spread)

    def locate(self, structure: Structure) -> Array:
        """The inverse of ``structure``."""
        rho, sigma2_eps, sigma2_e, slope = structure
        total = sigma2_eps + sigma2_e
        x = self.transform.locate(CovarianceParameters(rho, sigma2_eps / total, sigma2_e / total))
        x = np.r_[x, math.log(total), math.asinh(slope * self.spread)]
        return np.clip(x, self.lower, self.upper)

    def is_rho_at_bound(self, x: Array) -> bool:
        return self.transform.is_at_bound(self.transform.params(x).rho)

    def is_rho_idle(self, x: Array) -> bool:
        """With no spatial variance, H-SEM's likelihood does not depend on rho."""
        return x[V] == 0 and not self.propagation.mean.spills_over

    def at(self, x: Array, state: State, information: Array, accuracy: float) -> Point:
        structure, log_det = self.structure(x), self.propagation.covariance.filter_log_det
        posterior = self.propagation.at(structure, state, accuracy)
        gradient = posterior.gradient @ self._jacobian(x, structure)
        if self.transform.free[A]:
            ahead = self.transform.params(x[:2] + np.array([_STEP, 0])).rho
            gradient[A] += (log_det(ahead) - log_det(structure.rho)) / _STEP
        return Point(
            x,
            posterior.value - self._price,
            gradient,
            posterior,
            self.plain.estimate.rounding,
            information,
        )

    def _jacobian(self, x: Array, structure: Structure) -> Array:
        of_rho, of_share = np.pad(self.transform.jacobian(x[:2]), ((0, 0), (0, 2)))
        total = structure.sigma2_eps + structure.sigma2_e
        of_noise, of_signal = -total * of_share, total * of_share
        of_noise[VARIANCE], of_signal[VARIANCE] = structure.sigma2_eps, structure.sigma2_e
        if self._known:
            of_noise, of_signal = np.zeros(4), of_share * total**2 / self._known
        return np.array([of_rho, of_noise, of_signal, [0, 0, 0, math.cosh(x[SLOPE]) / self.spread]])

    def _start(self, gamma: Array) -> Point:
        """The maximum at slope 0, given the probit's coefficients, and a guess at the curvature."""
        plain, data = self.plain, self.propagation
        margins = data.margins(data.Z @ gamma)
        state = State(margins, np.zeros(margins.size), np.r_[plain.estimate.beta, gamma])
        x = np.r_[plain.estimate.x, math.log(plain.estimate.sigma2), 0.0]
        curvature = np.diag([0.1, 1.0, 0.1, 0.1])
        point = self.at(x, state, curvature, self.tol)
        curvature[:2, :2] += plain.estimate.information
        if not self._known:
            off_ridge = np.r_[-plain.likelihood.variance_slopes(plain.point), 1.0, 0.0]
            curvature += np.outer(off_ridge, off_ridge) * plain.n_observed / 2
        # The data usually show the slope about a tenth as well as if every response were known.
        curvature[SLOPE, SLOPE] += point.posterior.precisions.sum() / 10
        return point
