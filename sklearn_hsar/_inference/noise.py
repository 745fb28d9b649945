"""All that predictions and inference ask about the measurement error."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from .._model.observations import Observations
from .._typing import Array


class Noise(ABC):
    """An error is a scale times a draw. Its squared scale is ``sigma2_eps`` over its weight."""

    # An approximate fit has no standard errors, intervals or tests for rho and the variances.
    is_approximate: ClassVar[bool] = False
    # What the Gaussian information is multiplied by.
    information_share: float = 1.0

    @abstractmethod
    def variance(self, squared_scale: Array) -> Array:
        """Of errors with these squared scales."""

    @abstractmethod
    def half_widths(self, latent: Array, squared_scale: Array, level: float) -> Array:
        """Of central intervals for a normal variable of variance ``latent``, plus an error."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Errors of scale 1."""

    def log_mean_exp(self, squared_scale: Array) -> Array:
        """log E exp(error), which takes a log price to the mean price."""
        return self.variance(squared_scale) / 2

    def left_out(self) -> tuple[Array, Array]:
        """The rows of X whose responses the fit left out, and those responses."""
        return np.zeros(0, dtype=int), np.zeros(0)

    def weights_given(self, observations: Observations) -> Array:
        """The user's own, where the fit has others."""
        return observations.weights_or_ones

    def held_out_std(self, std: Array, sigma2_eps: float, observations: Observations) -> Array:
        """From that of a Gaussian error at the weights of the fit."""
        return std

    def row_attributes(self, rows: Array, n_rows: int) -> dict[str, Array]:
        """Fitted attributes with a value for each row of X. ``rows`` are the observations'."""
        return {}

    def warning(self, y: Array, held_out: Callable[[], Array]) -> str | None:
        """What makes the fit unsafe to use. ``held_out`` gives the leave-one-out predictions."""
        return None

    def title(self) -> str:
        """What the summary's title says of this noise."""
        return ""

    def notes(self) -> list[str]:
        """For the summary."""
        return []
