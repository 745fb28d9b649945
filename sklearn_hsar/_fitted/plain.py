"""A fitted H-SEM or H-SAM."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._inference import effects, predictions
from .._inference.diagnosis import true_values_message
from .._inference.leave_one_out import leave_one_out, leave_units_out
from .._inference.model import Model, Parameters
from .._inference.prediction_intervals import describe
from .._inference.profile import covariance_names
from .._model.shocks import Persistence
from .._naming import unused_name
from .._tables.table import Table
from .._typing import Array, Sparse
from .._units import panel
from .._units.districts import PlaceColumns
from .._units.layout import Layout
from .._units.placement import Placement
from .._warn import warn
from ..exceptions import DegenerateFitWarning
from .comparables import Field
from .dependences import over_more_periods
from .doubts import UNLIKE, Doubt, linear_doubts
from .interface import ColumnParts, FittedModel, HeldOut, Prediction, total
from .remoteness import Remoteness

# For a mean price, a log price is unknown by at most so many standard deviations of the sales.
_MOST_SPREAD = 2.0


@dataclass
class Copies:
    """Rows of X that repeat a sale, and so are out of the fit."""

    rows: Array
    originals: Array
    y: Array


@dataclass
class PlainModel(FittedModel):
    model: Model
    _: KW_ONLY
    copies: Copies | None = None

    @property
    def spatial(self) -> Model:
        return self.model

    @property
    def observed(self) -> tuple[Array, Array]:
        observations, (rows, y) = self.model.problem.observations, self.model.noise.left_out()
        if not rows.size:
            return observations.rows, observations.y
        rows = np.r_[observations.rows, rows]
        return np.sort(rows), np.r_[observations.y, y][np.argsort(rows)]

    @cached_property
    def persistence(self) -> Persistence | None:
        return next((d for d in self.model.problem.dependences if isinstance(d, Persistence)), None)

    @cached_property
    def cells(self) -> Layout:
        """The model's own units. In a panel there is one for each of the user's in each period."""
        if self.persistence is None:
            return self.layout
        return panel.cells_of(self.layout, self.persistence.periods)

    def _reaching(self, placement: Placement, periods: Array) -> "PlainModel":
        """With a field for each of these rows' periods, of which some may have no response."""
        assert self.persistence is not None
        if np.isin(periods, self.persistence.periods).all():
            return self
        all_periods = np.union1d(self.persistence.periods, periods)
        panel.check_size(self.layout, all_periods.size, self.model.workspace.backend)
        cells = panel.cells_of(self.layout, all_periods, (placement, periods))
        longer = replace(self, model=over_more_periods(self.model, self.layout, cells, all_periods))
        vars(longer)["cells"] = cells
        return longer

    def _error_weights(self, placement: Placement) -> Sparse:
        """Those of the new locations, on the errors' graph."""
        if (graph := self.layout.error_graph) is None:
            return placement.new_weights
        return graph.weights_from(placement.new_places(self.layout.features.coordinates))

    def predict(self, table: Table, units: Array) -> "PlainPrediction":
        layout, fitted = self.layout, self
        placement = own = layout.place(table, units)
        placement.warn_of_places(table.index)
        of_errors = replace(placement, new_weights=self._error_weights(placement))
        if layout.period is not None:
            fitted = self._reaching(placement, periods := panel.periods_in(table, layout.period))
            assert fitted.persistence is not None
            at = np.searchsorted(known := fitted.persistence.periods, periods)
            own, of_errors = (panel.in_cells(p, layout, at, known.size) for p in (own, of_errors))
        query, estimate = fitted.cells.query(own), self.model.estimate
        query.levels = [grouping.of_rows(table, units) for grouping in layout.groups]
        if self.model.problem.kind == "sac" and (weights := of_errors.new_weights).shape[0]:
            on_shocks = weights - estimate.rho * (weights @ fitted.cells.graph.W)
            query.through_errors = estimate.shocks[0] * on_shocks
        prediction = fitted._prediction(placement, query)
        prediction.new_levels = tuple(self._new_levels(table))
        return prediction

    def _new_levels(self, table: Table) -> Iterator[Doubt]:
        for dummies in self.layout.features.columns.dummies:
            name = str(self.layout.schema.name(dummies.column))
            rows = np.flatnonzero(dummies.codes(table.columns[dummies.column]) < 0)
            yield Doubt(rows, UNLIKE, name, f"no observed row has this level of {name}")

    def predict_fitted(self) -> "PlainPrediction":
        return self._prediction(self.layout.fitted_placement(), self.cells.fitted_query())

    def responses(self) -> Array:
        y = super().responses()
        if self.copies is not None:
            y[self.copies.rows] = self.copies.y
        return y

    @cached_property
    def unexplained(self) -> Array:
        """What the trend and the further terms leave of each observation."""
        pairs = zip(self.model.terms, effects.means(self.model), strict=True)
        return self.residuals - sum(own[term.levels] for term, own in pairs)

    @cached_property
    def remoteness(self) -> Remoteness:
        return Remoteness(self.cells.graph, self.model.problem.observations.units, self.unexplained)

    @cached_property
    def total_weights(self) -> Array:
        """Of each node's responses."""
        observations = self.model.problem.observations
        return np.bincount(observations.units, observations.weights, self.cells.graph.size)

    @cached_property
    def island_variance(self) -> float:
        """What an island's field lacks of the variance of the others'."""
        values, weights = self.parameters(), self.model.problem.observations.weights
        if not (self.layout.graph.averages_islands and values.rho and values.sigma2_e):
            return 0.0
        errors = values.sigma2_eps / (1.0 if weights is None else weights)
        # Residuals vary less than the field does, by as much as the fitted trend is uncertain.
        absorbed = predictions.trend_variance(self.model)
        return self.remoteness.of_islands(values.sigma2_e + errors - absorbed)

    def group_effects(self) -> dict[str, Array]:
        groups = self.layout.groups
        names = np.array([grouping.name for grouping in groups], dtype=object)
        return {
            "column": np.repeat(names, [grouping.labels.size for grouping in groups]),
            "level": np.concatenate([grouping.labels for grouping in groups], dtype=object),
            "mean": np.concatenate(effects.means(self.model)),
            "std": effects.deviations(self.model),
        }

    @property
    def names(self) -> list[str]:
        """Of the parameters."""
        return ["intercept", *self.layout.features.design_names, *covariance_names(self.model)]

    @property
    def sizes(self) -> dict[str, int]:
        periods = {} if self.persistence is None else {"periods": self.persistence.periods.size}
        return self.layout.sizes | periods

    def parameters(self) -> Parameters:
        return self.model.parameters()

    def _prediction(self, placement: Placement, query: predictions.Query) -> "PlainPrediction":
        return PlainPrediction(self, placement, query)

    @cached_property
    def residuals(self) -> Array:
        """What the trend leaves of each of the model's observations."""
        observations = self.model.problem.observations
        trend = predictions.parts(self.model, self.cells.fitted_query())["trend"]
        return observations.y - trend[observations.rows]

    def held_out(self, by_unit: bool = False) -> HeldOut:
        model = self.model
        if by_unit:
            mean, std = leave_units_out(model, self.layout.houses(model.problem.observations.rows))
        else:
            mean, std = leave_one_out(model)
        std = model.noise.held_out_std(std, model.sigma2_eps, model.problem.observations)
        if model.noise.left_out()[0].size:
            # They are out of the fit already.
            found = self.predict_fitted().distribution(np.ones(self.layout.rows.size), None)
            rows = model.problem.observations.rows
            found["mean"][rows], found["std"][rows] = mean, std
            mean, std = (found[name][self.observed[0]] for name in ("mean", "std"))
        return HeldOut(*self.observed, mean, std)

    def held_out_means(self, are_logs: bool) -> Array:
        rows, _, mean, std = self.held_out(by_unit=True)
        if are_logs:
            weights = self.model.noise.weights_given(self.model.problem.observations)
            mean = self.log_moment(mean, std, self._at(rows, weights), 1)
        return self.with_copies(self.on_rows(rows, mean))

    def _at(self, rows: Array, values: Array) -> Array:
        """From the observations to these rows. Those that are out of the fit get 1."""
        on_rows = self.on_rows(self.model.problem.observations.rows, values)
        return np.nan_to_num(on_rows[rows], nan=1.0)

    def with_copies(self, values: Array) -> Array:
        """A copy of a sale gets its original's."""
        if self.copies is not None:
            values[self.copies.rows] = values[self.copies.originals]
        return values

    def log_moment(self, mean: Array, std: Array, weights: Array, power: float) -> Array:
        """log E exp(power * y), where y is normal but for its measurement error.

        A coefficient that the sales hardly show can put a price out by many orders of magnitude,
        and one such row would make the total. So past a limit, y is drawn to the sales' mean.
        """
        model, y = self.spatial, self.observed[1]
        squared_scale, most = model.sigma2_eps / weights, _MOST_SPREAD**2 * y.var()
        latent = np.maximum(std**2 - model.noise.variance(squared_scale), 1e-300)
        mean = mean + np.maximum(1 - most / latent, 0) * (y.mean() - mean)
        of_noise = model.noise.log_mean_exp(power**2 * squared_scale)
        return power * mean + power**2 * np.minimum(latent, most) / 2 + of_noise


