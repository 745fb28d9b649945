"""The additive model: curves, levels and the index, under the core's field and group terms."""

from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from .._estimators import HSARRegressor
from .._inference.gross import robust_scale
from .._inference.model import Model
from .._inference.predictions import Query, field_at
from .._linalg.backends import resolve_backend
from .._linalg.patterns import invert_order
from .._model.covariance import CovarianceParameters
from .._model.observations import Observations
from .._model.problem import Problem, Workspace
from .._model.terms import Group
from .._model.transform import Held
from .._noise.gaussian import Gaussian
from .._progress import silent
from .._typing import Array, Sparse
from .design import Design, Prior
from .market.estimation import Market
from .market.index import PriceIndex
from .pools import Pools
from .sales import Sales
from .smoother import Smoother, Solve

# rho and the variances need only be roughly right.
_ROUGH_TOL = 3e-4
# A group term keeps half of its variance if so many sales repeat a level. The noise has the rest.
_HALF_BELIEVED = 20
_LEAST_NOISE = 1e-4
_BACKFITS = 6
# For the index, an error counts as at most so many robust standard deviations.
_CLIPPED, _HUBER_ROUNDS = 1.5, 5


@dataclass
class Additive:
    effects: Array
    rho: float
    field: Array  # On the pools.

    def field_at(self, query: Query) -> Array:
        return field_at(query, self.rho, self.field)


class Variances(NamedTuple):
    """Of a sale's noise at a weight of 1, of a house's lasting effect and of each category."""

    noise: float
    lasting: float
    levels: Array


class _Grouped(NamedTuple):
    category: int | None  # None stands for the units.
    codes: Array  # Of the term's levels.
    term: Group
    believed: float  # The share of its estimated variance that it keeps.


