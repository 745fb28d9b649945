"""A fitted selection model, and what it says of some rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._fitted.comparables import Field
from .._fitted.interface import HeldOut, total
from .._fitted.plain import PlainModel, PlainPrediction
from .._inference import predictions
from .._inference.model import Model, Parameters
from .._inference.prediction_intervals import widening
from .._model.design import Basis
from .._model.observations import Observations
from .._model.problem import Workspace
from .._typing import Array
from .._units.placement import Placement
from .estimate import Estimate, Means, Sites
from .unobserved import Unobserved

# A site with less than this share of its cavity's precision says nothing.
_IDLE = 1e-12
# The share of the slope's standard error over which predictions are differenced.
_NUDGE = 1e-4


@dataclass
class SelectionModel(PlainModel):
    """``model`` is the fit at slope 0, which takes the responses to be missing at random."""

    basis: Basis  # For the covariates of selection.
    estimate: Estimate
    estimates_slope: bool
    library: str  # Of the X given to fit.

    @cached_property
    def spatial(self) -> Model:
        """A Gaussian model with the same posterior. Each site is one more weighted observation."""
        plain, structure, sites = self.model, self.estimate.structure, self.estimate.sites
        if sites is None:
            return plain
        precisions, given = structure.slope**2 * sites.precisions, plain.problem.observations
        units = np.flatnonzero(precisions * sites.variances > _IDLE)
        weights = np.r_[np.ones(given.y.size), precisions[units] * structure.noise]
        # Only the weights are used: the field is known already.
        unused = np.zeros(weights.size)
        observations = Observations(np.r_[given.units, units], unused, unused, weights)
        problem = replace(plain.problem, observations=observations)
        workspace = Workspace(problem, plain.basis, plain.workspace.backend, plain.workspace)
        noise = structure.noise / observations.weight_scale
        sigma2 = noise + structure.sigma2_e
        estimate = replace(self.with_means(self.estimate.means).estimate, sigma2=sigma2)
        estimate.noise, estimate.signal = noise / sigma2, structure.sigma2_e / sigma2
        return Model(workspace, estimate, plain.noise)

    def parameters(self) -> Parameters:
        return self.estimate.parameters(self.model)

    def with_means(self, means: Means) -> Model:
        """A model that is good for the predicted means alone."""
        workspace = self.model.workspace
        with workspace.in_use():
            trend = workspace.trend(means.rho, self.model.problem.X, means.beta)
        estimate = replace(self.model.estimate, trend=trend, field=means.field)
        estimate.rho, estimate.beta = means.rho, means.beta
        return Model(workspace, estimate, self.model.noise)

    def mean_imputed(self, means: Means) -> float:
        estimate = self.with_means(means).estimate
        values = (estimate.trend + estimate.field + means.errors)[~self.model.workspace.is_observed]
        return float(values.mean()) if values.size else np.nan

    @cached_property
    def nudged(self) -> Model:
        """At a slightly higher slope."""
        means, changes = vars(self.estimate.means), vars(self.estimate.slope_effects)
        return self.with_means(Means(**{k: means[k] + _NUDGE * changes[k] for k in means}))

    @cached_property
    def coefficient_effects(self) -> tuple[Array, Array, Array]:
        """How each unit's trend, field and mean error move with the columns of ``coef_root``."""
        spatial, root, sites = self.spatial, self.estimate.coef_root, self.estimate.sites
        assert root is not None
        assert sites is not None
        X, (rho, sigma2_eps, _, slope) = spatial.problem.X, self.estimate.structure
        units, count = spatial.problem.observations.units, self.model.n_observed
        indices = self.basis.apply(X[:, : self.basis.center.size]) @ root[spatial.basis.rank :]
        with spatial.workspace.in_use():
            trend = spatial.workspace.trend(rho, X, root[: spatial.basis.rank])
            seen = trend[units]
            seen[count:] += indices[units[count:]] / slope
            field = -spatial.workspace.smooth(spatial.estimate.params, seen)
        indices += slope * (trend + field)
        return trend, field, -slope * sigma2_eps * sites.precisions[:, None] * indices

    def _prediction(self, placement: Placement, query: predictions.Query) -> PlainPrediction:
        if self.estimate.sites is None:
            return PlainPrediction(self, placement, query)
        return SelectionPrediction(self, placement, query, self.estimate.sites)

    def held_out(self, by_unit: bool = False) -> HeldOut:
        if self.estimate.sites is not None:
            raise ValueError(
                "SelectionRegressor has no leave-one-out predictions: the observed responses are "
                "not like the others. To check the spatial model, fit it alone."
            )
        return super().held_out(by_unit)


