"""Gaussian measurement error, whose variance is estimated."""

from typing import Any, Self

import numpy as np
from scipy import stats

from .._typing import Array
from .base import NoiseModel


class Gaussian(NoiseModel):
    name = "gaussian"
    argument = "measurement_error"

    @classmethod
    def asked_by(cls, regressor: Any) -> Self | None:
        """It needs no asking: it is the noise where no other is asked for."""
        return None

    def variance(self, squared_scale: Array) -> Array:
        return squared_scale

    def half_widths(self, latent: Array, squared_scale: Array, level: float) -> Array:
        return stats.norm.isf((1 - level) / 2) * np.sqrt(latent + squared_scale)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return rng.standard_normal(shape)
