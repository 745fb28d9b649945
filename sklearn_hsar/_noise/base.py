"""The contract of a noise model: how a user asks for it, how it is fitted, and what it saves."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from .._inference.model import Model
from .._inference.noise import Noise
from .._model.problem import Problem


@dataclass
class NoiseModel(Noise):
    """The fields of a subclass are saved under their own names."""

    name: ClassVar[str]  # As saved.
    # The regressor's argument that asks for it, and the keys of ``row_attributes``.
    argument: ClassVar[str]
    attributes: ClassVar[tuple[str, ...]] = ()

    @classmethod
    @abstractmethod
    def asked_by(cls, regressor: Any) -> Self | None:
        """This noise, if the regressor's arguments ask for it. Bad ones raise an error."""

    def fit(
        self,
        problem: Problem,
        backend: str,
        report: Callable[[str], None] = lambda line: None,
        warm: Model | None = None,
    ) -> Model:
        """By the Gaussian likelihood, unless a subclass knows better."""
        return Model.fit(problem, self, backend, report, warm)