@dataclass
class SelectionPrediction(PlainPrediction):
    """A row of an unobserved unit stands for its missing response, and any other for a new one."""

    model: SelectionModel
    sites: Sites

    @cached_property
    def _is_unobserved(self) -> Array:
        return self._on_rows(~self.model.model.workspace.is_observed)

    def _on_rows(self, values: Array) -> Array:
        """From a value for each unit. New locations get 0."""
        new = np.zeros((len(self.query.new_X), *values.shape[1:]), dtype=values.dtype)
        return self.query.gather(values, new)

    @cached_property
    def imputed(self) -> Array:
        return self.mean + self._on_rows(self.model.estimate.means.errors)

    def _unobserved(self, rows: Array) -> Unobserved:
        units, sites = self.query.units[rows], self.sites
        structure = self.model.estimate.structure
        return Unobserved(structure, sites.margins[units], sites.variances[units])

    def _effects(self, is_missing: Array) -> Array:
        """R, such that R R' is the covariance that the coefficients and the slope add."""
        model, query, estimate = self.model, self.query, self.model.estimate
        spatial, (trend, field, errors) = model.spatial, model.coefficient_effects
        assert estimate.coef_root is not None
        root = estimate.coef_root[: spatial.basis.rank]
        effects = predictions.effects_at(spatial, query, root, trend, field)
        effects += self._on_rows(errors) * is_missing[:, None]
        if estimate.slope_effects is None:
            return effects
        moved = (total(predictions.parts(model.nudged, query)) - self.mean) / _NUDGE
        moved += self._on_rows(estimate.slope_effects.errors) * is_missing
        return np.column_stack([effects, moved])

    def std(self, weights: Array) -> Array:
        """It goes with the latent mean, so it is a new observation's in every row."""
        return self._describe(weights, None, np.zeros(weights.size, dtype=bool))["std"]

    def distribution(self, weights: Array, level: float | None) -> dict[str, Array]:
        return self._describe(weights, level, self._is_unobserved & np.isfinite(weights))

    def log_moments(self, weights: Array, powers: Array) -> Array:
        found = super().log_moments(weights, powers)
        is_missing, unobserved, added = self._missing(weights)
        for row, k in zip(found, powers, strict=True):
            row[is_missing] = k * self.imputed[is_missing] + unobserved.log_mean_exp(added, k)
        return found

    def median(self, weights: Array) -> Array:
        median, (is_missing, unobserved, added) = self.mean.copy(), self._missing(weights)
        median[is_missing] = self.imputed[is_missing] + unobserved.ends(added, 0.0)[0]
        return median

    def _missing(self, weights: Array) -> tuple[Array, Unobserved, Array]:
        """The rows that stand for missing responses, and the variance that estimates add there."""
        is_missing = self._is_unobserved & np.isfinite(weights)
        added = np.square(self._effects(is_missing)[is_missing]).sum(axis=1)
        return is_missing, self._unobserved(is_missing), added

    def _describe(self, weights: Array, level: float | None, is_missing: Array) -> dict[str, Array]:
        added = np.square(self._effects(is_missing)).sum(axis=1)
        noise = self.model.estimate.structure.sigma2_eps / weights
        latent = (
            predictions.field_variance(self.model.spatial, self.query) + added + self.remoteness
        )
        unobserved, std = self._unobserved(is_missing), np.sqrt(latent + noise)
        std[is_missing] = unobserved.std(added[is_missing])
        mean = np.where(is_missing, self.imputed, self.mean)
        if level is None:
            return {"mean": mean, "std": std}
        ends = np.outer([-1, 1], self.model.model.noise.half_widths(latent, noise, level))
        ends[:, is_missing] = unobserved.ends(added[is_missing], level)
        ends *= widening(self.model.model, level)
        return {"mean": mean, "std": std, "lower": mean + ends[0], "upper": mean + ends[1]}

    def errors(self, weights: Array, n_samples: int, rng: np.random.Generator) -> Array:
        is_missing = self._is_unobserved & np.isfinite(weights)
        effects, unobserved = self._effects(is_missing), self._unobserved(is_missing)
        scale, blocks = np.sqrt(self.model.estimate.structure.sigma2_eps / weights), []
        for field in predictions.field_draws(self.model.spatial, self.query, n_samples, rng):
            errors = scale[:, None] * rng.standard_normal(field.shape)
            errors[is_missing] = unobserved.draw_errors(field[is_missing], rng)
            shocks = rng.standard_normal((effects.shape[1], field.shape[1]))
            blocks.append(field + errors + effects @ shocks)
        return self._with_remoteness(np.hstack(blocks), rng)

    def _weights(self, sample_weight: Any, aligned: tuple[Any, ...]) -> Array:
        weights = super()._weights(sample_weight, aligned)
        if not np.isin(weights, (1, np.inf)).all():
            raise ValueError(
                "SelectionRegressor does not support sample_weight, except np.inf for the true "
                "value. Leave it out."
            )
        return weights

    def field(self) -> Field:
        raise ValueError(
            "SelectionRegressor has no comparables: its field also rests on the units that were "
            "not observed. Fit the spatial model alone for those."
        )