class AdditiveFit:
    """The variances, from all the sales that have a weight, and then a fit on any set of them."""

    def __init__(
        self,
        design: Design,
        sales: Sales,
        matrix: Sparse,
        y: Array,
        weights: Array,
        is_dated: bool = True,
    ) -> None:
        """At first without the core's terms."""
        self._design, self._sales, self.used = design, sales, np.flatnonzero(weights > 0)
        self._weights = weights[self.used] / np.exp(np.log(weights[self.used]).mean())
        self._given, self._center = weights[self.used], np.average(y, weights=weights)
        self._y, self._matrix = y[self.used] - self._center, matrix[self.used]
        self.totals = self._given @ self._matrix  # The sales' weights on each effect.
        level = Prior(
            np.zeros(1, int), np.full((1, 1), 30 * (self._y.std() or 1)), "fixed", "intercept"
        )
        self._priors, self.market = [level, *design.priors(self.totals / self._given.sum())], None
        if (
            is_dated
            and sales.rows.roll.dates
            and not np.isnan(days := sales.rows.days[self.used]).all()
        ):
            self.market = Market(days, self._y, self._weights, design.size)
            self._matrix = sparse.hstack([self._matrix, self.market.hats], format="csr")
        self.smoother = self._smoother(partial(np.multiply, self._weights[:, None]))
        self.smoother.scale = float(self._y.var()) / 2 or 1.0
        self.smoother.estimate(self._y)
        self.model: Model | None = None
        self._terms: list[_Grouped] = []

    def _smoother(self, solve: Solve) -> Smoother:
        market = [self.market.prior()] if self.market else []
        return Smoother(self._matrix, solve, self._priors + market)

    def errors(self, y: Array, matrix: Sparse) -> Array:
        """Of every sale, by the others. Only without the core's terms."""
        if self.market is not None:
            hats = self.market.hats_at(self._sales.rows.days)
            matrix = sparse.hstack([matrix, hats], format="csr")
        effects = self.smoother.effects(self._without_many_levels()[:, None])[:, 0]
        errors = y - self._center - matrix[:, self.smoother.slots] @ effects
        errors[self.used] /= np.maximum(1 - self.smoother.leverages(), 0.01)
        return errors

    def _without_many_levels(self) -> Array:
        """Less rough effects of those categories, which the other effects would otherwise take."""
        columns = self._sales.rows.codes[self.used][:, self._design.many_levelled].T
        y, effects = self._y.copy(), np.zeros(columns.shape)
        for _ in range(_BACKFITS if columns.size else 0):
            residuals = self.smoother.residuals(y[:, None])[:, 0]
            for codes, own in zip(columns, effects, strict=True):
                sums = np.bincount(codes, self._weights * (residuals + own))
                change = (sums / (np.bincount(codes, self._weights) + 0.5))[codes] - own
                own += change
                y, residuals = y - change, residuals - change
        return y

    def with_terms(self, errors: Array, spatial: HSARRegressor, pools: Pools | None) -> Self:
        """Many-levelled categories and, with pools, the field and the houses' lasting effects.

        Their variances come from these errors of the sales.
        """
        fit, terms = copy(self), self._groups(with_units=pools is not None)
        if pools is None and not terms:
            return fit
        fit._terms, fit.model = terms, self._core(errors[self.used], terms, spatial, pools)
        fit.smoother = fit._smoother(fit._solve)
        fit.smoother.variances = self.smoother.variances
        fit.smoother.scale = fit.model.estimate.sigma2
        fit.smoother.estimate(self._y, rounds=5)
        return fit

    def indices(self, trains: Array) -> list[PriceIndex]:
        """From each set of sales, with every term. No one sale can move them far."""
        assert self.market is not None
        fit, y = copy(self), self._winsorised()
        market = self.market.learnt(self.smoother, y)
        fit.smoother = self.smoother.with_priors([*self._priors, market.prior()], y, rounds=0)
        whole = fit._completed(trains, y[:, None])[0]
        return market.indices(fit.smoother.pull(whole) / fit.smoother.scale)

    def _winsorised(self) -> Array:
        """The responses, each at most so far from its fit, as in Huber's regression."""
        assert self.model is not None
        roots, y, reach = np.sqrt(self._weights), self._y, None
        for _ in range(_HUBER_ROUNDS):
            left = self.model.estimate.noise * self.smoother.pull(y[:, None])[:, 0] / roots
            errors = left + (self._y - y) * roots
            reach = reach or _CLIPPED * robust_scale(errors)
            y = self._y - (errors - np.clip(errors, -reach, reach)) / roots
        return y

    def deflated(self, market: Array, with_means: bool = True) -> Self:
        """Of the prices less this market at each sale."""
        fit = copy(self)
        fit._y, fit.market = self._y - market[self.used], None
        fit._priors = [prior for prior in self._priors if with_means or prior.kind != "means"]
        fit.smoother = self.smoother.with_priors(fit._priors, fit._y, rounds=0 if with_means else 3)
        return fit

    def linear(self, spills_over: bool) -> Self:
        """With straight lines and dummies alone, and under H-SAM the neighbours' columns."""
        fit, kinds = copy(self), ("fixed", "level", "drift", "means" * spills_over)
        priors = [prior for prior in self._priors if prior.kind in kinds]
        priors += [p._replace(root=p.root[:, 1:]) for p in self._priors if p.kind == "line"]
        fit.smoother = self.smoother.with_priors(priors, self._y, rounds=3)
        return fit

    def _groups(self, with_units: bool) -> list[_Grouped]:
        """Only a level that several units share, or a unit sold twice, shows a variance."""
        units, found = self._sales.units[self.used], []
        houses = np.where(self._sales.are_soon_resold[self.used], -1 - self.used, units)
        for k in [*self._design.many_levelled, *[None] * with_units]:
            codes = houses if k is None else self._sales.rows.codes[self.used, k]
            distinct, levels = np.unique(codes, return_inverse=True)
            counted = levels if k is None else np.unique(levels * (units.max() + 1) + units)
            if distinct.size > 1 and (repeats := counted.size - distinct.size):
                term = Group(str(k), distinct.size, levels)
                found.append(_Grouped(k, distinct, term, 1 / (1 + (_HALF_BELIEVED / repeats) ** 2)))
        return found

    def _core(
        self, errors: Array, terms: list[_Grouped], spatial: HSARRegressor, pools: Pools | None
    ) -> Model:
        rows = self._sales.rows
        if pools is None:
            W, nodes, held = sparse.csr_array((errors.size,) * 2), np.arange(errors.size), Held(0.0)
        else:
            W, nodes = pools.W, pools.of_nodes[rows.placement.nodes[self.used]]
            held = Held(
                None if spatial.rho is None else float(spatial.rho), spatial.sigma2_eps or None
            )
        in_X = self._sales.in_X[self.used]
        observations = Observations(
            nodes, errors, in_X, self._given, terms=tuple(own.term for own in terms)
        )
        problem = Problem(
            "sem",
            W,
            np.zeros((W.shape[0], 1)),
            observations,
            True,
            True,
            spatial.solver,
            _ROUGH_TOL,
            spatial.max_iter,
            held=held,
        )
        start = CovarianceParameters(0.93, 0.9, 0.1, (0.1,) * len(terms))
        model = Model.fit(problem, Gaussian(), resolve_backend(spatial.backend), silent, near=start)
        return doubted(model, np.array([own.believed for own in terms]))

    def _solve(self, values: Array) -> Array:
        assert self.model is not None
        with self.model.workspace.in_use():
            covariance = self.model.likelihood.covariance
            incidence = covariance.incidence
            scaled = incidence.scale(values[incidence.order])
            solved = covariance.solve(self.model.estimate.params, scaled)[0]
        return incidence.scale(solved)[invert_order(incidence.order)]

    def _completed(self, trains: Array, y: Array) -> tuple[Array, Array]:
        """For each set, responses that give its fit, and the mean that was taken off them."""
        # Each set has its own mean, so that the weak prior on the level sees no hidden price.
        weights = self._weights[:, None] * trains.T[self.used]
        centers = np.sum(weights * y, axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
        return self.smoother.completed(y - centers, weights == 0, self._weights), centers

    def on(self, trains: Array, y: Array) -> list[Additive]:
        """A fit on each set of sales, to its row of responses."""
        whole, centers = self._completed(trains, y.T[self.used])
        design = self._design
        effects = np.zeros((self._matrix.shape[1], len(trains)))
        effects[self.smoother.slots] = self.smoother.effects(whole)
        effects[0] += centers
        rho, fields = 0.0, np.zeros((1, len(trains)))
        if self.model is not None:
            params, workspace = self.model.estimate.params, self.model.workspace
            with workspace.in_use():
                fields, *of_terms = workspace.smooth_all(params, self.smoother.residuals(whole))
            rho = params.rho
            for (k, codes, *_), own in zip(self._terms, of_terms, strict=True):
                if k is not None:
                    effects[design.levels[k][codes]] = own
        found = zip(effects[: design.size].T, fields.T, strict=True)
        return [Additive(own.copy(), rho, field.copy()) for own, field in found]

    @property
    def variances(self) -> Variances:
        assert self.model is not None
        found = dict(
            zip((own.category for own in self._terms), self.model.parameters().terms, strict=True)
        )
        levels = [
            found.get(k, self.smoother.variances.get(f"level {k}", 0.0))
            for k in range(len(self._design.levels))
        ]
        return Variances(self.model.sigma2_eps, found.get(None, 0.0), np.array(levels))

    def field_alone(self, whole: Additive, y: Array) -> Model:
        """An H-SEM without further terms, of what they and the trend leave of these responses."""
        model = self.model
        assert model is not None
        params, observations = model.estimate.params, model.problem.observations
        y = y[self.used] - np.average(y[self.used], weights=self._weights)
        pull = self.smoother.pull(y[:, None])[:, 0]
        left = whole.field[observations.units] + params.noise * pull / self._weights
        problem = replace(model.problem, observations=replace(observations, y=left, terms=()))
        estimate = replace(
            model.estimate,
            terms=(),
            x=model.estimate.x[:2],
            information=model.estimate.information[:2, :2],
            other_maxima=np.zeros((0, 3)),
            field=whole.field,
        )
        workspace = Workspace(problem, model.basis, model.workspace.backend, model.workspace)
        return Model(workspace, estimate, model.noise)


def doubted(model: Model, believed: Array) -> Model:
    """Each group term keeps this share of its variance. The noise gets the rest, and is never 0."""
    rho, noise, signal, ratios, _ = model.estimate.params
    noise = max(noise + (1 - believed) @ ratios, _LEAST_NOISE)
    total = noise + signal
    params = CovarianceParameters(
        rho, noise / total, signal / total, tuple(believed * ratios / total)
    )
    x, sigma2 = model.transform.locate(params), model.estimate.sigma2 * total
    estimate = replace(model.estimate, x=x, sigma2=sigma2, **params._asdict())
    return Model(model.workspace, estimate, model.noise)
