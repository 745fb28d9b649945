"""A fitted stack, and its predictions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._fitted.interface import FittedModel, HeldOut, Prediction, total
from .._inference import predictions, support
from .._inference.model import Model
from .._input.tables import Table
from .._naming import row_names
from .._parallel import limit_openmp_if_forked
from .._typing import Array
from .._warn import warn
from ..exceptions import UnitMatchWarning
from .calibration import Calibration, scale_features
from .reader import Reader, Rows
from .stage import FieldStage, Parts, Stage
from .stages.spatial import SpatialStage


@dataclass
class Checks:
    """The sales, in the order of their rows, and what was predicted of them while held out."""

    rows: Array
    y: Array
    mean: Array
    std: Array
    is_counted: Array  # In the summary's figures.
    plain: Array | None
    folds: str | None  # None where they were left out one by one, which can leak.
    notes: list[str]


@dataclass
class Intervals:
    """What turns the variance of one stage's field into the stack's error."""

    stage: str
    calibration: Calibration
    added_variance: Array  # To each unit's latent variance. Only sold units have any.
    # The scale starts from latent_slope times a row's latent variance, plus latent_level.
    latent_slope: float
    latent_level: float
    unplaced_latent: float  # Stands for the latent variance of a row without coordinates.
    unplaced_variance: float  # What the error of such a row gains.


@dataclass
class StackedModel(FittedModel):
    """Without ``intervals`` and ``checks``, those of ``spatial_`` stand for the stack's."""

    reader: Reader
    own_rows: Array  # Where the rows given to fit are in the table of units.
    stages: dict[str, Stage]
    shares: dict[str, float]
    bounds: Array | None  # For the value of a row with a wild number.
    intervals: Intervals | None = None
    checks: Checks | None = None

    @property
    def spatial_stage(self) -> SpatialStage:
        stage = self.stages[SpatialStage.name]
        assert isinstance(stage, SpatialStage)
        return stage

    @property
    def spatial(self) -> Model:
        return self.spatial_stage.model

    @property
    def observed(self) -> tuple[Array, Array]:
        if self.checks is None:
            return self.spatial_stage.plain.observed
        return self.checks.rows, self.checks.y

    def held_out(self) -> HeldOut:
        if self.checks is None:
            return self.spatial_stage.plain.held_out()
        return HeldOut(*self.observed, self.checks.mean, self.checks.std)

    def predict(self, table: Table, units: Array) -> "StackedPrediction":
        rows = self.reader.rows(table, units)
        self.layout.warn_of_places(rows.placement, table.index)
        warn_of_unplaced(table.index, ~rows.inputs.is_placed & (units < 0))
        return StackedPrediction(self, rows)

    def predict_fitted(self, rows: Array | None = None) -> "StackedPrediction":
        """All the rows given to fit, or these."""
        rows = np.arange(self.own_rows.size) if rows is None else rows
        own = self.own_rows[rows]
        inputs, placement = self.reader.inputs(
            self.layout.unit_index.table.take(own), self.layout.rows[rows]
        )
        return StackedPrediction(self, Rows(inputs, placement, own, self.reader))


