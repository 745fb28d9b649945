"""Gaussian measurement error whose variance is known, as a survey's sampling variance is."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._inference.model import Model
from .._model.problem import Problem
from .._options import check_finite, check_positive
from .gaussian import Gaussian

# How far sigma2_eps may be from the size of y squared, either way, before the likelihood overflows.
_FURTHEST = 1e60


@dataclass
class Known(Gaussian):
    name = "known"
    argument = "sigma2_eps"

    sigma2_eps: float

    @classmethod
    def asked_by(cls, regressor: Any) -> Self | None:
        """A variance of 0 is no measurement error, which is an option of the problem."""
        if regressor.sigma2_eps is None:
            return None
        if np.ndim(regressor.sigma2_eps):
            raise ValueError(
                "sigma2_eps must be one number. For a variance in each row, give sigma2_eps=1, and "
                "their reciprocals as sample_weight."
            )
        check_finite(regressor.sigma2_eps, "sigma2_eps", "None")
        check_positive(regressor.sigma2_eps, "sigma2_eps", or_zero=True)
        if regressor.sigma2_eps and not regressor.measurement_error:
            raise ValueError(
                f"sigma2_eps is {regressor.sigma2_eps}, but measurement_error=False holds it at 0. "
                "Leave one of the two out."
            )
        return cls(float(regressor.sigma2_eps)) if regressor.sigma2_eps else None

    def fit(
        self,
        problem: Problem,
        backend: str,
        report: Callable[[str], None] = lambda line: None,
        warm: Model | None = None,
    ) -> Model:
        observations = problem.observations
        usual, size = self.sigma2_eps / observations.weight_scale, abs(observations.y).max()
        if size and not 1 / _FURTHEST < usual / size**2 < _FURTHEST:
            raise ValueError(
                f"sigma2_eps over sample_weight is about {usual:.1g}, and y is of size {size:.1g}. "
                "Give the variance in the units of y squared, or 0 for no measurement error."
            )
        held = problem.held._replace(sigma2_eps=self.sigma2_eps)
        return super().fit(replace(problem, held=held), backend, report, warm)

    def notes(self) -> list[str]:
        return [f"sigma2_eps is fixed at {self.sigma2_eps:g}."]