@dataclass
class PlainPrediction(Prediction):
    model: PlainModel
    placement: Placement
    query: predictions.Query
    _: KW_ONLY
    new_levels: tuple[Doubt, ...] = ()

    def parts(self) -> dict[str, Array]:
        return predictions.parts(self.model.spatial, self.query)

    def distribution(self, weights: Array, level: float | None) -> dict[str, Array]:
        model = self.model.spatial
        return describe(model, self.query, self.mean, weights, level, self.remoteness)

    def log_moments(self, weights: Array, powers: Array) -> Array:
        std = self.std(weights)
        return np.array([self.model.log_moment(self.mean, std, weights, k) for k in powers])

    def errors(self, weights: Array, n_samples: int, rng: np.random.Generator) -> Array:
        draws = predictions.draw(self.model.spatial, self.query, weights, n_samples, rng)
        return self._with_remoteness(draws, rng)

    @cached_property
    def remoteness(self) -> Array:
        """The variance that each row gains as an island, or as a location far from the units."""
        model, graph, query = self.model, self.model.cells.graph, self.query
        nodes, weights, added = query.units, query.new_weights, np.zeros(query.units.size)
        if graph.builder is not None and (is_new := nodes < 0).any():
            placement = replace(self.placement, nodes=nodes, new_weights=weights)
            places = placement.new_places(model.layout.features.coordinates)
            added[is_new] = model.remoteness.of_new_locations(places, weights)[-1 - nodes[is_new]]
        is_island = query.gather(graph.n_links, np.diff(weights.indptr)) == 0
        if is_island.any() and model.island_variance:
            # An island's own responses take away as much of this as of its field.
            values, totals = (
                model.parameters(),
                query.gather(model.total_weights, np.zeros(weights.shape[0]))[is_island],
            )
            unknown = np.divide(
                values.sigma2_eps,
                values.sigma2_eps + totals * values.sigma2_e,
                out=np.ones(totals.size),
                where=totals > 0,
            )
            added[is_island] = model.island_variance * unknown**2
        return added

    def _with_remoteness(self, draws: Array, rng: np.random.Generator) -> Array:
        """New locations that look to the same first neighbour share that error."""
        if (rows := np.flatnonzero(self.remoteness)).size:
            nodes, weights = self.query.units[rows], self.query.new_weights
            has_links, anchors = np.diff(weights.indptr) > 0, -1 - np.arange(weights.shape[0])
            anchors[has_links] = weights.indices[weights.indptr[:-1][has_links]]
            nodes[nodes < 0] = anchors[-1 - nodes[nodes < 0]]
            distinct, shared = np.unique(nodes, return_inverse=True)
            shocks = rng.standard_normal((distinct.size, draws.shape[1]))
            draws[rows] += np.sqrt(self.remoteness[rows, None]) * shocks[shared]
        return draws

    def _weights(self, sample_weight: Any, aligned: tuple[Any, ...]) -> Array:
        weights = super()._weights(sample_weight, aligned)
        if np.isinf(weights).any() and (
            message := true_values_message(self.model.model, self.model.parameters())
        ):
            warn(message, DegenerateFitWarning)
        return weights

    def column_doubts(self) -> list[Doubt]:
        names = self.model.layout.features.design_names
        return [*self.new_levels, *linear_doubts(self.model.model, self.query, names)]

    def field(self) -> Field:
        return Field(self.model.spatial, self.query, self.model.residuals)

    def _covariates(self) -> Array:
        query, count = self.query, self.model.layout.features.covariates.size
        X = self.model.spatial.problem.X if query.changed_X is None else query.changed_X
        own = query.gather(X, query.new_X)[:, :count]
        return own if query.offsets is None else own + query.offsets

    def column_parts(self) -> ColumnParts:
        """What comes through the neighbours is the location's, and so is a unit's own effect."""
        layout, problem = self.model.layout, self.model.model.problem
        sources, coef = layout.features.covariate_sources, self.model.parameters().coef
        usual = problem.observed_rows(problem.X).mean(axis=0)
        own = (self._covariates() - usual[: sources.size]) * coef[: sources.size]
        found = {j: own[:, sources == j].sum(axis=1) for j in np.unique(sources).tolist()}
        parts, names = self.parts(), predictions.term_parts(self.model.spatial)
        found |= {
            group.column: parts[name] for group, name in zip(layout.groups, names, strict=True)
        }
        of_place, id_column = PlaceColumns(layout), layout.unit_index.id_column
        columns = {j: found[j] for j in sorted(found) if j != id_column and j not in of_place}
        return ColumnParts(float(problem.observations.y.mean()), 0.0, columns)

    def explained(self) -> dict[str, Array]:
        """Spillover is what the neighbours' covariates add, by feedback or Durbin terms."""
        model, own, features = self.model.spatial, self._covariates(), self.model.layout.features
        parameters, parts = self.model.parameters(), self.parts()
        columns = {"intercept": np.full(len(own), parameters.intercept)}
        for j, name in enumerate(features.covariate_names):
            label = unused_name(name, (*columns, "spillover", "field"))
            columns[label] = own[:, j] * parameters.coef[j]
        spills = model.workspace.mean.spills_over or features.lagged.size
        spillover = parts["trend"] - total(columns) if spills else np.zeros(len(own))
        columns |= {"spillover": spillover, "field": parts["field"]}
        for term, part in zip(model.terms, predictions.term_parts(model), strict=True):
            columns[unused_name(term.name, columns)] = parts[part]
        return columns
