"""A fitted stack, and its predictions."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from .._base import fitted_model
from .._fitted.comparables import Field
from .._fitted.doubts import Doubt
from .._fitted.interface import ColumnParts, FittedModel, HeldOut, Prediction
from .._inference.model import Model
from .._naming import row_names
from .._options import has_measurement_error
from .._parallel import limit_openmp_if_forked
from .._tables.table import Table
from .._typing import Array
from .._units.unit_index import UnitIndex
from .._warn import warn
from ..exceptions import UnitMatchWarning
from .attribution import attributed
from .calibration import Calibration
from .errors import RowErrors
from .explaining import Reference
from .market.dates import SaleDates
from .market.index import PriceIndex
from .market.table import first_month
from .rows import Roll, Rows
from .spatial import SpatialFit
from .support import Cells, Support, unvalued
from .trend_columns import TrendColumns
from .uncertainty import Uncertainty
from .valuer import Valuer

# So many sales stand for all of them in an explanation.
_SAMPLE = 500


class AnyValuer(Protocol):
    """``Valuer``, or the frozen one of a stack in an earlier format."""

    @property
    def index(self) -> PriceIndex | None: ...

    @property
    def trend_models(self) -> list[Any]: ...

    @property
    def trend_columns(self) -> TrendColumns | None: ...

    def parts(self, rows: Rows) -> dict[str, Array]: ...

    def trend(self, rows: Rows) -> Array: ...


@dataclass
class Checks:
    """The sales, in the order of their rows, and what was predicted of them while held out."""

    rows: Array
    y: Array
    mean: Array
    std: Array
    is_counted: Array  # In the summary's figures.
    trend: Array
    plain: Array | None
    folds: str
    notes: list[str]


@dataclass
class StackedModel(FittedModel):
    roll: Roll
    own_rows: Array  # Where the rows given to fit are in the table of units.
    valuer: AnyValuer
    never_sold: list[Cells]  # The kinds of property that get no value.
    uncertainty: Uncertainty
    calibration: Calibration
    checks: Checks
    spatial_fit: SpatialFit
    stored_spatial: Any = None  # Earlier formats hold ``spatial_`` itself.
    # Its intervals were learnt among the sales, so they hold less far out than a plain model's.
    reach = 0.5

    @cached_property
    def support(self) -> Support:
        return Support.of(self.roll, self.own_rows[self.checks.rows[self.checks.is_counted]])

    @cached_property
    def reference(self) -> Reference:
        sold = self.own_rows[self.uncertainty.field.problem.observations.rows]
        sales, valuer = self.roll.fitted_rows(sold[:: 1 + sold.size // _SAMPLE]), self.valuer
        own = valuer.trend_columns
        parts = partial(attributed, valuer) if isinstance(valuer, Valuer) and not own else None
        return Reference(sales, self.value, parts, own is None or own.can_rebuild(sales.table))

    def value(self, rows: Rows) -> Array:
        """Without the market and the units' own effects."""
        return self.valuer.parts(rows)["value"]

    @cached_property
    def _trend_on_table(self) -> Array:
        """Without the market. A sale's is the one that was held out."""
        trend = self.valuer.trend(
            self.roll.fitted_rows(np.arange(len(self.layout.unit_index.table)))
        )
        sold = self.own_rows[self.checks.rows]
        trend[sold] = self.checks.trend - self._market_on_table[sold]
        return trend

    @cached_property
    def _market_on_table(self) -> Array:
        table, sold = self.layout.unit_index.table, self.own_rows[self.checks.rows]
        if self.valuer.index is None or self.roll.dates is None:
            return np.zeros(len(table))
        days = self.roll.dates.days(table)
        days[sold] = self.roll.dates.of_sales(table)[sold]
        return self.valuer.index(days)

    @property
    def trend_values(self) -> Array:
        return (self._trend_on_table + self._market_on_table)[self.own_rows]

    @cached_property
    def spatial_estimator(self) -> Any:
        if self.stored_spatial is not None:
            return self.stored_spatial
        return self.spatial_fit.run(
            self.layout, self.own_rows, self.container, self._trend_on_table
        )

    @property
    def spatial(self) -> Model:
        return fitted_model(self.spatial_estimator).spatial

    @property
    def has_measurement_error(self) -> bool:
        return has_measurement_error(self.spatial_fit.estimator)

    def dated(self) -> tuple[PriceIndex, SaleDates]:
        if self.valuer.index is None or self.roll.dates is None:
            raise ValueError(
                "This stack has no price index, since no column was taken for the sales' dates. "
                "Name one with sale_date, and fit it again."
            )
        return self.valuer.index, self.roll.dates

    def implied_index(self) -> tuple[Array, Array]:
        """The dates of the sales that count, and the index that each would give by itself."""
        (index, dates), checks = self.dated(), self.checks
        days = dates.of_sales(self.layout.unit_index.table)[self.own_rows[checks.rows]]
        is_shown = checks.is_counted & ~np.isnan(days)
        return days[is_shown], (index(days) + checks.y - checks.mean)[is_shown]

    def locate(self, table: Table, unit_index: UnitIndex | None = None) -> Array:
        return self.layout.locate(self.roll.as_matched(table), unit_index)

    @property
    def observed(self) -> tuple[Array, Array]:
        return self.checks.rows, self.checks.y

    def held_out(self, by_unit: bool = False) -> HeldOut:
        """A unit's sales always share a fold."""
        return HeldOut(*self.observed, self.checks.mean, self.checks.std)

    def held_out_means(self, are_logs: bool) -> Array:
        gain = self.calibration.log_mean_exp(self.checks.std) if are_logs else 0.0
        return self.on_rows(self.checks.rows, self.checks.mean + gain)

    def predict(self, table: Table, units: Array) -> "StackedPrediction":
        rows = self.roll.rows(table, units)
        rows.placement.warn_of_places(table.index)
        warn_of_unplaced(table.index, ~rows.is_placed & (units < 0))
        return StackedPrediction(self, rows)

    def predict_fitted(self) -> "StackedPrediction":
        """Those without a price are valued at ``valuation_date``, if there is one."""
        rows, dates = self.roll.fitted_rows(self.own_rows), self.roll.dates
        if dates is not None and dates.valuation is not None and dates.redates_unsold:
            days = np.where(np.isnan(self.responses()), np.nan, dates.given(rows.table))
            rows = replace(rows, table=dates.with_days(rows.table, days))
        return StackedPrediction(self, rows)


