"""The contract of a term."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import sparse

from ..._typing import Array, Sparse


@dataclass
class Term(ABC):
    """A vector of Gaussian effects, of which each observation gets one.

    Their covariance is a variance, which is estimated, times C. The fields of a subclass are saved
    under their own names.
    """

    kind: ClassVar[str]  # As saved.

    name: str
    size: int
    levels: Array  # The effect that each observation gets.

    @abstractmethod
    def precision(self) -> Sparse:
        """inv(C)."""

    @abstractmethod
    def log_det(self) -> float:
        """log det C."""

    @abstractmethod
    def spread(self, b: Array) -> Array:
        """C b, for a vector or for columns."""

    @abstractmethod
    def correlate(self, normals: Array) -> Array:
        """From columns of independent standard normals, draws with the covariance C."""

    def among(self, rows: Array) -> Self:
        return replace(self, levels=self.levels[rows])

    def design(self, levels: Array) -> Sparse:
        """A row for each of these levels. It is empty for a negative one, which is new."""
        rows = np.flatnonzero(levels >= 0)
        return sparse.csr_array(
            (np.ones(rows.size), (rows, levels[rows])), (levels.size, self.size)
        )
