"""The likelihood of the responses and of which units have one, by expectation propagation.

Unit i is observed with probability Phi(t), where its index t is z'gamma + slope * y. A missing
unit's factor is not Gaussian in its latent value f. It is replaced by a Gaussian site, which gives
f the right mean and variance when joined with what all other units say of it, its cavity. The
posterior's precision is then Q with another diagonal. Observed units' probit factors get sites too,
which makes the same update Newton's method for beta and gamma.

At the fixed point, the log-likelihood is stationary in the sites. So its gradient takes them as
given. All arrays are in the solver's order.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._inference.model import Model
from .._linalg.selected_inversion import inverse_on
from .._model.regression import solve
from .._model.sparse import SparseCovariance
from .._typing import Array
from .probit import CERTAIN, RIDGE, log_cdf_slopes, log_probability

# The least sigma2_eps, as a share of sigma2_e. Rounding and the error of using it both are 1e-8.
_LEAST_NOISE = 1e-8
_MOST_SWEEPS, _MOST_STEPS = 60, 8


class Structure(NamedTuple):
    """The parameters that are not linear."""

    rho: float
    sigma2_eps: float
    sigma2_e: float
    slope: float

    @property
    def noise(self) -> float:
        """sigma2_eps, kept above 0."""
        return self.sigma2_eps + _LEAST_NOISE * self.sigma2_e


class State(NamedTuple):
    """What one evaluation hands to the next. It changes little with the parameters."""

    margins: Array
    variances: Array  # Of each cavity, and 0 for an observed unit.
    coef: Array  # beta and then gamma, for the two bases.


@dataclass
class Posterior:
    structure: Structure
    state: State
    value: float
    gradient: Array  # By the structure, without the slope of log det A.
    residual: float  # About what further sweeps could change the value by.
    field: Array
    pull: Array  # The slope of each unit's log probability by its index.
    precisions: Array  # Of the sites, for the index.
    information: Array  # Of the coefficients.


class Propagation:
    """``Z`` has the covariates of selection, in the order of W.

    Exempt units are unobserved for some other reason, and so say nothing.
    """

    def __init__(self, plain: Model, Z: Array, is_exempt: Array) -> None:
        covariance, observations = plain.workspace.covariance, plain.problem.observations
        assert isinstance(covariance, SparseCovariance)
        self.covariance, self.mean, self.units = covariance, plain.workspace.mean, covariance.units
        self.local = plain.workspace.level  # The row of the design that does not spill over.
        self.X = np.asfortranarray(plain.basis.apply(plain.problem.X[self.units]) - self.local)
        self.Z, self._is_exempt = np.asfortranarray(Z[self.units]), is_exempt[self.units]
        self.is_observed = plain.workspace.is_observed[self.units]
        self.sign = np.where(self.is_observed, 1.0, -1.0)
        self.y = np.bincount(observations.units, observations.y, self.units.size)[self.units]
        # Indices use y less this, so that gamma's intercept hardly moves with the slope.
        self.level = float(observations.y.mean())

    def margins(self, standardised_indices: Array) -> Array:
        return np.where(self._is_exempt, CERTAIN, self.sign * standardised_indices)

    def at(self, structure: Structure, state: State, accuracy: float) -> Posterior:
        """Sweep from that state until the residual is below ``accuracy``, or will not fall."""
        trend = self.mean.trend(self.covariance.solve_filter, structure.rho, self.X) + self.local
        state = state._replace(margins=np.where(self._is_exempt, CERTAIN, state.margins))
        best, damping, last = None, 1.0, np.inf
        for _ in range(_MOST_SWEEPS):
            found = _Sweep(self, structure, trend, state).run(accuracy)
            if not np.isfinite([found.value, found.residual, *found.gradient]).all():
                raise np.linalg.LinAlgError("The likelihood overflowed.")
            best = found if best is None or found.residual < best.residual else best
            # All sites move at once, and can overshoot together.
            damping = damping / 2 if found.residual > last else min(damping * 1.2, 1.0)
            if found.residual <= accuracy or damping < 0.02:
                break
            mixed = (
                old + damping * (new - old) for old, new in zip(state, found.state, strict=True)
            )
            state, last = State(*mixed), found.residual
        assert best is not None
        return best


class _Sites(NamedTuple):
    pull: Array
    bend: Array  # Minus the slope of the pull.
    precisions: Array
    centers: Array  # The mean of each index, under its cavity and its true factor.


class _Solution(NamedTuple):
    coef: Array
    scaled_field: Array  # Over sigma2_e, so that it stays informative where that is 0.
    latent: Array
    indices: Array
    pull: Array  # Of the sites, at those indices.


class _Sweep:
    """One factorisation and one selected inversion, at the sites' present precisions."""

    def __init__(self, data: Propagation, structure: Structure, trend: Array, state: State) -> None:
        self.data, self.structure, self.trend, self.state = data, structure, trend, state
        self.slopes = structure.slope * ~data.is_observed  # Of each index, by its latent value.
        self.first_sites = self._sites(state.margins, state.variances)
        self.precisions = self.first_sites.precisions
        self.diagonal = data.is_observed / structure.noise + self.slopes**2 * self.precisions
        normal = data.covariance.normal
        self.factor = normal.new_sparse_cholesky()
        values = normal.values(structure.rho, structure.sigma2_e * self.diagonal)
        self.log_det = self.factor.factorize(values)
        self.responses, self.information = self._eliminate_field()
        self.inverse = inverse_on(normal.pattern, *self.factor.lower())
        self.posterior_variances = structure.sigma2_e * self.inverse[normal.diagonal]
        kept = np.maximum(1 - self.diagonal * self.posterior_variances, 1e-12)
        self.variances = self.posterior_variances / kept * ~data.is_observed

    def _spreads(self, variances: Array) -> Array:
        """The standard deviation of each index under its cavity, with the probit's own noise."""
        return np.sqrt(1 + self.slopes**2 * (self.structure.noise + variances))

    def _sites(self, margins: Array, variances: Array) -> _Sites:
        (mills, bend), spreads = log_cdf_slopes(margins), self._spreads(variances)
        pull, bend, of_index = (
            self.data.sign * mills / spreads,
            bend / spreads**2,
            self.slopes**2 * variances,
        )
        centers = self.data.sign * margins * spreads + of_index * pull
        return _Sites(pull, bend, bend / (1 - of_index * bend), centers)

    def _eliminate_field(self) -> tuple[Array, Array]:
        """How the scaled field responds to each coefficient, and their information given that."""
        T, Z, p = self.trend, self.data.Z, self.trend.shape[1]
        cross = np.empty((len(Z), p + Z.shape[1]), order="F")
        np.multiply(T, self.diagonal[:, None], out=cross[:, :p])
        np.multiply(Z, (self.slopes * self.precisions)[:, None], out=cross[:, p:])
        responses, of_beta = self.factor.solve(cross), T.T @ cross
        of_gamma = (Z.T * self.precisions) @ Z + RIDGE * np.eye(Z.shape[1])
        information = np.block([[of_beta], [of_beta[:, p:].T, of_gamma]])
        information -= self.structure.sigma2_e * (cross.T @ responses)
        return -responses, (information + information.T) / 2

    def _solve(self, sites: _Sites, coef: Array) -> _Solution:
        """The best coefficients and field under these sites, by one step from ``coef``."""
        data, (_, _, sigma2_e, slope), p = self.data, self.structure, self.trend.shape[1]

        def at(coef: Array, scaled_field: Array) -> tuple[_Solution, Array]:
            latent = self.trend @ coef[:p] + sigma2_e * scaled_field
            values = np.where(data.is_observed, data.y, latent) - data.level
            indices = data.Z @ coef[p:] + slope * values
            pull = sites.pull + self.precisions * (sites.centers - indices)
            misses = (data.y - latent) * data.is_observed / self.structure.noise
            return _Solution(coef, scaled_field, latent, indices, pull), misses + self.slopes * pull

        scaled_field = self.factor.solve(at(coef, np.zeros(data.y.size))[1])
        solution, forces = at(coef, scaled_field)
        gradient = np.r_[self.trend.T @ forces, data.Z.T @ solution.pull - RIDGE * coef[p:]]
        step = solve(self.information, gradient)
        return at(coef + step, scaled_field + self.responses @ step)[0]

    def _margins(self, solution: _Solution) -> Array:
        cavities = solution.indices - self.slopes**2 * self.variances * solution.pull
        return self.data.margins(cavities / self._spreads(self.variances))

    def _staleness(self, sites: _Sites) -> float:
        """The divergence of the posterior at these precisions from that which was factorised."""
        changes = self.slopes**2 * self.posterior_variances * (sites.precisions - self.precisions)
        return float(changes @ changes / 4)

    def run(self, accuracy: float) -> Posterior:
        """Settle the means, which takes only solves."""
        solution = self._solve(self.first_sites, self.state.coef)
        sites, gain = self._sites(margins := self._margins(solution), self.variances), np.inf
        for _ in range(_MOST_STEPS):
            ahead = self._solve(sites, solution.coef)
            move = ahead.indices - solution.indices
            force = sites.pull + self.precisions * (sites.centers - solution.indices)
            last, gain = gain, abs((force - solution.pull) @ move) / 2
            # Precisions that are far too small make the step too long. The next sweep renews them.
            if not gain < last or (sites.precisions - self.precisions) @ move**2 > 2 * gain:
                break
            solution, margins = ahead, self._margins(ahead)
            sites = self._sites(margins, self.variances)
            if gain < max(accuracy, self._staleness(sites)) or gain > last / 2:
                break
        return Posterior(
            self.structure,
            State(margins, self.variances, solution.coef),
            self._value(solution, margins),
            self._gradient(solution, sites),
            float(gain + self._staleness(sites)),
            self.structure.sigma2_e * solution.scaled_field,
            sites.pull,
            self.precisions,
            self.information,
        )

    def _value(self, solution: _Solution, margins: Array) -> float:
        data, structure, seen = self.data, self.structure, self.data.is_observed
        errors = (data.y - solution.latent)[seen]
        innovations = data.covariance.apply_filter(structure.rho, solution.scaled_field)
        squares = errors @ errors / structure.noise + structure.sigma2_e * innovations @ innovations
        log_det = self.log_det - 2 * data.covariance.filter_log_det(structure.rho)
        log_det += errors.size * math.log(2 * math.pi * structure.noise)
        # Each true factor takes the place of its site, under the cavity.
        of_index = self.slopes**2 * self.variances
        of_sites = np.sum(of_index * solution.pull**2 + np.log1p(of_index * self.precisions))
        selection = log_probability(margins, solution.coef[self.trend.shape[1] :])
        return float(selection + (of_sites - squares - log_det) / 2)

    def _gradient(self, solution: _Solution, sites: _Sites) -> Array:
        data, (rho, _, sigma2_e, slope), noise = self.data, self.structure, self.structure.noise
        seen, normal, W = data.is_observed, data.covariance.normal, data.covariance.W
        field = sigma2_e * solution.scaled_field
        innovations = data.covariance.apply_filter(rho, solution.scaled_field)
        spilling = solution.latent - field - data.local @ solution.coef[: data.local.size]
        pushed = sum(data.mean.feedback(W, spilling), W @ field)
        by_rho = innovations @ pushed - normal.trace_of_slope(rho, self.inverse) / 2
        by_signal = (innovations @ innovations - self.diagonal @ self.inverse[normal.diagonal]) / 2
        # Twice the slope of a missing unit's log probability by the variance of its index.
        widening = (sites.pull**2 - sites.bend) * ~seen
        w = (data.y - solution.latent)[seen] / noise
        trace = np.sum(1 - self.posterior_variances[seen] / noise) / noise
        by_noise = (w @ w - trace + slope**2 * widening.sum()) / 2
        cavities = solution.latent - self.slopes * self.variances * solution.pull
        by_slope = sites.pull @ (np.where(seen, data.y, cavities) - data.level)
        by_slope += slope * widening @ (noise + self.variances)
        return np.array([by_rho, by_noise, by_signal + _LEAST_NOISE * by_noise, by_slope])
