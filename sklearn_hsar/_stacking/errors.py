"""The distribution of a stack's errors at some rows: each row's own, and the market's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from .._inference import predictions
from .._typing import Array
from .calibration import Calibration
from .market.index import PriceIndex
from .rows import Rows
from .uncertainty import Uncertainty


@dataclass
class RowErrors:
    uncertainty: Uncertainty
    calibration: Calibration
    index: PriceIndex | None
    rows: Rows
    values: Array  # Without the market.
    weights: Array

    @cached_property
    def _field(self) -> Array:
        return self.uncertainty.of_field(self.rows)

    @cached_property
    def _own(self) -> Array:
        """The variance that the rows of a unit share."""
        return self.uncertainty.of_unit(self.rows, self._field)

    @cached_property
    def _place(self) -> Array:
        return self.uncertainty.of_place(self.rows)

    @cached_property
    def _scale(self) -> Array:
        unsold = self.uncertainty.of_unit(self.rows, self._field, is_held_out=True)
        return self.calibration.scale(self.rows, self.values, unsold)

    @cached_property
    def _normal(self) -> Array:
        """The variance that is not scaled, since it does not depend on the house."""
        return self._place + (0.0 if self.index is None else self.index.variance(self.rows.days))

    @cached_property
    def std(self) -> Array:
        variance = (
            self._own
            + self.uncertainty.of_levels(self.rows)
            + self.uncertainty.noise / self.weights
        )
        return np.sqrt(self._scale**2 * variance + self._normal)

    @property
    def _normal_shares(self) -> Array:
        return self._normal / np.maximum(self.std**2, 1e-300)

    def _at_scores(self, scores: Array) -> Array:
        return self.std[:, None] * self.calibration.at_scores(scores, self._normal_shares)

    @property
    def median(self) -> Array:
        return self._at_scores(np.zeros((1, 1)))[:, 0]

    def log_mean_exp(self, power: float) -> Array:
        return self.calibration.log_mean_exp(power * self.std, self._normal_shares)

    def describe(self, mean: Array, level: float | None) -> dict[str, Array]:
        columns = {"mean": mean, "std": np.where(np.isnan(mean), np.nan, self.std)}
        if level is not None:
            ends = self._at_scores(special.ndtri([[(1 - level) / 2, (1 + level) / 2]]))
            columns["lower"], columns["upper"] = mean + ends.T
            columns["median"] = mean + self.median
        return columns

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """The Gaussian model gives the correlation, and the calibration each row's distribution."""
        rows, model = self.rows, self.uncertainty
        query = model.pools.query(rows.placement)
        draws = np.hstack([*predictions.field_draws(model.field, query, count, rng)])
        draws *= np.sqrt(np.minimum(self._own / np.maximum(self._field, 1e-300), 1))[:, None]
        units, of_rows = np.unique(rows.units, return_inverse=True)
        rest = np.sqrt(np.maximum(self._own - self._field, 0))
        draws += rest[:, None] * rng.standard_normal((units.size, count))[of_rows]
        draws += np.sqrt(model.noise / self.weights)[:, None] * rng.standard_normal(draws.shape)
        if model.levels is not None:
            draws += model.levels.draws(rows, count, rng)
        draws *= self._scale[:, None]
        draws += np.sqrt(self._place)[:, None] * rng.standard_normal((units.size, count))[of_rows]
        if self.index is not None:
            draws += self.index.errors(rows.days, count, rng)
        return self._at_scores(draws / np.maximum(self.std, 1e-300)[:, None])