class StackedPrediction(Prediction):
    model: StackedModel
    _last_errors: RowErrors | None = None

    def __init__(self, model: StackedModel, rows: Rows) -> None:
        limit_openmp_if_forked()
        self.model, self.rows, self.placement = model, rows, rows.placement

    @cached_property
    def _parts(self) -> dict[str, Array]:
        return self.model.valuer.parts(self.rows)

    @cached_property
    def _unvalued(self) -> list[Doubt]:
        return unvalued(self.model.never_sold, self.rows)

    def _blanked(self, parts: dict[str, Array]) -> dict[str, Array]:
        blank = np.zeros(len(self.rows))
        for doubt in self._unvalued:
            blank[doubt.rows] = np.nan
        return {name: values + blank for name, values in parts.items()}

    def parts(self) -> dict[str, Array]:
        return self._blanked(self._parts)

    def column_doubts(self) -> list[Doubt]:
        blamed = {doubt.column: doubt.rows for doubt in self._unvalued if doubt.rows.size}
        others = self.model.support.doubts(self.rows)
        return self._unvalued + [
            replace(d, rows=np.setdiff1d(d.rows, blamed[d.column])) if d.column in blamed else d
            for d in others
        ]

    def field(self) -> Field:
        model, pools = self.model.uncertainty.field, self.model.uncertainty.pools
        return Field(model, pools.query(self.placement), model.problem.observations.y)

    def _base_and_market(self) -> tuple[float, Array]:
        """The base is at the index's first date."""
        index, dates = self.model.valuer.index, self.model.roll.dates
        at_first = 0.0 if index is None or dates is None else index(first_month(dates))[0]
        return self.model.reference.base + at_first, self._parts["market"] - at_first

    def explained(self) -> dict[str, Array]:
        reference, values = self.model.reference, self._parts["value"]
        (base, market), house = self._base_and_market(), reference.house(self.rows, values)
        parts = {"base": np.full(len(self.rows), base), "market": market}
        parts |= {"house": house + self._parts["unit"], "location": values - reference.base - house}
        return self._blanked(parts)

    def column_parts(self) -> ColumnParts:
        reference = self.model.reference
        parts = reference.by_column(self.rows, self._parts["value"]).T
        return ColumnParts(
            *self._base_and_market(), dict(zip(reference.columns, parts, strict=True))
        )

    def warn_of_doubts(self, index: Array | None, shown: Array | None = None) -> None:
        if (dates := self.model.roll.dates) is not None:
            is_undated = dates.are_undated(self.rows.table)
            count = (is_undated if shown is None else is_undated[shown[shown >= 0]]).sum()
            dates.warn_of_undated(self.model.layout.schema.name(dates.column), int(count))
        super().warn_of_doubts(index, shown)

    def distribution(self, weights: Array, level: float | None) -> dict[str, Array]:
        return self._errors(weights).describe(self.mean, level)

    def log_moments(self, weights: Array, powers: Array) -> Array:
        return np.array([k * self.mean + self._errors(weights).log_mean_exp(k) for k in powers])

    def median(self, weights: Array) -> Array:
        return self.mean + self._errors(weights).median

    def errors(self, weights: Array, n_samples: int, rng: np.random.Generator) -> Array:
        return self._errors(weights).draw(n_samples, rng)

    def _errors(self, weights: Array) -> RowErrors:
        if self._last_errors is None or not np.array_equal(self._last_errors.weights, weights):
            model, values = self.model, self._parts["value"]
            self._last_errors = RowErrors(
                model.uncertainty, model.calibration, model.valuer.index, self.rows, values, weights
            )
        return self._last_errors


def warn_of_unplaced(index: Array | None, is_unplaced: Array) -> None:
    if is_unplaced.any():
        warn(
            f"Rows {row_names(index, np.flatnonzero(is_unplaced))} of X have no coordinates. They "
            "are valued from their other columns alone, with wider intervals. Look their "
            "coordinates up to do better.",
            UnitMatchWarning,
        )
