"""The distribution of a stack's errors at some rows: each row's own, and the market's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._inference import predictions
from .._inference.model import Model
from .._typing import Array
from .calibration import Calibration, scale_features
from .market.index import PriceIndex
from .reader import Rows
from .resales import LastingError
from .unit_effects import OwnSales
from .variogram import Variogram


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
    variogram: Variogram | None
    island_variance: Array | None  # What the error of each unit gains for having no neighbour.
    lasting: LastingError | None


@dataclass
class RowErrors:
    intervals: Intervals
    rows: Rows
    field: tuple[Model, predictions.Query]
    value: Array  # Without the market, like the next.
    candidates: Array  # A column for each stage in the blend.
    unknown: Array  # The variance that comes of cells which no sale had.
    own_sales: OwnSales
    index: PriceIndex | None

    @cached_property
    def _latent(self) -> Array:
        return predictions.latent_variance(*self.field)

    @cached_property
    def _added(self) -> Array:
        units, nodes = self.rows.units, self.rows.placement.nodes
        added = self.intervals.added_variance[np.maximum(units, 0)] + self.own_sales.widening
        return added * ((units >= 0) & (nodes >= 0))

    @cached_property
    def _from_distance(self) -> Array:
        """A new location takes its neighbours' field, however far away they are."""
        layout, placement = self.rows.reader.layout, self.rows.placement
        is_new = (placement.nodes < 0) & self.rows.inputs.is_placed
        added = np.zeros(self.value.size)
        if (variogram := self.intervals.variogram) is not None and is_new.any():
            spots = placement.features[is_new][:, layout.features.coordinates]
            distances, spacing = layout.graph.map.gaps(spots)
            added[is_new] = np.maximum(variogram(distances) - variogram(spacing), 0)
        return added

    @cached_property
    def _unexplained(self) -> Array | float:
        """The share of a lasting error, the field's included, that the unit's effect leaves."""
        return 1.0 if self.intervals.lasting is None else 1 - self.own_sales.known_shares

    def _noise(self, weights: Array) -> Array:
        noise, lasting = predictions.error_variance(self.field[0], weights), self.intervals.lasting
        if lasting is None:
            return noise
        return lasting.passing_share * noise + lasting.variance * self._unexplained

    def _scale(self, weights: Array) -> Array:
        """What the standardised errors are multiplied by."""
        intervals, placed, value = self.intervals, self.rows.inputs.is_placed, self.value
        latent = np.where(placed, self._latent + self._added, intervals.unplaced_latent)
        candidates = np.where(placed[:, None], self.candidates, value[:, None])
        features = scale_features(latent, value, candidates, self.rows.inputs.own)
        latent = (intervals.latent_slope * latent + intervals.latent_level) * self._unexplained
        scale = intervals.calibration.scale(features)
        scale *= np.sqrt(latent + self._noise(weights))
        deviation = np.maximum(intervals.calibration.quantiles.deviation(value), 1e-100)
        added = ~placed * intervals.unplaced_variance + self.unknown + self._from_distance
        if intervals.island_variance is not None:
            is_fitted = (self.rows.units >= 0) & (self.rows.placement.nodes >= 0) & placed
            added += intervals.island_variance[np.maximum(self.rows.units, 0)] * is_fitted
        return np.hypot(scale, np.sqrt(added) / deviation)

    def describe(self, mean: Array, weights: Array, level: float | None) -> dict[str, Array]:
        quantiles, scale = self.intervals.calibration.quantiles, self._scale(weights)
        market = np.zeros(mean.size) if self.index is None else self.index.variance(self.rows.days)
        std = np.hypot(scale * quantiles.deviation(self.value), np.sqrt(market))
        if level is None:
            return {"mean": mean, "std": std}
        lower, upper = mean + quantiles.ends_with(self.value, level, scale, market)
        return {"mean": mean, "std": std, "lower": lower, "upper": upper}

    def _noise_draws(self, variance: Array, shocks: Array, rng: np.random.Generator) -> Array:
        """The rows of one fitted unit share the part that lasts."""
        if (lasting := self.intervals.lasting) is None:
            return np.sqrt(variance)[:, None] * shocks
        shared = (self._added + lasting.variance) * (self.rows.units >= 0)
        units, of_rows = np.unique(self.rows.units, return_inverse=True)
        of_units = rng.standard_normal((units.size, shocks.shape[1]))
        passing = np.maximum(variance - shared, 0)
        return np.sqrt(passing)[:, None] * shocks + np.sqrt(shared)[:, None] * of_units[of_rows]

    def draw(self, weights: Array, n_samples: int, rng: np.random.Generator) -> Array:
        """The field gives the correlation, and the calibration each row's distribution."""
        quantiles, scale = self.intervals.calibration.quantiles, self._scale(weights)[:, None]
        noise = self._added + self._noise(weights) / self._unexplained
        deviation, blocks = np.maximum(np.sqrt(self._latent + noise), 1e-300)[:, None], []
        for draws in predictions.latent_draws(*self.field, n_samples, rng):
            shocks = rng.standard_normal(draws.shape)
            scores = (draws + self._noise_draws(noise, shocks, rng)) / deviation
            scores = np.where(self.rows.inputs.is_placed[:, None], scores, shocks)
            blocks.append(scale * quantiles.at_scores(self.value, scores))
        errors = np.hstack(blocks)
        if self.index is not None:
            errors += self.index.errors(self.rows.days, n_samples, rng)
        return errors
