"""What the search asks of the function that it maximises."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from .._typing import Array

Point = Any  # It has x, value (-inf if none), rounding (of the value) and exact (none is higher).


class Objective(Protocol):
    """Gradients and curvature raise ``LinAlgError`` where they cannot be had.

    The first coordinate is the costly one to move. The others may end on their bounds.
    """

    lower: Array
    upper: Array
    is_costly: bool  # Whether values are worth sparing, and nearly quadratic.
    has_estimates: bool  # Whether ``estimated_gradient`` is worth using.
    has_gradients: bool  # Whether each point comes with its ``gradient``.

    def step(self, point: Point, x: Array, increase: float) -> Point:
        """The point at x, which is expected to be this much higher than ``point``."""

    def near(self, point: Point, x: Array) -> Point:
        """The same, for an x so close to ``point`` that work can be saved."""

    def slope(self, point: Point, axis: int) -> float: ...

    def rough_slopes(self, point: Point) -> Iterator[tuple[float, float]]:
        """Any cheaper values of the first slope, with their errors. Only with ``has_estimates``."""

    def estimated_gradient(self, point: Point) -> Array: ...

    def information(self, point: Point) -> Array:
        """A positive semi-definite stand-in for minus the Hessian."""

    def scale(self, x: Array) -> Array:
        """A moderate step along each coordinate."""


@dataclass(frozen=True)
class Settings:
    tol: float  # An increase this small ends a local search.
    max_iter: int
    report: Callable[[int, Point], None] = lambda iteration, point: None
