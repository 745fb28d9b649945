"""What is fitted and what was found, as plain data; and the solvers built from them on demand."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._linalg.filter import Filter
from .._linalg.normal import NormalMatrix
from .._linalg.patterns import invert_order, same, submatrix
from .._linalg.spectrum import RhoRange
from .._linalg.threads import single_threaded_blas
from .._typing import Array, Sparse
from .covariance import Covariance, CovarianceParameters
from .dense import DenseCovariance
from .design import Basis
from .joint import JointCovariance
from .likelihood import Likelihood
from .mean import MEANS
from .observations import Observations
from .shocks import Dependence, Shocks, Values
from .sparse import SparseCovariance
from .transform import Held, Transform

# Units from which dense blocks are large enough for BLAS threads to help more than they hinder.
_THREADED_FROM = {"mml-p": 250_000, "direct": 1_500}


@dataclass
class Problem:
    """All n units, in the order of W. Rows of X are NaN for units that were never described."""

    kind: str
    W: Sparse
    X: Array
    observations: Observations
    intercept: bool
    measurement_error: bool
    solver: str
    tol: float
    max_iter: int
    # A covariate that, even in H-SAM, acts on its own unit alone.
    local_column: int | None = None
    restricted: bool = False  # REML
    precision_share: float = 1.0  # Of the weights, in the log-determinant. For heavy tails.
    held: Held = field(default_factory=Held)
    # Whether an island looks to an average neighbour, for which the other rows of W sum to 1.
    averages_islands: bool = False
    dependences: tuple[Dependence, ...] = ()  # Among the field's shocks.

    @property
    def estimates_noise(self) -> bool:
        return self.measurement_error and self.held.sigma2_eps is None

    @property
    def variances_merge(self) -> bool:
        """Only their sum can be estimated, and it is all counted as sigma2_eps."""
        return self.measurement_error and self.held.merges_variances(
            self.observations, self.dependences
        )

    @property
    def n_covariance_parameters(self) -> int:
        """Of rho and the variances, those that are estimated."""
        of_field = (self.held.rho is None) + (not self.variances_merge)
        of_field += sum(own.held is None for own in self.dependences)
        return of_field + self.estimates_noise + len(self.observations.terms)

    def transform(self, rho_min: float, rho_max: float) -> Transform:
        return Transform(
            rho_min, rho_max, self.measurement_error, self.observations, self.held, self.dependences
        )

    def observed_rows(self, values: Array) -> Array:
        """From the units' covariates, or what has become of them, to the observations'."""
        rows, offsets = values[self.observations.units], self.observations.offsets
        if offsets is not None:
            rows[:, : offsets.shape[1]] += offsets
        return rows


@dataclass
class Estimate:
    """The maximum. ``beta`` and ``gram`` refer to the basis, and ``x`` to the transform."""

    rho_min: float
    rho_max: float
    x: Array
    rho: float
    noise: float
    signal: float
    sigma2: float
    beta: Array
    gram: Array
    log_det: float
    rounding: float
    information: Array
    log_likelihood: float
    ols_log_likelihood: float
    other_maxima: Array  # rows of x and the log-likelihood
    trend: Array
    field: Array
    n_iter: int
    converged: bool
    exact: bool
    terms: tuple[float, ...]
    shocks: Values

    @property
    def params(self) -> CovarianceParameters:
        return CovarianceParameters(self.rho, self.noise, self.signal, self.terms, self.shocks)


def _sparse_part(covariance: Covariance) -> SparseCovariance | None:
    """The sparse solver of the field alone."""
    alone = covariance.alone if isinstance(covariance, JointCovariance) else covariance
    return alone if isinstance(alone, SparseCovariance) else None


class Workspace:
    """Factors are rebuilt on demand and never saved. Use them inside ``in_use()``."""

    def __init__(
        self, problem: Problem, basis: Basis, backend: str, earlier: "Workspace | None" = None
    ) -> None:
        """The orderings of an ``earlier`` workspace are reused where the graph is the same."""
        self.problem, self.basis, self.backend = problem, basis, backend
        self.mean = MEANS[problem.kind]
        self.is_observed = np.bincount(problem.observations.units, minlength=len(problem.X)) > 0
        self._lock = threading.RLock()
        reusable = earlier and earlier.backend == backend and same(earlier.problem.W, problem.W)
        self._orderings: dict[bytes, NormalMatrix] = (
            dict(earlier._orderings) if earlier and reusable else {}
        )

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Sole use of the factors, with the threads that suit their size."""
        large = self.is_observed.size >= _THREADED_FROM[self.problem.solver]
        with self._lock, nullcontext() if large else single_threaded_blas:
            yield

    def new_covariance(
        self, W: Sparse, units: Array, normal: NormalMatrix | None = None, kept: Array | None = None
    ) -> Covariance:
        """The solver for a graph in which the observations belong to these units.

        With ``kept``, it has only the observations marked. Their weights keep their scale.
        """
        weights = self.problem.observations.relative_weights
        terms, dependences = self.problem.observations.terms, self.problem.dependences
        if kept is not None:
            terms = tuple(term.among(kept) for term in terms)
            units, weights = units[kept], None if weights is None else weights[kept]
        if self.problem.solver == "direct":
            return DenseCovariance(W, units, weights, terms, dependences)
        alone = SparseCovariance(W, units, weights, self.backend, normal)
        return (
            JointCovariance(alone, terms, dependences, self.backend)
            if terms or dependences
            else alone
        )

    def covariance_of(self, kept: Array) -> Covariance:
        """The solver on all units for the observations marked."""
        if kept.all():
            return self.covariance
        normal = alone.normal if (alone := _sparse_part(self.covariance)) else None
        return self.new_covariance(self.problem.W, self.problem.observations.units, normal, kept)

    def _covariance_on(self, kept: Array) -> Covariance:
        """The solver on the units marked."""
        W, units = self.problem.W, np.flatnonzero(kept)
        W, key = (W, b"") if kept.all() else (submatrix(W, units), np.packbits(kept).tobytes())
        observed = (np.cumsum(kept) - 1)[self.problem.observations.units]
        covariance = self.new_covariance(W, observed, self._orderings.get(key))
        if alone := _sparse_part(covariance):
            self._orderings = {k: v for k, v in self._orderings.items() if not (k and key)}
            self._orderings[key] = alone.normal
        covariance.units = units[covariance.units]
        return covariance

    @cached_property
    def rho_range(self) -> RhoRange:
        return RhoRange(self.problem.W, self.whole_filter)

    @cached_property
    def components(self) -> Array:
        return connected_components(self.problem.W, directed=False)[1]

    @cached_property
    def is_informed(self) -> Array:
        """Whether a unit is connected to any observation. The rest don't enter the likelihood."""
        if self.is_observed.all() or self.problem.dependences:
            return np.ones(self.is_observed.size, dtype=bool)
        return np.bincount(self.components, self.is_observed)[self.components] > 0

    @cached_property
    def covariance(self) -> Covariance:
        """The solver on all units."""
        return self._covariance_on(np.ones(self.is_observed.size, dtype=bool))

    @cached_property
    def likelihood(self) -> Likelihood:
        problem = self.problem
        informed = self.is_informed
        covariance = self.covariance if informed.all() else self._covariance_on(informed)
        basis, observations, order = self.basis, problem.observations, covariance.incidence.order
        X, local = problem.X.take(covariance.units, axis=0), None
        # A unit that was never described has no observation and, in H-SEM, no effect.
        Z = basis.apply(X)
        Z[np.isnan(Z)] = 0.0
        if problem.local_column is not None:
            own = basis.part_from(X, problem.local_column)
            Z, local = Z - own, own[covariance.incidence.units]
        if self.level.any():
            Z, local = (
                Z - self.level,
                self.level + (np.zeros((order.size, 1)) if local is None else local),
            )
        if observations.offsets is not None:
            offsets = basis.apply_to_changes(observations.offsets[order])
            local = offsets if local is None else local + offsets
        restriction = basis.log_det_to_original() if problem.restricted else None
        y = observations.y[order]
        known = problem.held.sigma2_eps and problem.held.sigma2_eps / observations.weight_scale
        options = problem.intercept, restriction, problem.precision_share, known
        return Likelihood(covariance, self.mean, Z, local, y, *options)

    def whole_filter(self) -> Filter:
        """A filter with the eigenvalues of the whole W."""
        if self.is_informed.all() and (alone := _sparse_part(self.covariance)):
            return alone.filter
        return self._filter

    @cached_property
    def _filter(self) -> Filter:
        return Filter(self.problem.W, self.backend)

    @property
    def _is_symmetric(self) -> bool:
        alone = _sparse_part(self.likelihood.covariance)
        return alone is not None and alone.filter.is_symmetric

    @cached_property
    def average(self) -> Array:
        """The row of Z that an average unit spills, if an island is to look to one. Else zeros."""
        problem = self.problem
        if not (problem.averages_islands and problem.intercept and self.mean.spills_over):
            return np.zeros(self.basis.rank)
        X, column = problem.X.mean(axis=0, keepdims=True), problem.local_column
        return (self.basis.apply(X) - (0 if column is None else self.basis.part_from(X, column)))[0]

    @cached_property
    def level(self) -> Array:
        """With islands, only departures from this row of Z spill over. Without, it is zeros.

        The two forms are one model on the linked units, with the intercept written another way.
        """
        return self.average * (np.diff(self.problem.W.indptr) == 0).any()

    def local_effects(self, X: Array, beta: Array) -> Array:
        """The part of the mean that does not spill over."""
        column, level = self.problem.local_column, self.level @ beta
        return level if column is None else level + self.basis.part_from(X, column) @ beta

    def trend(self, rho: float, X: Array, beta: Array) -> Array:
        """The mean of all units, for a vector or columns of coefficients, in the order of W."""
        local = self.local_effects(X, beta)
        return self.mean.trend(self.solve_filter, rho, self.basis.apply(X) @ beta - local) + local

    def solve_filter(self, rho: float, direct: Array) -> Array:
        """inv(A) times direct effects on all units, in the order of W."""
        if self.problem.solver != "direct" and not self.is_informed.all() and self._is_symmetric:
            # Ordering A alone is far quicker than setting up the solver on all units.
            return self._filter.solve(rho, direct)
        units = self.covariance.units
        return self.covariance.solve_filter(rho, direct[units])[invert_order(units)]

    def field_from(self, params: CovarianceParameters, normals: Array) -> Array:
        """The field that this white noise drives, in the order of W."""
        shocks = Shocks(self.problem.dependences, np.arange(len(normals)))
        return self.solve_filter(params.rho, shocks.solve(params.shocks, normals))

    def smooth(self, params: CovarianceParameters, values: Array) -> Array:
        """The field that these values of the observations imply, in the order of W."""
        return self.smooth_all(params, values)[0]

    def smooth_all(self, params: CovarianceParameters, values: Array) -> list[Array]:
        """That field, and then each further term's effects."""
        covariance, incidence = self.likelihood.covariance, self.likelihood.incidence
        field, w = np.zeros((self.is_observed.size, *values.shape[1:])), values
        if values.size:
            w, pulled = covariance.solve(params, incidence.scale(values[incidence.order]))
            field[covariance.units] = params.signal * pulled
        return [field, *covariance.term_effects(params, w)]

    def kriging_weights(self, params: CovarianceParameters, sums: Sparse) -> Array:
        """The transpose of ``smooth``: a row of observations' weights for each sum of the field."""
        return _kriging_weights(self.likelihood.covariance, params, sums)

    def kriging_weights_among(
        self, params: CovarianceParameters, sums: Sparse, units: Array
    ) -> tuple[Array, Array]:
        """The observations on these units, and their weights as if there were no other units."""
        position = np.full(self.is_observed.size, -1)
        position[units] = np.arange(units.size)
        observed = position[self.problem.observations.units]
        if not (kept := observed >= 0).any():
            return observed[:0], np.zeros((sums.shape[0], 0))
        covariance = self.new_covariance(submatrix(self.problem.W, units), observed, kept=kept)
        return np.flatnonzero(kept), _kriging_weights(covariance, params, sums[:, units])


def _kriging_weights(covariance: Covariance, params: CovarianceParameters, sums: Sparse) -> Array:
    incidence = covariance.incidence
    found = covariance.kriging_weights(params, sums[:, covariance.units].toarray().T)
    return np.ascontiguousarray(incidence.scale(found)[invert_order(incidence.order)].T)
