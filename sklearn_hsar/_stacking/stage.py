"""What a stage is given, and what it must give back.

A stage is a subclass of ``Stage`` in a file of ``stages/``, where it is found without more ado.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, ClassVar, Self

from .._estimators import HSARRegressor
from .._inference.model import Model
from .._inference.predictions import Query
from .._saving.codecs import Codec
from .._tables.frames import Container
from .._typing import Array, Sparse
from .cross_fitting import CrossFitter
from .folds import Folds
from .inputs import Inputs
from .reader import Reader, Rows
from .sales import Sales

# Named values that add up to a stage's prediction.
Parts = dict[str, Array]


@dataclass
class Training:
    """What all stages are fitted on."""

    sales: Sales
    copies: Array  # The positions of the sales that are listed twice.
    folds: Folds
    fitter: CrossFitter
    reader: Reader
    known: Inputs  # Of every row of the table of units, sold or not.
    own_rows: Array  # Where the rows given to fit are among those.
    container: Container
    spatial: HSARRegressor  # The user's two arguments, unfitted.
    trend: Any
    # A field on all usable sales, if an earlier stage has fitted one. Later fits start from it.
    field: Model | None = None

    @property
    def W(self) -> Sparse:
        """Among the nodes of the stack's own fields."""
        return (self.reader.pools or self.reader.layout.graph).W


class OutOfFold:
    """A stage's values at the sales, with a row for each part. Each is worked out when needed.

    ``outer(k)`` gives the parts at the sales that fold k holds out, made without any of their
    prices. Only a stage that others build on needs ``inner``, which does the same for every inner
    set, with None where it cannot be fitted.
    """

    def __init__(
        self,
        folds: Folds,
        outer: Callable[[int], Array],
        inner: Callable[[], list[Array | None]] | None = None,
        *,
        on_table: Array | None = None,
        note: str = "",
        field: Model | None = None,
    ) -> None:
        """``on_table`` has values for every row of the table of units, each without its price."""
        self._folds, self._outer, self._inner = folds, cache(outer), inner
        self.on_table, self.note, self.field = on_table, note, field

    @cached_property
    def parts(self) -> Array:
        return self._folds.held_out(map(self._outer, range(len(self._folds))))

    @property
    def values(self) -> Array:
        return self.parts.sum(axis=0)

    @cached_property
    def inner(self) -> list[Array | None]:
        assert self._inner is not None, "This stage has no inner values for others to build on."
        return self._inner()

    def within(self, fold: int) -> Array:
        """The parts as a later stage may see them in this fold.

        No sale's value depends on its own price, nor on any price that the fold holds out.
        """
        held_out = self.parts.copy()
        held_out[:, ~self._folds.trains[fold]] = self._outer(fold)
        return self._folds.within(fold, self.inner, held_out)


class Stage(ABC):
    name: ClassVar[str]
    # The stages whose values it takes.
    needs: ClassVar[tuple[str, ...]] = ()
    # Its share in the default stack before any sale is seen. With 0 it stays out of the blend.
    usual_share: ClassVar[float] = 0.0
    # Whether it can go far wrong on rare rows, which held-out errors seldom show. It then joins
    # the blend only where it rivals the best stage.
    extrapolates: ClassVar[bool] = False
    # Whether it ticks the progress bar for each fold. Otherwise it counts as one step.
    ticks_by_fold: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def fit(cls, training: Training, earlier: dict[str, OutOfFold]) -> tuple[Self, OutOfFold]:
        """``earlier`` has the stages that it needs. Learn only from their ``within``."""

    @abstractmethod
    def predict(self, rows: Rows, earlier: dict[str, Parts]) -> Parts:
        """``earlier`` has the predictions of the stages that it needs."""

    @classmethod
    @abstractmethod
    def codec(cls) -> Codec:
        """What is saved of it. That must include every constant that ``predict`` depends on."""


class FieldStage(Stage):
    """A stage whose field can give the stack its variances and the correlation of its draws."""

    @property
    @abstractmethod
    def model(self) -> Model:
        """The H-SEM or H-SAM behind it."""

    @abstractmethod
    def query(self, rows: Rows, earlier: dict[str, Parts]) -> Query:
        """The rows, as that model takes them."""
