"""The global maximum: one local search, and more only where the data leave room for another."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from .._model import starts
from .._model.covariance import CovarianceParameters
from .._model.likelihood import Point
from .._model.objective import FEW_OBSERVED, MANY_OBSERVED, Objective
from .._model.problem import Workspace
from .._model.shocks import ErrorLag
from .._model.transform import MARGIN, Transform
from .._search.derivatives import DIFFERENCES, ESTIMATED, EXACT
from .._search.local import LocalSearch
from .._search.multistart import NEAR_BOUND, Maxima
from .._search.objective import Settings
from .._typing import Array

# Weights that widen the range of log theta by this much can give it several maxima.
_WIDE = 16.0


class Multistart:
    """Sets the likelihood's transform."""

    def __init__(self, workspace: Workspace, settings: Settings, measurement_error: bool) -> None:
        self._likelihood, self._settings = workspace.likelihood, settings
        self._range, self._maxima = workspace.rho_range, Maxima(settings)
        problem = replace(workspace.problem, measurement_error=measurement_error)
        self._rho, self._problem = problem.held.rho, problem
        self._rest = problem.transform(-1e9, 1e9).rest  # They do not depend on the range of rho.

    def run(
        self, warm: CovarianceParameters | None = None, local: bool = False
    ) -> list[LocalSearch]:
        """Return the local maxima found, best first. ``local`` trusts the one nearest ``warm``."""
        if self._rest.size and self._rho != 0 and not local:
            self._fit_without_dependence()
        without_lag = self._rest
        if self._rho is not None:
            self._search_at(self._rho, warm if local else None)
        elif local or self._likelihood.ols_is_exact or not self._has_two_lags:
            self._search_both(warm, local)
        else:
            self._search_two_lags(without_lag)
        return self._maxima.ranked()

    @property
    def _has_two_lags(self) -> bool:
        return any(isinstance(own, ErrorLag) for own in self._problem.dependences)

    def _search_two_lags(self, without_lag: Array) -> None:
        """The lag and the error can stand in for each other, so each gets a turn to lead."""
        few = self._likelihood.n < MANY_OBSERVED
        self._objective = objective = Objective(
            self._likelihood, self._transform(self._range.lower)
        )
        self._grade = DIFFERENCES if self._likelihood.n < FEW_OBSERVED else EXACT
        axis, transform = objective.transform.n_variances, objective.transform

        def at(x: Array, a: float, of_errors: float) -> Point:
            # The variances' ratio is kept, though its coordinate depends on a.
            rho = transform.params(np.array([a, 0.0])).rho
            x = transform.locate(transform.params(x)._replace(rho=rho))
            x[axis] = of_errors
            return objective.at(x)

        null = transform.clip(np.r_[0.0, max(self._null_v, starts.LEAST_FIELD), without_lag])
        self._search_from([objective.at(null), at(null, null[axis], 0.0)])
        top = self._best.point.x
        if few or len(self._maxima.ranked()) == 1:
            self._search_from([at(top, top[axis], top[0])])
        if few:
            self._search_from(starts.over_two_lags(partial(at, null)))
        if self._likelihood.n < FEW_OBSERVED:
            # The variances can trade places too. So try H-SAM's starts, and those without noise.
            self._search_from(
                starts.over_two_lags(partial(at, transform.clip(np.r_[0, 1, null[2:]])))
            )
            transform.rest = np.r_[null[2:axis], 0.0, null[axis + 1 :]]
            self._search_from(starts.on_grid(objective))
        if few:
            self._search_from(starts.between_grid_points(objective, self._best.point))

    def _transform(self, lower: float) -> Transform:
        transform = self._problem.transform(lower, self._range.upper)
        transform.rest = self._rest
        return transform

    def _fit_without_dependence(self) -> None:
        """Gives the value that later maxima are judged against, and a start for the terms."""
        problem = replace(self._problem, held=self._problem.held._replace(rho=0.0))
        transform = problem.transform(self._range.safe_lower, self._range.upper)
        objective = Objective(self._likelihood, transform)
        quiet = replace(self._settings, report=lambda *_: None)
        null = LocalSearch(objective, quiet, starts.for_terms(objective), EXACT).run().point
        self._likelihood.null_value, self._rest = null.value, null.x[2:]
        self._null_v = null.x[1]

    def _search_at(self, rho: float, near: CovarianceParameters | None) -> None:
        """With rho held, a grid over the one coordinate that is left costs little."""
        likelihood, ends = self._likelihood, self._range
        ends.check(rho, MARGIN)
        lower = ends.lower if rho < 0 else ends.safe_lower
        self._objective = objective = Objective(likelihood, self._transform(lower))
        self._grade = EXACT if self._rest.size and likelihood.n >= FEW_OBSERVED else DIFFERENCES
        if near is None:
            self._search_from(starts.on_grid(objective, fine=likelihood.n < MANY_OBSERVED))
        else:
            self._search_from([objective.at(objective.transform.locate(near))])

    def _search_both(self, warm: CovarianceParameters | None, local: bool) -> None:
        likelihood, ends, is_known = self._likelihood, self._range, self._likelihood.known_noise
        few = likelihood.n < (MANY_OBSERVED if is_known else FEW_OBSERVED) and not local
        z = 1.0 if likelihood.ols_is_exact else starts.moran_z(likelihood)
        # The exact lower end of rho can be costly, and a clearly positive rho does not need it.
        lower = ends.lower if few or (warm.rho if warm else z) <= 0 else ends.safe_lower
        self._objective = objective = Objective(likelihood, self._transform(lower))
        self._grade, settled = DIFFERENCES if few else ESTIMATED, local
        if likelihood.ols_is_exact:
            self._search_from([replace(objective.at([0, 0]), exact=True)])
        elif few:
            self._search_from(starts.on_grid(objective))
            if self._problem.observations.terms and self._rest.any():
                # The field may as well take over all that the terms explain without it.
                is_kept = np.arange(2, objective.lower.size) >= objective.transform.n_variances
                objective.transform.rest = is_kept * self._rest
                self._search_from(starts.on_grid(objective))
                objective.transform.rest = self._best.point.x[2:]
        else:
            self._search_from([starts.first(objective, z, warm)])
            settled = local or starts.mean_settles_rho(objective, self._best.point)
            if not settled and (places := self._room(z)).size:
                self._widen(places.min() < 0)
                # The ridge that the scan follows is that of a noise which is free to move.
                self._search_from(
                    starts.on_grid(self._objective, fine=False)
                    if is_known
                    else starts.along_ridge(self._objective, self._best.point, places)
                )
        objective, top = self._objective, self._best.point
        if objective.transform.free[1] and not (top.exact or local):
            if few or objective.transform.widening > _WIDE:
                self._search_from(starts.between_grid_points(objective, top))
            elif likelihood.mean.spills_over:
                information = self._best.derivatives.information
                self._search_from(starts.at_zero_variances(objective, top, information))
            if few or top.value - likelihood.null_value < starts.CLEAR_HEIGHT:
                self._search_from(starts.near_least_squares(objective, self._best.point, settled))

    @property
    def _best(self) -> LocalSearch:
        return self._maxima.highest

    def _search_from(self, points: Iterable[Point]) -> None:
        self._maxima.search(self._objective, points, self._grade)
        self._rest = self._objective.transform.rest = self._best.point.x[2:]

    def _room(self, z: float) -> Array:
        """The stretched values of rho near which the first maximum leaves room for another."""
        first, objective, places = self._best, self._objective, np.r_[-starts.COARSE, starts.COARSE]
        top, height = first.point, first.point.value - self._likelihood.null_value
        places = places[(np.abs(places - top.x[0]) > 0.6) & ((places != places[0]) | (z < 1))]
        if top.exact or (not first.converged and first.n_iter == self._settings.max_iter):
            return places[:0]
        # Negative dependence between neighbours can mask a broad trend that fits better.
        is_positive = first.converged and 0 < top.x[0] < objective.upper[0]
        if height < starts.CLEAR_HEIGHT or not is_positive:
            return places
        # On a lattice, only units an odd number of steps apart tell rho from -rho.
        if z < 2 and objective.at([-top.x[0], *top.x[1:]]).value > top.value - height / 2:
            return places
        # H-SAM's residuals can look alike even where rho is negative. Its covariates then say so.
        if self._likelihood.spillover_z(top.beta) < -1:
            return places
        # A low maximum without measurement error can hide one with some, at a larger rho.
        is_unsure = objective.transform.free[1] and top.x[1] == 1 and height < 50
        return places[(places > top.x[0]) & (places < NEAR_BOUND) & is_unsure]

    def _widen(self, needed: bool) -> None:
        """To the whole range of rho, which changes the coordinates."""
        ends, first = self._range, self._best
        if needed and ends.lower != self._objective.transform.rho_min:
            wider = Objective(self._likelihood, self._transform(ends.lower))
            self._objective = first.objective = wider
            first.point = wider.at(wider.transform.locate(first.point.params))
            first.derivatives.information = wider.information(first.point)
