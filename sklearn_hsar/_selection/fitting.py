"""From a plain fit to the estimate with selection, and its covariance."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg, special

from .._inference import information
from .._inference.model import Model
from .._linalg.patterns import invert_order
from .._model.design import Basis
from .._typing import Array
from .districts import Districts
from .estimate import RHO, SIGMA2_E, SIGMA2_EPS, Estimate, Means, Sites, has_selection
from .maximum import Maximum, Multistart
from .probit import Probit, fit_probit, penalty
from .propagation import Posterior, Propagation, State, Structure
from .surface import SLOPE, A, Point, Surface, V

# A maximum within this of the best, and this far off on the slope's coordinate, is a rival.
_CLOSE, _APART = 2.0, 0.3
_UNDERSTATED = 2.0


class Fitter:
    """``basis`` is for the covariates of selection, which come first among the plain model's."""

    def __init__(self, plain: Model, basis: Basis, report: Callable[[str], None]) -> None:
        self.plain, self.basis, self._report = plain, basis, report
        self._Z = basis.apply(plain.problem.X[:, : basis.center.size])
        self._back = invert_order(plain.workspace.covariance.units)
        self._is_observed = plain.workspace.is_observed
        self._multistarts: dict[bytes, Multistart] = {}
        self._districts = Districts.none(len(self._Z))
        self._probit = fit_probit(self._Z, self._is_observed)
        if not self._is_observed.all():
            surprise = -special.log_ndtr(-self._Z @ self._probit.coef)
            self._districts = Districts.find(plain.problem.W, self._is_observed, surprise)
        self._in_district = self._districts.labels > 0

    def _probit_without(self, is_exempt: Array) -> Probit:
        if not is_exempt.any():
            return self._probit
        return fit_probit(self._Z[~is_exempt], self._is_observed[~is_exempt])

    @cached_property
    def _null(self) -> Estimate:
        """The plain model beside a probit."""
        plain, probit = self.plain, self._probit_without(self._in_district)
        fitted, values = plain.estimate, plain.parameters()
        value = fitted.log_likelihood + probit.value - self._districts.price(self._in_district)
        structure = Structure(values.rho, values.sigma2_eps, values.sigma2_e, 0.0)
        means = Means(fitted.rho, fitted.beta, fitted.field, np.zeros(len(self._Z)))
        coef = self.basis.to_original() @ probit.coef
        return Estimate(structure, means, coef, value, value, fitted.n_iter, fitted.converged)

    def _multistart(self, is_exempt: Array) -> Multistart:
        if (key := is_exempt.tobytes()) not in self._multistarts:
            gamma, price = self._probit_without(is_exempt).coef, self._districts.price(is_exempt)
            surface = Surface(self.plain, self._Z, gamma, is_exempt, price)
            self._multistarts[key] = Multistart(surface, self._report)
        return self._multistarts[key]

    def _best(self, maximise: Callable[[Multistart], Maximum]) -> Maximum:
        """With the districts that selection hardly explains exempt from it, if that fits better."""
        found = maximise(self._multistart(np.zeros(len(self._Z), dtype=bool)))
        if not self._in_district.any():
            return found
        seen, without = (
            found.search.point.posterior,
            Propagation(self.plain, self._Z, self._in_district),
        )
        moved = seen.field - without.at(seen.structure, seen.state, 0.01).field
        # Its gaps are unlikely even so, and so is the field that makes them likelier.
        surprise = seen.structure.slope * seen.pull * moved / 2 - special.log_ndtr(
            seen.state.margins
        )
        # This fit has bent itself to explain the districts, so it understates their surprise.
        is_exempt = self._districts.are_unexplained(_UNDERSTATED * surprise[self._back])
        if not is_exempt.any():
            return found
        other = maximise(self._multistart(is_exempt))
        return max(found, other, key=lambda maximum: maximum.search.point.value)

    def at_slope(self, slope: float, fitted: Estimate) -> Estimate:
        """Without standard errors. ``fitted`` is at any slope, and may serve as a start."""
        if slope == 0 or not has_selection(self.plain):
            return self._null
        start, units = None, self.plain.workspace.covariance.units
        if (sites := fitted.sites) is not None:
            coef = np.r_[fitted.means.beta, np.zeros(self.basis.rank)]
            start = fitted.structure, State(sites.margins[units], sites.variances[units], coef)
        maximum = self._best(lambda multistart: multistart.at_slope(slope, start))
        return self._estimate(maximum, maximum.search.point)

    def fit(self, slope: float | None) -> Estimate:
        if slope == 0 or not has_selection(self.plain):
            to_original = self.basis.to_original()
            of_probit = (
                to_original @ self._probit_without(self._in_district).covariance @ to_original.T
            )
            matrix = linalg.block_diag(information.covariance(self.plain).matrix, of_probit, 0)
            self._null.covariance = _without(matrix, ~(np.diag(matrix) > 0))
            return self._null
        maximum = self._best(
            lambda each: each.over_slopes() if slope is None else each.at_slope(slope).confirmed()
        )
        top = maximum.stencil.center
        estimate, posterior = self._estimate(maximum, top), top.posterior
        margins, variances, _ = posterior.state
        estimate.sites = Sites(*(a[self._back] for a in (margins, variances, posterior.precisions)))
        estimate.coef_root = _inverse_root(posterior.information)
        estimate.covariance = self._covariance(estimate, maximum)
        if np.isfinite(maximum.slope_error):
            estimate.slope_effects = self._slope_effects(maximum)
        for other in maximum.others[::-1]:
            if abs(other.x[SLOPE] - top.x[SLOPE]) > _APART and other.value > top.value - _CLOSE:
                estimate.rival_slope = other.posterior.structure.slope
        return estimate

    def _means(self, posterior: Posterior) -> Means:
        structure, back = posterior.structure, self._back
        errors = structure.slope * structure.sigma2_eps * posterior.pull[back]
        beta = posterior.state.coef[: self.plain.basis.rank]
        errors[self.plain.workspace.is_observed] = 0.0
        return Means(structure.rho, beta, posterior.field[back], errors)

    def _estimate(self, maximum: Maximum, point: Point) -> Estimate:
        posterior, search = point.posterior, maximum.search
        gamma = posterior.state.coef[self.plain.basis.rank :]
        coef = self.basis.to_original() @ gamma
        coef[0] -= posterior.structure.slope * maximum.surface.propagation.level
        values = point.value + penalty(gamma), self._null.log_likelihood
        means = self._means(posterior)
        return Estimate(posterior.structure, means, coef, *values, search.n_iter, search.converged)

    def _covariance(self, estimate: Estimate, maximum: Maximum) -> Array:
        """That of the coefficients given the rest, plus what the rest pass on."""
        plain, surface = self.plain, maximum.surface
        of_plain, of_selection = plain.to_original(estimate.structure.rho), self.basis.to_original()
        to_all = linalg.block_diag(of_plain, np.zeros((3, 0)), of_selection, np.zeros((1, 0)))
        root = to_all @ estimate.coef_root
        passed_on = maximum.stencil.passed_on(
            lambda point: self._estimate(maximum, point).as_array(plain)
        )
        if passed_on is None or not estimate.converged:
            return np.full((len(root),) * 2, np.nan)
        matrix = root @ root.T + passed_on @ passed_on.T
        unknown, x = ~(np.diag(matrix) > 0), maximum.stencil.center.x
        spatial = unknown[: len(of_plain) + 3]
        spatial[RHO] |= not maximum.free[A]
        spatial[SIGMA2_EPS] |= not maximum.free[V] and x[V] > 0
        # At rho's bound, sigma2_e is only what makes up for the distance that rho keeps from it.
        spatial[SIGMA2_E] |= surface.is_rho_at_bound(x) and plain.problem.measurement_error
        return _without(matrix, unknown)

    def _slope_effects(self, maximum: Maximum) -> Means:
        """The other parameters follow the slope, as they do in the profile likelihood."""

        def joined(point: Point) -> Array:
            return np.hstack([point.x[SLOPE], *vars(self._means(point.posterior)).values()])

        root = maximum.stencil.passed_on(joined)
        assert root is not None
        changes = root[1:] @ root[0] / maximum.slope_error
        rho, beta, rest = np.split(changes, [1, 1 + self.plain.basis.rank])
        return Means(float(rho[0]), beta, *np.split(rest, 2))


def _inverse_root(matrix: Array) -> Array:
    """Scaled first, since beta is in the units of y and gamma has none."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return vectors / np.outer(scale, np.sqrt(np.maximum(values, 1e-15)))


def _without(matrix: Array, unknown: Array) -> Array:
    matrix[unknown] = matrix[:, unknown] = np.nan
    return matrix
