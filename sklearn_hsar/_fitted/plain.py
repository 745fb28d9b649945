"""A fitted H-SEM or H-SAM."""

from dataclasses import dataclass

import numpy as np

from .._inference import predictions, support
from .._inference.leave_one_out import leave_one_out
from .._inference.model import Model
from .._input.tables import Table
from .._typing import Array
from .interface import FittedModel, HeldOut, Prediction


@dataclass
class PlainModel(FittedModel):
    model: Model

    @property
    def spatial(self) -> Model:
        return self.model

    @property
    def observed(self) -> tuple[Array, Array]:
        observations, tails = self.model.problem.observations, self.model.estimate.tails
        if tails is None:
            return observations.rows, observations.y
        rows = np.r_[observations.rows, tails.nominal_rows]
        return np.sort(rows), np.r_[observations.y, tails.nominal_y][np.argsort(rows)]

    def predict(self, table: Table, units: Array) -> "PlainPrediction":
        placement = self.layout.place(table, units)
        self.layout.warn_of_places(placement, table.index)
        return PlainPrediction(self, self.layout.query(placement))

    def predict_fitted(self) -> "PlainPrediction":
        return PlainPrediction(self, self.layout.fitted_query())

    def held_out(self) -> HeldOut:
        model = self.model
        mean, std = leave_one_out(model)
        if tails := model.estimate.tails:
            # An outlier's own small weight would otherwise excuse it.
            fitted = model.sigma2_eps / np.asarray(model.problem.observations.weights)
            std = np.sqrt(std**2 - fitted + predictions.error_variance(model, tails.given_weights))
        if tails and tails.nominal_rows.size:
            # They are out of the fit already.
            found = self.predict_fitted().distribution(np.ones(self.layout.rows.size), None)
            rows = model.problem.observations.rows
            found["mean"][rows], found["std"][rows] = mean, std
            mean, std = (found[name][self.observed[0]] for name in ("mean", "std"))
        return HeldOut(*self.observed, mean, std)


@dataclass
class PlainPrediction(Prediction):
    model: PlainModel
    query: predictions.Query

    def parts(self) -> dict[str, Array]:
        return predictions.parts(self.model.spatial, self.query)

    def distribution(self, weights: Array, level: float | None) -> dict[str, Array]:
        return predictions.describe(self.model.spatial, self.query, self.mean, weights, level)

    def errors(self, weights: Array, n_samples: int, rng: np.random.Generator) -> Array:
        return predictions.draw(self.model.spatial, self.query, weights, n_samples, rng)

    def doubts(self) -> tuple[list[support.Doubt], list[str]]:
        names = self.model.layout.features.design_names
        return support.doubts(self.model.spatial, self.query), names