class StackedPrediction(Prediction):
    model: StackedModel

    def __init__(self, model: StackedModel, rows: Rows) -> None:
        limit_openmp_if_forked()
        self.model, self.rows, self._is_placed = model, rows, rows.inputs.is_placed
        self._by_stage: dict[str, Parts] = {}

    def of_stage(self, name: str) -> Parts:
        if name not in self._by_stage:
            self._by_stage[name] = self.model.stages[name].predict(self.rows, self._earlier(name))
        return self._by_stage[name]

    def _earlier(self, name: str) -> dict[str, Parts]:
        return {needed: self.of_stage(needed) for needed in self.model.stages[name].needs}

    def field_of(self, name: str) -> tuple[Model, predictions.Query]:
        stage = self.model.stages[name]
        assert isinstance(stage, FieldStage)
        return stage.model, stage.query(self.rows, self._earlier(name))

    @cached_property
    def _wild_rows(self) -> dict[int, Array]:
        encoder, layout = self.model.reader.encoder, self.model.layout
        return encoder.wild_rows(self.rows.inputs.table, layout.features.covariate_columns)

    def parts(self) -> Parts:
        parts = {"trend": np.zeros(self._is_placed.size)}
        for name, share in self.model.shares.items():
            for part, values in self.of_stage(name).items() if share else ():
                parts[part] = parts.get(part, 0.0) + share * values * self._is_placed
        if not self._is_placed.all():
            parts["trend"] += total(self.of_stage("placeless")) * ~self._is_placed
        if (bounds := self.model.bounds) is not None:
            for rows in self._wild_rows.values():
                mean = total(parts)[rows]
                parts["trend"][rows] += np.clip(mean, bounds[0], bounds[1]) - mean
        return parts

    def doubts(self) -> tuple[list[support.Doubt], list[str]]:
        names, table = (
            self.model.spatial_stage.plain.layout.features.design_names,
            self.rows.inputs.table,
        )
        wild = [support.Doubt(rows, len(names) + j, True) for j, rows in self._wild_rows.items()]
        names += [str(self.model.layout.unit_index.table.name(j)) for j in range(table.shape[1])]
        return wild + support.doubts(*self.field_of(SpatialStage.name)), names

    def distribution(self, weights: Array, level: float | None) -> dict[str, Array]:
        if (intervals := self.model.intervals) is None:
            return predictions.describe(
                *self.field_of(SpatialStage.name), self.mean, weights, level
            )
        latent = predictions.latent_variance(*self.field_of(intervals.stage))
        scale = self._scale(intervals, latent + self._added(intervals), weights)
        quantiles, mean = intervals.calibration.quantiles, self.mean
        columns = {"mean": mean, "std": scale * quantiles.deviation(mean)}
        if level is not None:
            columns["lower"], columns["upper"] = mean + scale * quantiles.ends(mean, level)
        return columns

    def errors(self, weights: Array, n_samples: int, rng: np.random.Generator) -> Array:
        """The field gives the correlation, and the calibration each row's distribution."""
        if (intervals := self.model.intervals) is None:
            return predictions.draw(*self.field_of(SpatialStage.name), weights, n_samples, rng)
        (model, query), added = self.field_of(intervals.stage), self._added(intervals)
        latent = predictions.latent_variance(model, query)
        noise = added + predictions.error_variance(model, weights)
        deviation = np.maximum(np.sqrt(latent + noise), 1e-300)[:, None]
        scale, blocks = self._scale(intervals, latent + added, weights)[:, None], []
        for draws in predictions.latent_draws(model, query, n_samples, rng):
            shocks = rng.standard_normal(draws.shape)
            scores = (draws + np.sqrt(noise)[:, None] * shocks) / deviation
            scores = np.where(self._is_placed[:, None], scores, shocks)
            blocks.append(scale * intervals.calibration.quantiles.at_scores(self.mean, scores))
        return np.hstack(blocks)

    def _added(self, intervals: Intervals) -> Array:
        units, nodes = self.rows.units, self.rows.placement.nodes
        return intervals.added_variance[np.maximum(units, 0)] * ((units >= 0) & (nodes >= 0))

    def _scale(self, intervals: Intervals, latent: Array, weights: Array) -> Array:
        """What the standardised errors are multiplied by."""
        placed, calibration, mean = self._is_placed, intervals.calibration, self.mean
        latent = np.where(placed, latent, intervals.unplaced_latent)
        candidates = np.column_stack([total(self.of_stage(name)) for name in self.model.shares])
        candidates[~placed] = mean[~placed, None]
        stage = self.model.stages[intervals.stage]
        assert isinstance(stage, FieldStage)
        scale = calibration.scale(scale_features(latent, mean, candidates, self.rows.inputs.own))
        latent = intervals.latent_slope * latent + intervals.latent_level
        scale *= np.sqrt(latent + predictions.error_variance(stage.model, weights))
        deviation = np.maximum(calibration.quantiles.deviation(mean), 1e-100)
        return np.hypot(scale, ~placed * intervals.unplaced_variance**0.5 / deviation)


def warn_of_unplaced(index: Array | None, is_unplaced: Array) -> None:
    if is_unplaced.any():
        warn(
            f"Rows {row_names(index, np.flatnonzero(is_unplaced))} of X have no coordinates. They "
            "are valued from their other columns alone, with wider intervals. Look their "
            "coordinates up to do better.",
            UnitMatchWarning,
        )
