"""The sparse solver for further terms or dependent shocks: one factor, of all effects' precision M.

The effects are in units of their own standard deviations, so that a variance may be zero. With
noise, M = P + B'B, where P is their prior precision and B takes them to the observations, in units
of the noise. Without, the observed field is y less the terms, and M is the precision of the rest.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._linalg.blocks import BlockSum
from .._linalg.patterns import with_values
from .._typing import Array, Sparse
from .covariance import Covariance, CovarianceParameters
from .shocks import Dependence, Shocks
from .sparse import SparseCovariance
from .terms import Term

# Up to this many rows, solves are cheaper than a selected inversion.
_FEW_ROWS = 100
# Unlike a zero, every back end keeps this entry in its factor.
_NEGLIGIBLE = 1e-40


class JointCovariance(Covariance):
    """``alone`` is the solver without the terms. Its filter and its order of units are kept."""

    def __init__(
        self,
        alone: SparseCovariance,
        terms: tuple[Term, ...],
        dependences: tuple[Dependence, ...],
        backend: str,
    ) -> None:
        self.alone, self._backend = alone, backend
        self.W, self.units, self.incidence = alone.W, alone.units, alone.incidence
        self._add(terms)
        self.shocks = Shocks(dependences, self.units)
        n, sizes = self.units.size, [term.size for term in terms]
        self._blocks = np.repeat(np.arange(1 + len(terms)), [n, *sizes])
        on_units = self.incidence.scaled_rows(self.incidence.units, n)
        self._of_terms = sparse.hstack([on_units[:, :0], *self.designs], format="csr")
        self._B = sparse.hstack([on_units, self._of_terms], format="csr")
        self._field = sparse.eye_array(n, self._blocks.size, format="csr")
        self._systems: dict[tuple[str, bool], BlockSum] = {}
        self._params: CovarianceParameters | None = None

    @cached_property
    def _held(self) -> Sparse:
        """From the other effects to the field, where the observed units' responses are 0."""
        n, incidence = self.units.size, self.incidence
        of_terms = self._B[:, :n].T @ self._of_terms
        shares = sparse.diags_array(-incidence.per_weight(np.ones(n)))
        unobserved = sparse.diags_array(1.0 * (incidence.totals == 0))
        held = sparse.hstack([unobserved, shares @ of_terms], format="csr")
        held.eliminate_zeros()
        return held

    def _system(self, form: str, is_linked: bool, asked: Sparse | None = None) -> BlockSum:
        """The pattern has W's links if ``is_linked``, and each pair in a row of ``asked``."""
        n, priors = self.units.size, [term.precision() for term in self.terms]
        if form == "no field":
            fixed, data = sparse.block_diag(priors), self._of_terms
            return BlockSum(fixed, [data.T @ data], self._blocks[n:] - 1, self._backend)
        is_held = (self.incidence.totals > 0) & (form == "no noise")
        fixed = sparse.block_diag([sparse.diags_array(1.0 * is_held), *priors])
        if asked is not None:
            links = with_values(asked, np.ones(asked.nnz))
            fixed = fixed + _NEGLIGIBLE * (links.T @ links)
        field = self._held if form == "no noise" else self._field
        lagged, parts = self.W.tocsr() @ field, []
        for part in self.shocks.parts:
            parts.append(field.T @ (own := part @ field))
            if is_linked:
                parts += [(linear := own.T @ lagged) + linear.T, lagged.T @ (part @ lagged)]
        parts += [self._B.T @ self._B] * (form == "whole")
        return BlockSum(fixed, parts, self._blocks, self._backend)

    def _form(self, params: CovarianceParameters) -> tuple[str, bool]:
        has_field = params.signal or not self.terms
        return "no noise" if not params.noise else "whole" if has_field else "no field", bool(
            params.rho
        )

    def _roots(self, params: CovarianceParameters) -> Array:
        """The standard deviation of each block of effects."""
        return np.sqrt([params.signal, *params.terms])

    def _multiples(self, params: CovarianceParameters, form: str, is_linked: bool) -> list[Array]:
        products = np.outer(roots := self._roots(params), roots)
        if form == "no field":
            return [products[1:, 1:] / params.noise]
        scales = products if form == "no noise" else np.array(1.0)
        powers = [1.0, -params.rho, params.rho**2] if is_linked else [1.0]
        of_filter = [
            own * scales for own in np.outer(self.shocks.multiples(params.shocks), powers).flat
        ]
        return of_filter if form == "no noise" else [*of_filter, products / params.noise]

    def _factorize(self, params: CovarianceParameters) -> BlockSum:
        if (form := self._form(params)) not in self._systems:
            self._systems[form] = self._system(*form)
        if params != self._params:
            self._params = None
            self._log_det = self._systems[form].factorize(self._multiples(params, *form))
            self._params = params
        return self._systems[form]

    def log_det(self, params: CovarianceParameters) -> float:
        self._factorize(params)
        incidence, priors = self.incidence, sum(term.log_det() for term in self.terms)
        if self._form(params)[0] != "no field":
            priors -= 2 * (self.filter_log_det(params.rho) + self.shocks.log_det(params.shocks))
        if params.noise:
            return float(self._log_det + priors + incidence.size * np.log(params.noise))
        return float(self._log_det + priors + np.log(incidence.totals[incidence.observed]).sum())

    def solve(self, params: CovarianceParameters, r: Array) -> tuple[Array, Array]:
        if not (params.signal or self.terms):
            return r, self.field_covariance(params, self.incidence.pad(r))
        system, n = self._factorize(params), self.units.size
        scales = self._roots(params)[self._blocks].reshape(-1, *[1] * (r.ndim - 1))
        if not params.noise:
            field, held = self.incidence.per_weight(self.incidence.pad(r)), self._held
            field = field - held @ (
                scales * system.solve(scales * (held.T @ self._by_Q(params, field)))
            )
            return self.incidence.take(self.incidence.per_weight(self._by_Q(params, field))), field
        moving = slice(0 if params.signal else n, None)
        B, scales = self._B if params.signal else self._of_terms, scales[moving]
        effects = system.solve((B.T @ r) * (scales / params.noise))
        effects *= scales
        w = r - B @ effects
        w /= params.noise
        if params.signal:
            return w, effects[:n] / params.signal
        return w, self.field_covariance(params, self.incidence.pad(w))

    def _by_Q(self, params: CovarianceParameters, field: Array) -> Array:
        return self.apply_filter(params.rho, self.pull(params, field), transposed=True)

    def filter_log_det(self, rho: float) -> float:
        return self.alone.filter_log_det(rho)

    def solve_filter(self, rho: float, b: Array, *, transposed: bool = False) -> Array:
        return self.alone.solve_filter(rho, b, transposed=transposed)

    def _inverse_forms(self, params: CovarianceParameters, rows: Sparse) -> Array:
        """a' inv(M) a, for rows a that act on the effects in their own units."""
        form = "whole" if params.noise else "no noise", bool(params.rho)
        system = self._system(*form, rows)
        system.factorize(self._multiples(params, *form))
        scales = self._roots(params)[self._blocks[rows.indices]]
        return system.inverse_forms(with_values(rows, rows.data * scales))

    def variance_of_effects(self, params: CovarianceParameters, rows: Sparse) -> Array:
        if rows.shape[0] <= _FEW_ROWS:
            return super().variance_of_effects(params, rows)
        if not params.noise:
            of_field = rows[:, : self.units.size]
            rows = sparse.csr_array(rows + of_field @ (self._held - self._field))
        return self._inverse_forms(params, rows)

    def conditional_variance(self, params: CovarianceParameters) -> Array:
        return self.variance_of_effects(params, self._field) / params.signal

    def precision_diagonal(self, params: CovarianceParameters) -> Array:
        return self._precision_forms(params, sparse.eye_array(self.incidence.size, format="csr"))

    def precision_between(self, params: CovarianceParameters, i: Array, j: Array) -> Array:
        each = sparse.eye_array(size := self.incidence.size, format="csr")
        forms = self._precision_forms(params, sparse.vstack([each, each[i] - each[j]], "csr"))
        return (forms[i] + forms[j] - forms[size:]) / 2

    def _precision_forms(self, params: CovarianceParameters, rows: Sparse) -> Array:
        """a' inv(V) a, for rows a that act on the observations."""
        if params.noise:
            explained = self._inverse_forms(params, sparse.csr_array(rows @ self._B)) / params.noise
            return (rows.power(2).sum(axis=1) - explained) / params.noise
        n = self.units.size
        A = sparse.csr_array(sparse.eye_array(n) - params.rho * self.W)
        shares = sparse.diags_array(self.incidence.per_weight(np.ones(n)))
        shocks = A @ (shares @ (self._B[:, :n].T @ rows.T))
        pulls = self.shocks.precision(params.shocks, shocks)
        explained = self._inverse_forms(params, sparse.csr_array(pulls.T @ (A @ self._held)))
        return shocks.multiply(pulls).sum(axis=0) - explained
