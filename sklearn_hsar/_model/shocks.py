"""Dependence among the shocks u that drive the field, A field = u.

B u is white noise, where B has a factor for each kind of dependence. The factors commute.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from .._linalg.filter import Filter
from .._linalg.patterns import invert_order, submatrix
from .._typing import Array, Sparse

Values = tuple[float, ...]  # The parameter of each dependence.


@dataclass
class Dependence(ABC):
    """One factor of B."""

    name: ClassVar[str]  # Of its parameter.

    lower: float  # The parameter lies strictly between these.
    upper: float
    held: float | None

    @property
    def least(self) -> float:
        """Of the values that are searched."""
        return self.lower

    def start(self, moderate: float) -> float:
        """Of a search, given a moderate correlation."""
        return moderate

    @abstractmethod
    def parts(self) -> list[Sparse]:
        """Symmetric matrices, of which B'B is a sum of ``multiples``."""

    @abstractmethod
    def multiples(self, value: Any) -> list[Any]:
        """The value may be complex, which gives their derivatives."""

    @abstractmethod
    def log_det(self, value: float) -> float:
        """Of B."""

    @abstractmethod
    def solve(self, value: float, b: Array, transposed: bool) -> Array:
        """inv(B) b, or inv(B') b."""


@dataclass
class ErrorLag(Dependence):
    """u = lambda W u + e."""

    name = "lambda"

    W: Sparse
    backend: str

    @cached_property
    def filter(self) -> Filter:
        return Filter(self.W, self.backend)

    def parts(self) -> list[Sparse]:
        return [sparse.eye_array(self.W.shape[0]), self.W + self.W.T, self.W.T @ self.W]

    def multiples(self, value: Any) -> list[Any]:
        return [1.0, -value, value**2]

    def log_det(self, value: float) -> float:
        return self.filter.log_det(value)

    def solve(self, value: float, b: Array, transposed: bool) -> Array:
        return self.filter.solve(value, b, transposed=transposed)


@dataclass
class Persistence(Dependence):
    """A node's shocks in periods s and t have the correlation phi^|s - t|. Periods come first."""

    name = "persistence"

    periods: Array
    n_nodes: int

    @property
    def least(self) -> float:
        """Periods that are all an even number apart cannot show a sign."""
        return self.lower if (np.diff(self.periods) % 2).any() else 0.0

    def start(self, moderate: float) -> float:
        return float(moderate ** (1 / np.diff(self.periods).min()))

    def parts(self) -> list[Sparse]:
        gaps, size = np.diff(self.periods), self.periods.size
        found = [sparse.eye_array(size)]
        for is_gap in (1.0 * (gaps == gap) for gap in np.unique(gaps)):
            found.append(sparse.diags_array(np.r_[is_gap, 0] + np.r_[0, is_gap]))
            found.append(sparse.diags_array([is_gap, is_gap], offsets=[-1, 1], shape=(size, size)))
        return [sparse.kron(own.tocsr(), sparse.eye_array(self.n_nodes), "csr") for own in found]

    def multiples(self, value: Any) -> list[Any]:
        steps = (value ** int(gap) for gap in np.unique(np.diff(self.periods)))
        return [1.0, *(own / (1 - c**2) for c in steps for own in (c**2, -c))]

    def log_det(self, value: float) -> float:
        return -self.n_nodes * float(np.log1p(-(value ** (2 * np.diff(self.periods)))).sum()) / 2

    def solve(self, value: float, b: Array, transposed: bool) -> Array:
        lags = np.tril(self.periods[:, None] - self.periods)
        root = np.tril(value**lags) * np.sqrt(1 - np.r_[0, value ** (2 * np.diff(self.periods))])
        return ((root.T if transposed else root) @ b.reshape(len(root), -1)).reshape(b.shape)


class Shocks:
    """B as a solver sees it, whose unit i is ``units[i]``. Without dependences it is I."""

    def __init__(self, dependences: Sequence[Dependence] = (), units: Array | None = None) -> None:
        self.dependences, self._units = dependences, np.zeros(0, int) if units is None else units

    def __bool__(self) -> bool:
        return bool(self.dependences)

    @cached_property
    def parts(self) -> list[Sparse]:
        """Of B'B, like the next."""
        identity = sparse.eye_array(self._units.size, format="csr")
        factors = product(*(own.parts() for own in self.dependences))
        whole = (reduce(lambda a, b: a @ b, some, identity) for some in factors)
        return [submatrix(sparse.csr_array(part), self._units) for part in whole]

    def multiples(self, values: Sequence[Any]) -> Array:
        each = (own.multiples(value) for own, value in zip(self.dependences, values, strict=True))
        return np.array([np.prod(some) for some in product(*each)])

    def _times(self, multiples: Array, u: Any) -> Any:
        return sum(own * (part @ u) for own, part in zip(multiples, self.parts, strict=True))

    def precision(self, values: Values, u: Any) -> Any:
        """B'B u, which may be sparse."""
        return self._times(self.multiples(values), u) if self else u

    def precision_slopes(self, values: Values, u: Array) -> list[Array]:
        """The derivatives of B'B u by each value."""
        steps = values + 1e-30j * np.eye(len(values))
        return [self._times(1e30 * self.multiples(step).imag, u) for step in steps]

    def log_det(self, values: Values) -> float:
        """Of B."""
        return sum(own.log_det(x) for own, x in zip(self.dependences, values, strict=True))

    def solve(self, values: Values, b: Array, transposed: bool = False) -> Array:
        """inv(B) b, or inv(B') b."""
        if not self:
            return b
        b = b[invert_order(self._units)]
        for own, value in zip(self.dependences, values, strict=True):
            b = own.solve(value, b, transposed)
        return b[self._units]

    def spread(self, values: Values, b: Array) -> Array:
        """The shocks' covariance times b."""
        return self.solve(values, self.solve(values, b, transposed=True))
