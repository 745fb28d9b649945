"""From a plain fit to the estimate with selection, and its covariance."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg

from .._inference import information
from .._inference.model import Model
from .._linalg.patterns import invert_order
from .._model.design import Basis
from .._typing import Array
from .curvature import Curvature
from .estimate import RHO, SIGMA2_E, SIGMA2_EPS, Estimate, Means, Sites, has_selection
from .maximum import Multistart
from .probit import fit_probit, log_probability, penalty
from .propagation import Posterior, State, Structure
from .search import Maximum
from .surface import SLOPE, A, Surface, V

# A maximum within this of the best, and this far off on the slope's coordinate, is a rival.
_CLOSE, _APART = 2.0, 0.3


class Fitter:
    """``basis`` is for the covariates of selection, which come first among the plain model's."""

    def __init__(self, plain: Model, basis: Basis, report: Callable[[str], None]) -> None:
        self.plain, self.basis, self._report = plain, basis, report
        self._Z = basis.apply(plain.problem.X[:, : basis.center.size])
        self._back = invert_order(plain.workspace.covariance.units)
        self._null = self._at_random()

    def _at_random(self) -> Estimate:
        """The plain model beside a probit."""
        plain, sign = self.plain, np.where(self.plain.workspace.is_observed, 1.0, -1.0)
        fitted, to_original = plain.estimate, self.basis.to_original()
        gamma, value = np.full(self.basis.rank, np.nan), fitted.log_likelihood
        self._probit_covariance = np.outer(gamma, gamma)
        if sign.min() < 0:
            gamma, curvature = fit_probit(self._Z, sign)
            value += log_probability(sign * (self._Z @ gamma), gamma) + penalty(gamma)
            self._probit_covariance = np.linalg.inv(curvature)
        self._probit_coef, values = gamma, plain.parameters()
        structure = Structure(values.rho, values.sigma2_eps, values.sigma2_e, 0.0)
        means = Means(fitted.rho, fitted.beta, fitted.field, np.zeros(sign.size))
        return Estimate(
            structure, means, to_original @ gamma, value, value, fitted.n_iter, fitted.converged
        )

    @cached_property
    def multistart(self) -> Multistart:
        return Multistart(Surface(self.plain, self._Z), self._probit_coef, self._report)

    def at_slope(self, slope: float, fitted: Estimate) -> Estimate:
        """Without standard errors. ``fitted`` is at any slope, and may serve as a start."""
        if slope == 0 or not has_selection(self.plain):
            return self._null
        start, units = None, self.plain.workspace.covariance.units
        if (sites := fitted.sites) is not None:
            coef = np.r_[fitted.means.beta, np.zeros(self.basis.rank)]
            start = fitted.structure, State(sites.margins[units], sites.variances[units], coef)
        maximum = self.multistart.at_slope(slope, start)
        return self._estimate(maximum, maximum.point.posterior)

    def fit(self, slope: float | None) -> Estimate:
        if slope == 0 or not has_selection(self.plain):
            to_original = self.basis.to_original()
            of_probit = to_original @ self._probit_covariance @ to_original.T
            matrix = linalg.block_diag(information.covariance(self.plain).matrix, of_probit, 0)
            self._null.covariance = _without(matrix, ~(np.diag(matrix) > 0))
            return self._null
        others: list[Maximum] = []
        if slope is None:
            maximum, curvature, others = self.multistart.over_slopes()
        else:
            maximum, curvature = self.multistart.confirmed(self.multistart.at_slope(slope), False)
        posterior = curvature.center.posterior
        estimate = self._estimate(maximum, posterior)
        margins, variances, _ = posterior.state
        estimate.sites = Sites(*(a[self._back] for a in (margins, variances, posterior.precisions)))
        estimate.coef_root = _inverse_root(posterior.information)
        estimate.covariance = self._covariance(estimate, maximum, curvature)
        if np.isfinite(curvature.slope_error()):
            estimate.slope_effects = self._slope_effects(curvature)
        for other in others[::-1]:
            is_apart = abs(other.point.x[SLOPE] - maximum.point.x[SLOPE]) > _APART
            if is_apart and other.point.value > maximum.point.value - _CLOSE:
                estimate.rival_slope = other.point.posterior.structure.slope
        return estimate

    def _means(self, posterior: Posterior) -> Means:
        structure, back = posterior.structure, self._back
        errors = structure.slope * structure.sigma2_eps * posterior.pull[back]
        beta = posterior.state.coef[: self.plain.basis.rank]
        errors[self.plain.workspace.is_observed] = 0.0
        return Means(structure.rho, beta, posterior.field[back], errors)

    def _estimate(self, maximum: Maximum, posterior: Posterior) -> Estimate:
        gamma = posterior.state.coef[self.plain.basis.rank :]
        coef = self.basis.to_original() @ gamma
        coef[0] -= posterior.structure.slope * self.multistart.surface.propagation.level
        values = posterior.value + penalty(gamma), self._null.log_likelihood
        means = self._means(posterior)
        return Estimate(
            posterior.structure, means, coef, *values, maximum.n_iter, maximum.converged
        )

    def _covariance(self, estimate: Estimate, maximum: Maximum, curvature: Curvature) -> Array:
        """That of the coefficients given the rest, plus what the rest pass on."""
        plain, surface = self.plain, self.multistart.surface
        of_plain, of_selection = plain.basis.to_original(), self.basis.to_original()
        to_all = linalg.block_diag(of_plain, np.zeros((3, 0)), of_selection, np.zeros((1, 0)))
        root = to_all @ estimate.coef_root
        if curvature.is_singular or not estimate.converged:
            return np.full((len(root),) * 2, np.nan)
        points = (curvature.center, *curvature.around)
        slopes = curvature.slopes(
            [self._estimate(maximum, p.posterior).as_array(plain.basis) for p in points]
        )
        matrix = root @ root.T + slopes @ np.linalg.inv(curvature.matrix) @ slopes.T
        unknown, x = ~(np.diag(matrix) > 0), curvature.center.x
        spatial = unknown[: len(of_plain) + 3]
        spatial[RHO] |= not curvature.free[A]
        spatial[SIGMA2_EPS] |= not curvature.free[V] and x[V] > 0
        # At rho's bound, sigma2_e is only what makes up for the distance that rho keeps from it.
        spatial[SIGMA2_E] |= surface.is_rho_at_bound(x) and plain.problem.measurement_error
        return _without(matrix, unknown)

    def _slope_effects(self, curvature: Curvature) -> Means:
        """The other parameters follow the slope, as they do in the profile likelihood."""
        move = np.linalg.inv(curvature.matrix)[-1] / curvature.slope_error()
        means = [vars(self._means(p.posterior)) for p in (curvature.center, *curvature.around)]

        def change(name: str) -> Array:
            return curvature.slopes([np.atleast_1d(each[name]) for each in means]) @ move

        return Means(float(change("rho")[0]), change("beta"), change("field"), change("errors"))


def _inverse_root(matrix: Array) -> Array:
    """Scaled first, since beta is in the units of y and gamma has none."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return vectors / np.outer(scale, np.sqrt(np.maximum(values, 1e-15)))


def _without(matrix: Array, unknown: Array) -> Array:
    matrix[unknown] = matrix[:, unknown] = np.nan
    return matrix
