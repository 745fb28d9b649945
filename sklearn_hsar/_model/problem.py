"""What is fitted and what was found, as plain data; and the solvers built from them on demand."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._linalg.filter import Filter
from .._linalg.normal import NormalMatrix
from .._linalg.patterns import same, submatrix
from .._linalg.threads import single_threaded_blas
from .._typing import Array, Sparse
from .covariance import Covariance, CovarianceParameters
from .dense import DenseCovariance
from .design import Basis
from .likelihood import Likelihood
from .mean import MEANS
from .sparse import SparseCovariance

# Units from which dense blocks are large enough for BLAS threads to help more than they hinder.
_THREADED_FROM = {"mml-p": 250_000, "direct": 1_500}
# A covariate further than this from every observed unit counts as unseen.
_STEPS_SEEN = 12


@dataclass
class Problem:
    """All n units, in the order of W. Rows of X are NaN for units that were never described."""

    kind: str
    W: Sparse
    X: Array
    y: Array
    intercept: bool
    measurement_error: bool
    solver: str
    tol: float
    max_iter: int
    # A covariate that, even in H-SAM, acts on its own unit alone.
    local_column: int | None = None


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
    other_maxima: Array  # rows of a, v and the log-likelihood
    trend: Array
    field: Array
    n_iter: int
    converged: bool
    exact: bool

    @property
    def params(self) -> CovarianceParameters:
        return CovarianceParameters(self.rho, self.noise, self.signal)


def observed_design(problem: Problem, columns: Array) -> Array:
    """Columns on all units as the observed ones see them, at a rho that is no special case."""
    is_observed = ~np.isnan(problem.y)
    if not MEANS[problem.kind].spills_over:
        return columns[is_observed]
    W = problem.W
    rho, spread = 0.637 / abs(W).sum(axis=1).max(), columns
    for _ in range(_STEPS_SEEN):
        spread = columns + rho * (W @ spread)
    return spread[is_observed]


def find_basis(problem: Problem) -> Basis:
    """In H-SAM, a column that is redundant on the observed rows may act through the others."""
    X, intercept = problem.X, problem.intercept
    basis = Basis.from_observed(X[~np.isnan(problem.y)], intercept)
    if not (basis.redundant.any() and MEANS[problem.kind].spills_over):
        return basis
    centered = X - basis.center
    seen = observed_design(problem, np.c_[centered, np.ones(len(X))])
    seen, level = np.asfortranarray(seen[:, :-1]), seen[:, -1]
    if (j := problem.local_column) is not None:
        seen[:, j] = centered[~np.isnan(problem.y), j]
    if intercept:
        seen -= np.outer(level, level @ seen / (level @ level))
    least = np.sqrt(len(seen) * np.mean(centered**2, axis=0))
    wider = Basis.from_centered(seen, basis.center, intercept, least)
    return wider if wider.rank > basis.rank else basis


class Workspace:
    """Factors are rebuilt on demand and never saved. Use them inside ``in_use()``."""

    def __init__(
        self, problem: Problem, basis: Basis, backend: str, earlier: "Workspace | None" = None
    ) -> None:
        """The orderings of an ``earlier`` workspace are reused where the graph is the same."""
        self.problem, self.basis, self.backend = problem, basis, backend
        self.mean = MEANS[problem.kind]
        self.is_observed = ~np.isnan(problem.y)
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

    def new_covariance(self, W: Sparse, is_observed: Array) -> Covariance:
        if self.problem.solver == "direct":
            return DenseCovariance(W, is_observed)
        return SparseCovariance(W, is_observed, self.backend)

    def _covariance_on(self, kept: Array) -> Covariance:
        """The solver on the units marked."""
        W, units = self.problem.W, np.flatnonzero(kept)
        W = W if kept.all() else submatrix(W, units)
        if self.problem.solver == "direct":
            covariance: Covariance = DenseCovariance(W, self.is_observed[units])
        else:
            key = b"" if kept.all() else np.packbits(kept).tobytes()
            covariance = SparseCovariance(
                W, self.is_observed[units], self.backend, self._orderings.get(key)
            )
            self._orderings = {k: v for k, v in self._orderings.items() if not (k and key)}
            self._orderings[key] = covariance.normal
        covariance.units = units[covariance.units]
        return covariance

    @cached_property
    def components(self) -> Array:
        return connected_components(self.problem.W, directed=False)[1]

    @cached_property
    def is_informed(self) -> Array:
        """Whether a unit is connected to any observation. The rest don't enter the likelihood."""
        if self.is_observed.all():
            return self.is_observed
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
        X = problem.X.take(covariance.units, axis=0)
        column = problem.local_column
        local = None if column is None else self.basis.part_from(X, column)
        y = problem.y[covariance.units[covariance.observed]]
        return Likelihood(covariance, self.mean, self.basis.apply(X), local, y, problem.intercept)

    def whole_filter(self) -> Filter:
        """A filter with the eigenvalues of the whole W."""
        if self.is_informed.all() and isinstance(self.covariance, SparseCovariance):
            return self.covariance.filter
        return self._filter

    @cached_property
    def _filter(self) -> Filter:
        return Filter(self.problem.W, self.backend)

    def local_effects(self, X: Array, beta: Array) -> Array | float:
        column = self.problem.local_column
        return 0.0 if column is None else self.basis.part_from(X, column) @ beta

    def trend(self, rho: float, X: Array, beta: Array) -> Array:
        """The mean of all units, for a vector or columns of coefficients, in the order of W."""
        trend = self.basis.apply(X) @ beta
        if not self.mean.spills_over:
            return trend
        local = self.local_effects(X, beta)
        return self.solve_filter(rho, trend - local) + local

    def solve_filter(self, rho: float, direct: Array) -> Array:
        """inv(A) times direct effects on all units, in the order of W."""
        if self.problem.solver != "direct" and not self.is_informed.all():
            # Ordering A alone is far quicker than setting up the solver on all units.
            return self._filter.solve(rho, direct) if direct.size else direct
        units, spread = self.covariance.units, np.empty_like(direct)
        spread[units] = self.mean.trend(self.covariance, rho, direct[units])
        return spread

    def as_observed(self, columns: Array) -> Array:
        return observed_design(self.problem, columns)

    def smooth(self, params: CovarianceParameters, values: Array) -> Array:
        """The field that the observed rows of ``values`` imply, in the order of W."""
        covariance = self.likelihood.covariance
        field = np.zeros_like(values)
        if values.size:
            observed = values[covariance.units[covariance.observed]]
            field[covariance.units] = params.signal * covariance.solve(params, observed)[1]
        return field
