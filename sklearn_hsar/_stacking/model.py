"""A fitted stack, and its predictions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._fitted.comparables import Field
from .._fitted.doubts import Doubt, far_outside, linear_doubts
from .._fitted.interface import FittedModel, HeldOut, Prediction, total
from .._inference import predictions
from .._inference.model import Model
from .._inference.prediction_intervals import describe
from .._naming import row_names
from .._options import has_measurement_error
from .._parallel import limit_openmp_if_forked
from .._tables.table import Table
from .._typing import Array
from .._units.unit_index import UnitIndex
from .._warn import warn
from ..exceptions import UnitMatchWarning
from .errors import Intervals, RowErrors
from .explaining import Reference
from .market.dates import SaleDates
from .market.table import first_month
from .reader import Reader, Rows
from .stage import FieldStage, Parts, Stage
from .stages.additive import AdditiveStage
from .stages.market import MarketStage
from .stages.spatial import SpatialFit, SpatialStage
from .stages.trend import TrendStage
from .support import Support, far_dates
from .unit_effects import OwnSales, UnitEffects

# So many sales stand for all of them in an explanation.
_SAMPLE = 500


@dataclass
class Checks:
    """The sales, in the order of their rows, and what was predicted of them while held out."""

    rows: Array
    y: Array
    mean: Array
    std: Array
    is_counted: Array  # In the summary's figures.
    plain: Array | None
    folds: str | None  # None where they were left out one by one, which can leak.
    notes: list[str]


@dataclass
class StackedModel(FittedModel):
    """Without ``intervals`` and ``checks``, those of ``spatial_`` stand for the stack's."""

    reader: Reader
    own_rows: Array  # Where the rows given to fit are in the table of units.
    stages: dict[str, Stage]
    shares: dict[str, float]
    bounds: Array | None  # For the value of a row with a wild number.
    intervals: Intervals | None = None
    checks: Checks | None = None
    support: Support | None = None
    library: str = "pandas"  # That of the tables which go with the X given to fit.
    pending_spatial: SpatialFit | None = None  # In place of that stage, where units are pooled.
    unit_effects: UnitEffects | None = None
    # Its intervals were learnt among the sales, so they hold less far out than a plain model's.
    reach = 0.5

    @property
    def lead(self) -> str:
        """The stage whose field gives the variances and the comparables."""
        return SpatialStage.name if self.intervals is None else self.intervals.stage

    @property
    def column_names(self) -> list[str]:
        table = self.layout.unit_index.table
        return [str(table.name(j)) for j in range(table.shape[1])]

    @cached_property
    def sales_support(self) -> Support:
        if self.support is not None:
            return self.support
        # Earlier releases saved none.
        unit_index, sold = self.layout.unit_index, self.observed[0]
        known = self.reader.inputs(unit_index.table, unit_index.table_units)[0]
        return Support.of(known, unit_index, self.own_rows[sold])

    @cached_property
    def residuals(self) -> Array:
        """What the market and the lead's trend leave of each sale that informs its field."""
        stage = self.stages[self.lead]
        if not isinstance(stage, AdditiveStage):
            return self.spatial_stage.plain.residuals
        rows = stage.model.problem.observations.rows
        left = (self.on_rows(*self.observed) - self.market_at_fitted_rows())[rows]
        return left - stage.effects.predict(self.predict_fitted(rows).rows.inputs)

    def value(self, rows: Rows) -> Array:
        """Without the market and the units' own effects."""
        return total(StackedPrediction(self, rows).blended)

    @cached_property
    def reference(self) -> Reference:
        field = self.spatial if self.pending_spatial is None else self.field_stage(self.lead).model
        sold, own = field.problem.observations.rows, self.reader.trend_columns
        sold = sold[np.argsort(self.layout.rows[sold], kind="stable")]
        sales = self.predict_fitted(sold[:: 1 + sold.size // _SAMPLE]).rows
        can_move = own is None or own.can_rebuild(sales.inputs.table.columns)
        return Reference.of(sales, self.value, can_move)

    @property
    def trend_stage(self) -> TrendStage:
        stage = self.stages[TrendStage.name]
        assert isinstance(stage, TrendStage)
        return stage

    @cached_property
    def spatial_stage(self) -> SpatialStage:
        if self.pending_spatial is not None:
            trend = self.trend_stage.values
            assert trend is not None
            return self.pending_spatial.run(self.layout, self.own_rows, self.container, trend)
        stage = self.stages[SpatialStage.name]
        assert isinstance(stage, SpatialStage)
        return stage

    @property
    def market(self) -> MarketStage | None:
        stage = self.stages.get(MarketStage.name)
        return stage if isinstance(stage, MarketStage) else None

    def dated(self) -> tuple[MarketStage, SaleDates]:
        if self.market is None or self.reader.dates is None:
            raise ValueError(
                "This stack has no price index, since no column was taken for the sales' dates. "
                "Name one with sale_date, and fit it again."
            )
        return self.market, self.reader.dates

    def market_at_fitted_rows(self) -> Array:
        """At their own dates or, where unsold rows have none, at the valuation date."""
        dates, table = self.reader.dates, self.layout.unit_index.table
        if self.market is None or dates is None:
            return np.zeros(self.own_rows.size)
        days, sold = dates.days(table)[self.own_rows], self.observed[0]
        days[sold] = dates.of_sales(table)[self.own_rows[sold]]
        return self.market.at(days)

    def locate(self, table: Table, unit_index: UnitIndex | None = None) -> Array:
        return self.layout.locate(self.reader.as_matched(table), unit_index)

    @property
    def spatial(self) -> Model:
        return self.spatial_stage.model

    def field_stage(self, name: str) -> FieldStage:
        stage = self.stages[name]
        assert isinstance(stage, FieldStage)
        return stage

    @property
    def has_measurement_error(self) -> bool:
        if self.pending_spatial is None:
            return super().has_measurement_error
        return has_measurement_error(self.pending_spatial.estimator)

    @property
    def observed(self) -> tuple[Array, Array]:
        if self.checks is None:
            return self.spatial_stage.plain.observed
        return self.checks.rows, self.checks.y

    def held_out(self) -> HeldOut:
        if self.checks is None:
            return self.spatial_stage.plain.held_out()
        return HeldOut(*self.observed, self.checks.mean, self.checks.std)

    def predict(self, table: Table, units: Array) -> "StackedPrediction":
        rows = self.reader.rows(table, units)
        rows.placement.warn_of_places(table.index)
        warn_of_unplaced(table.index, ~rows.inputs.is_placed & (units < 0))
        return StackedPrediction(self, rows)

    def predict_fitted(self, rows: Array | None = None) -> "StackedPrediction":
        """All the rows given to fit, or these."""
        rows = np.arange(self.own_rows.size) if rows is None else rows
        own = self.own_rows[rows]
        inputs, placement = self.reader.inputs(
            self.layout.unit_index.table.take(own), self.layout.rows[rows]
        )
        return StackedPrediction(self, Rows(inputs, placement, own, self.reader))


class StackedPrediction(Prediction):
    model: StackedModel

    def __init__(self, model: StackedModel, rows: Rows) -> None:
        limit_openmp_if_forked()
        self.model, self.rows, self._is_placed = model, rows, rows.inputs.is_placed
        self.placement = rows.placement
        self._by_stage: dict[str, Parts] = {}

    def of_stage(self, name: str) -> Parts:
        if name not in self._by_stage:
            self._by_stage[name] = self.model.stages[name].predict(self.rows, self._earlier(name))
            self.report(f"ran the {name} stage")
        return self._by_stage[name]

    def _earlier(self, name: str) -> dict[str, Parts]:
        return {needed: self.of_stage(needed) for needed in self.model.stages[name].needs}

    def field_of(self, name: str) -> tuple[Model, predictions.Query]:
        stage = self.model.field_stage(name)
        return stage.model, stage.query(self.rows, self._earlier(name))

    @cached_property
    def _wild_rows(self) -> dict[int, Array]:
        encoder, layout = self.model.reader.encoder, self.model.layout
        return encoder.wild_rows(self.rows.inputs.table, layout.features.covariate_columns)

    def parts(self) -> Parts:
        return self._other_parts | (self.of_stage("market") if self.model.market else {})

    @cached_property
    def without_market(self) -> Array:
        return total(self._other_parts)

    @cached_property
    def _other_parts(self) -> Parts:
        if self.model.unit_effects is None:
            return self.blended
        return self.blended | {"unit": self._own_sales.values}

    @cached_property
    def _own_sales(self) -> OwnSales:
        if (effects := self.model.unit_effects) is None:
            return OwnSales(*np.zeros((3, self._is_placed.size)))
        return effects.at(self.rows.units, total(self.blended))

    @cached_property
    def blended(self) -> Parts:
        parts = {"trend": np.zeros(self._is_placed.size)}
        for name, share in self.model.shares.items():
            for part, values in self.of_stage(name).items() if share else ():
                parts[part] = parts.get(part, 0.0) + share * values * self._is_placed
        if (market := self.model.market) is not None:
            parts["trend"] -= market.levels[self.rows.inputs.periods] * self._is_placed
        if not self._is_placed.all():
            parts["trend"] += total(self.of_stage("placeless")) * ~self._is_placed
        if (bounds := self.model.bounds) is not None:
            for rows in self._wild_rows.values():
                mean = total(parts)[rows]
                parts["trend"][rows] += np.clip(mean, bounds[0], bounds[1]) - mean
        return parts

    @cached_property
    def _checked(self) -> tuple[list[Doubt], Array]:
        return self.model.sales_support.check(self.rows.inputs, self.model.column_names)

    def column_doubts(self) -> list[Doubt]:
        model, names = self.model, self.model.column_names
        found = self._checked[0] + [far_outside(r, names[j]) for j, r in self._wild_rows.items()]
        if (dates := model.reader.dates) is not None:
            found.append(far_dates(dates, self.rows.inputs.table, names[dates.column]))
        if model.shares.get(SpatialStage.name):
            covariates = model.spatial_stage.plain.layout.features.design_names
            found += linear_doubts(*self.field_of(SpatialStage.name), covariates)
        return found

    def field(self) -> Field:
        return Field(*self.field_of(self.model.lead), self.model.residuals)

    def explained(self) -> Parts:
        model, market = self.model, np.zeros(self._is_placed.size)
        house, location = model.reference.split(self.rows, total(self.blended), model.value)
        house += self._own_sales.values
        base = np.full(market.size, model.reference.value)
        if model.market is not None and model.reader.dates is not None:
            at_first = model.market.index(first_month(model.reader.dates))
            base, market = base + at_first, self.of_stage("market")["market"] - at_first
        return {"base": base, "market": market, "house": house, "location": location}

    def warn_of_doubts(self, index: Array | None, shown: Array | None = None) -> None:
        if (dates := self.model.reader.dates) is not None:
            is_undated = np.isnan(dates.given(self.rows.inputs.table))
            count = (is_undated if shown is None else is_undated[shown[shown >= 0]]).sum()
            dates.warn_of_undated(self.model.layout.schema.name(dates.column), int(count))
        super().warn_of_doubts(index, shown)

    def distribution(self, weights: Array, level: float | None) -> dict[str, Array]:
        if (intervals := self.model.intervals) is None:
            return describe(*self.field_of(self.model.lead), self.mean, weights, level)
        return self._errors(intervals).describe(self.mean, weights, level)

    def errors(self, weights: Array, n_samples: int, rng: np.random.Generator) -> Array:
        if (intervals := self.model.intervals) is None:
            return predictions.draw(*self.field_of(self.model.lead), weights, n_samples, rng)
        return self._errors(intervals).draw(weights, n_samples, rng)

    def _errors(self, intervals: Intervals) -> RowErrors:
        market = self.model.market
        return RowErrors(
            intervals,
            self.rows,
            self.field_of(intervals.stage),
            self.without_market,
            np.column_stack([total(self.of_stage(name)) for name in self.model.shares]),
            self._checked[1],
            self._own_sales,
            None if market is None else market.index,
        )


def warn_of_unplaced(index: Array | None, is_unplaced: Array) -> None:
    if is_unplaced.any():
        warn(
            f"Rows {row_names(index, np.flatnonzero(is_unplaced))} of X have no coordinates. They "
            "are valued from their other columns alone, with wider intervals. Look their "
            "coordinates up to do better.",
            UnitMatchWarning,
        )
