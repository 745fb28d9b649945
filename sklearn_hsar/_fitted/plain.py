"""A fitted H-SEM or H-SAM."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._inference import effects, predictions
from .._inference.diagnosis import true_values_message
from .._inference.leave_one_out import leave_one_out
from .._inference.model import Model, Parameters
from .._naming import unused_name
from .._tables.table import Table
from .._typing import Array
from .._units.placement import Placement
from .._warn import warn
from ..exceptions import DegenerateFitWarning
from .comparables import Field
from .doubts import UNLIKE, Doubt, linear_doubts
from .interface import FittedModel, HeldOut, Prediction, total


@dataclass
class PlainModel(FittedModel):
    model: Model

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

    def predict(self, table: Table, units: Array) -> "PlainPrediction":
        placement = self.layout.place(table, units)
        placement.warn_of_places(table.index)
        query = self.layout.query(placement)
        query.levels = [grouping.of_rows(table, units) for grouping in self.layout.groups]
        prediction = self._prediction(placement, query)
        prediction.new_levels = tuple(self._new_levels(table))
        return prediction

    def _new_levels(self, table: Table) -> Iterator[Doubt]:
        for dummies in self.layout.features.columns.dummies:
            name = str(self.layout.schema.name(dummies.column))
            rows = np.flatnonzero(dummies.codes(table.columns[dummies.column]) < 0)
            yield Doubt(rows, UNLIKE, name, f"no observed row has this level of {name}")

    def predict_fitted(self) -> "PlainPrediction":
        return self._prediction(self.layout.fitted_placement(), self.layout.fitted_query())

    def group_effects(self) -> dict[str, Array]:
        groups = self.layout.groups
        names = np.array([grouping.name for grouping in groups], dtype=object)
        return {
            "column": np.repeat(names, [grouping.labels.size for grouping in groups]),
            "level": np.concatenate([grouping.labels for grouping in groups], dtype=object),
            "mean": np.concatenate(effects.means(self.model)),
            "std": effects.deviations(self.model),
        }

    def parameters(self) -> Parameters:
        return self.model.parameters()

    def _prediction(self, placement: Placement, query: predictions.Query) -> "PlainPrediction":
        return PlainPrediction(self, placement, query)

    @cached_property
    def residuals(self) -> Array:
        """What the trend leaves of each of the model's observations."""
        observations = self.model.problem.observations
        trend = predictions.parts(self.model, self.layout.fitted_query())["trend"]
        return observations.y - trend[observations.rows]

    def held_out(self) -> HeldOut:
        model = self.model
        mean, std = leave_one_out(model)
        std = model.noise.held_out_std(std, model.sigma2_eps, model.problem.observations)
        if model.noise.left_out()[0].size:
            # They are out of the fit already.
            found = self.predict_fitted().distribution(np.ones(self.layout.rows.size), None)
            rows = model.problem.observations.rows
            found["mean"][rows], found["std"][rows] = mean, std
            mean, std = (found[name][self.observed[0]] for name in ("mean", "std"))
        return HeldOut(*self.observed, mean, std)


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
        return predictions.describe(self.model.spatial, self.query, self.mean, weights, level)

    def errors(self, weights: Array, n_samples: int, rng: np.random.Generator) -> Array:
        return predictions.draw(self.model.spatial, self.query, weights, n_samples, rng)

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

    def explained(self) -> dict[str, Array]:
        """Spillover is what the neighbours' covariates add, by feedback or Durbin terms."""
        model, query, features = self.model.spatial, self.query, self.model.layout.features
        X = model.problem.X if query.changed_X is None else query.changed_X
        own = query.gather(X, query.new_X)[:, : features.covariates.size]
        own += 0.0 if query.offsets is None else query.offsets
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
