"""All that estimators, plots and ``Transductive`` ask of a fitted model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._inference.model import Model
from .._linalg.memory import require_memory
from .._naming import unused_name
from .._options import MOST_DRAWS, as_generator, check_choice, check_count, check_level
from .._progress import Report, silent
from .._tables.frames import Container
from .._tables.response import as_sample_weight, check_weights_are_idle
from .._tables.table import Table
from .._typing import Array
from .._units.layout import Layout
from .._units.placement import Placement
from .._units.places import Map, is_placed
from .._units.unit_index import UnitIndex
from .._warn import warn
from ..exceptions import ExtrapolationWarning
from . import doubts
from .comparables import Field, heaviest

_BYTES_PER_DRAW, _BYTES_PER_COMPARABLE = 32, 100


class HeldOut(NamedTuple):
    """Each observed response, and its distribution by a model that did not see it."""

    rows: Array  # Among those given to fit, in order.
    y: Array
    mean: Array
    std: Array


class ColumnParts(NamedTuple):
    """What these leave of a row's mean is its location's."""

    base: float
    market: Array | float
    columns: dict[int, Array]  # By the positions in X of the house's own columns.


@dataclass
class FittedModel(ABC):
    layout: Layout
    container: Container  # The form that y came in.
    # A place is unsupported from so many widths of the observed area beyond the nearest response.
    reach: ClassVar[float] = 1.0

    @property
    @abstractmethod
    def spatial(self) -> Model:
        """The H-SEM or H-SAM that the user asked for."""

    @property
    @abstractmethod
    def observed(self) -> tuple[Array, Array]:
        """The rows given to fit that have a response, and those responses."""

    @abstractmethod
    def predict(self, table: Table, units: Array) -> "Prediction":
        """``units`` says which unit each row is, with -1 - k for new location k."""

    @abstractmethod
    def predict_fitted(self) -> "Prediction":
        """The rows given to fit."""

    @abstractmethod
    def held_out(self, by_unit: bool = False) -> HeldOut:
        """The responses beside what the model makes of each without it, or any of its unit's."""

    @abstractmethod
    def held_out_means(self, are_logs: bool) -> Array:
        """By unit, on the rows given to fit. If y ``are_logs``, the logs of exp(y)'s means."""

    @property
    def has_measurement_error(self) -> bool:
        return self.spatial.problem.measurement_error

    def locate(self, table: Table, unit_index: UnitIndex | None = None) -> Array:
        """The ``units`` for ``predict``. A caller may give an index with other labels."""
        return self.layout.locate(table, unit_index)

    @cached_property
    def _observed_map(self) -> Map:
        graph = self.layout.graph
        assert graph.builder is not None
        return Map(graph.builder, graph.places[self.layout.rows[self.observed[0]]])

    def place_doubts(self, placement: Placement) -> list[doubts.Doubt]:
        if (graph := self.layout.graph).builder is None:
            return []
        spots = placement.features[:, self.layout.features.coordinates]
        is_stranded, is_told = placement.is_stranded, placement.is_far.copy()
        if (is_far := self._observed_map.are_far(spots, self.reach)).any():
            is_told[is_far] |= graph.map.are_astray(spots[is_far])
        is_unplaced = ~is_placed(spots)
        if (is_new := (placement.nodes < 0) & ~is_unplaced).any():
            is_far[is_new] |= graph.map.are_isolated(spots[is_new], self.reach)
        found = (
            (is_unplaced, None, "it has no coordinates"),
            (is_stranded, None, "it has no neighbour"),
            (is_told, None, "it is far from every observed place"),
            (
                is_far & ~is_told & ~is_stranded,
                doubts.REMOTE,
                "it is far from every observed place",
            ),
        )
        return [doubts.Doubt(np.flatnonzero(m), kind, "", why) for m, kind, why in found if m.any()]

    def on_rows(self, rows: Array, values: Array) -> Array:
        """One value for each row given to fit, and NaN outside ``rows``."""
        filled = np.full(self.layout.rows.size, np.nan)
        filled[rows] = values
        return filled

    def responses(self) -> Array:
        """The y that was given to fit."""
        return self.on_rows(*self.observed)

    def impute(
        self,
        container: Container,
        shown: Array | None = None,
        report: Report = silent,
        fill: Callable[["Prediction"], Array] = attrgetter("imputed"),
    ) -> Any:
        """y with its gaps filled: all of it, or the rows ``shown``."""
        prediction, y = self.predict_fitted(), self.responses()
        prediction.report = report
        report(f"placed {y.size:,} rows")
        shown = np.arange(y.size) if shown is None else shown
        prediction.warn_of_doubts(container.labels, np.where(np.isnan(y[shown]), shown, -1))
        return container.wrap(np.where(np.isnan(y), fill(prediction), y)[shown])


class Prediction(ABC):
    """What a fitted model says of some rows.

    Subclasses give the abstract methods. The rest check a user's arguments and call those. Their
    ``aligned`` are the tables that ``sample_weight`` goes with.
    """

    model: FittedModel
    placement: Placement
    report: Report = staticmethod(silent)

    @abstractmethod
    def parts(self) -> dict[str, Array]:
        """Named parts that add up to the mean."""

    @abstractmethod
    def distribution(self, weights: Array, level: float | None) -> dict[str, Array]:
        """The mean and std of new observations and, at a level, their lower and upper ends."""

    @abstractmethod
    def log_moments(self, weights: Array, powers: Array) -> Array:
        """log E exp(power * y) of new observations, with a row for each power."""

    def median(self, weights: Array) -> Array:
        """Of new observations."""
        return self.mean

    @abstractmethod
    def errors(self, weights: Array, n_samples: int, rng: np.random.Generator) -> Array:
        """Joint draws of new observations less the mean, with a column for each draw."""

    @abstractmethod
    def explained(self) -> dict[str, Array]:
        """The parts that users are shown. They too add up to the mean."""

    @abstractmethod
    def column_parts(self) -> ColumnParts:
        """Against the average sale."""

    @abstractmethod
    def field(self) -> Field:
        """The field whose weights give the comparables."""

    @abstractmethod
    def column_doubts(self) -> list[doubts.Doubt]:
        """The rows whose cells the sales cannot support."""

    @cached_property
    def mean(self) -> Array:
        mean = total(self.parts())
        self.report("valued them")
        return mean

    @cached_property
    def imputed(self) -> Array:
        """The mean of each row's response, if that is missing."""
        return self.mean

    def std(self, weights: Array) -> Array:
        """Of new observations, around the mean."""
        return self._described(weights, None)["std"]

    def _described(self, weights: Array, level: float | None) -> dict[str, Array]:
        columns = self.distribution(weights, level)
        self.report("found their uncertainty")
        return columns

    def _doubts(self, shown: Array | None) -> list[doubts.Doubt]:
        """``shown`` are the rows that the user sees, if not all. -1 stands for none."""
        found = self.column_doubts() + self.model.place_doubts(self.placement)
        return found if shown is None else doubts.among(found, shown, self.placement.units.size)

    def warn_of_doubts(self, index: Array | None, shown: Array | None = None) -> None:
        if message := doubts.message(self._doubts(shown), index):
            warn(message, ExtrapolationWarning)

    def support(self) -> dict[str, Array]:
        return doubts.as_columns(self._doubts(None), self.placement.units.size)

    def explain(self, by: str) -> dict[str, Array]:
        check_choice(by, "by", "part", "column")
        return self.explained() if by == "part" else self.by_column()

    def by_column(self, reserved: tuple[str, ...] = ()) -> dict[str, Array]:
        """No column of X gets one of the ``reserved`` names."""
        (base, market, columns), blank = self.column_parts(), 0 * self.mean
        location = self.mean - base - market - sum(columns.values())
        parts, names = (
            {"base": base, "market": market, "location": location},
            self.model.layout.schema.names,
        )
        for j, own in columns.items():
            parts[unused_name(f"x{j}" if names is None else str(names[j]), (*parts, *reserved))] = (
                own
            )
        return {name: own + blank for name, own in parts.items()}

    def comparables(self, count: int, shown: Array, labels: Array | None) -> dict[str, Array]:
        """For the rows ``shown``, which have these labels. Sales are named by their positions."""
        check_count(count, "n")
        size = shown.size * min(int(count), self.model.observed[0].size)
        job = f"A table of {size:,} comparables"
        require_memory(_BYTES_PER_COMPARABLE * size, job, "Lower n, pass fewer rows")
        field = self.field()
        chosen, weights = heaviest(field, field.query.units[shown], count)
        rows, chosen = np.nonzero(weights)[0], chosen[weights != 0]
        sales = field.model.problem.observations.rows[chosen]
        return {
            "row": rows if labels is None else labels[rows],
            "sale": sales,
            "weight": weights[weights != 0],
            "response": self.model.on_rows(*self.model.observed)[sales],
            "residual": field.residuals[chosen],
        }

    def values(
        self, return_std: bool, sample_weight: Any, *aligned: Any
    ) -> Array | tuple[Array, Array]:
        if not return_std:
            return self.mean
        return self.mean, self.std(self._weights(sample_weight, aligned))

    def columns(self, level: float, sample_weight: Any, *aligned: Any) -> dict[str, Array]:
        check_level(level)
        return self._described(self._weights(sample_weight, aligned), level)

    def prices(self, level: float | None, sample_weight: Any) -> dict[str, Array]:
        """Of exp(y): the mean and, at a level, the median, the std and the interval."""
        weights = self._weights(sample_weight, ())
        if level is None:
            return {"mean": np.exp(self.log_moments(weights, np.ones(1))[0])}
        logs, (first, second) = self.columns(level, weights), self.log_moments(weights, np.r_[1, 2])
        return {
            "mean": np.exp(first),
            "median": np.exp(self.median(weights)),
            "std": np.exp(first) * np.sqrt(np.expm1(np.maximum(second - 2 * first, 0))),
            "lower": np.exp(logs["lower"]),
            "upper": np.exp(logs["upper"]),
        }

    def intervals(self, level: float, sample_weight: Any, *aligned: Any) -> Array:
        columns = self.columns(level, sample_weight, *aligned)
        return np.column_stack([columns["lower"], columns["upper"]])

    def samples(
        self, n_samples: int, random_state: Any, sample_weight: Any, *aligned: Any
    ) -> Array:
        check_count(n_samples, "n_samples", most=MOST_DRAWS)
        size = self.placement.units.size * int(n_samples)
        require_memory(_BYTES_PER_DRAW * size, f"Drawing {size:,} values", "Draw fewer at a time")
        weights = self._weights(sample_weight, aligned)
        draws = self.errors(weights, n_samples, as_generator(random_state))
        draws += self.mean[:, None]
        return draws

    def _weights(self, sample_weight: Any, aligned: tuple[Any, ...]) -> Array:
        weights = as_sample_weight(sample_weight, self.mean.size, *aligned, allow_zero=False)
        if weights is not None and not self.model.has_measurement_error:
            check_weights_are_idle(weights)
        return np.ones(self.mean.size) if weights is None else weights


def total(parts: dict[str, Array]) -> Array:
    return np.asarray(sum(parts.values()))
