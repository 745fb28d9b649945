"""Fitting the stages in turn, blending them, and learning the intervals from their errors."""

from dataclasses import replace

import numpy as np

from .._typing import Array
from .blend import blend
from .intervals import learn_intervals
from .model import Checks, StackedModel
from .plain_on_pools import plain_on_pools
from .resales import Resales
from .sales import Sales
from .stage import OutOfFold, Stage, Training
from .stages import all_stages
from .stages.additive import AdditiveStage
from .stages.market import MarketStage
from .stages.placeless import PlacelessStage
from .stages.spatial import SpatialFit
from .support import Support
from .unit_effects import UnitEffects

# Every stack has these: for its attributes, its summary and rows without coordinates.
_ALWAYS = ("trend", "spatial", "placeless")
# A stage rivals the best if its held-out RMSE is at most so many times that one's.
_RIVAL = 1.05
# So many sales show what the date does to all houses alike.
_SAMPLE = 1000


def stages_for(training: Training) -> dict[str, type[Stage]]:
    """In the order of fitting, which starts with the market."""
    stages = all_stages()
    market = {"market": stages.pop("market")}
    if training.trend is not None:
        stages = {name: stage for name, stage in stages.items() if name in (*_ALWAYS, "plain")}
    if training.reader.pools is not None:
        # These two are the user's model on all the units, which would take most of the time.
        del stages["spatial"], stages["plain"]
    return stages if training.reader.dates is None else market | stages


def count_steps(training: Training) -> int:
    """For the progress bar. The calibration takes one for each fold, and one more."""
    stages, n_folds = stages_for(training).values(), len(training.folds)
    return sum(n_folds if stage.ticks_by_fold else 1 for stage in stages) + n_folds + 1


def fit_stages(training: Training) -> tuple[dict[str, Stage], dict[str, OutOfFold], Training]:
    """Also what the stages after the market were trained on."""
    stages, held_out = {}, dict[str, OutOfFold]()
    for name, kind in stages_for(training).items():
        stages[name], held_out[name] = kind.fit(training, {n: held_out[n] for n in kind.needs})
        if not kind.ticks_by_fold:
            training.fitter.tick()
        if isinstance(market := stages[name], MarketStage):
            training = replace(market.taken_off(training), field=held_out[name].field)
    return stages, held_out, training


def fit_stack(training: Training, notes: list[str]) -> StackedModel:
    """``notes`` are for the summary."""
    y, (stages, held_out, training) = training.sales.y, fit_stages(training)
    sales, market = training.sales, stages.get("market")
    index = np.zeros(y.size) if market is None else held_out["market"].values
    if training.trend is None:
        lead, usual = "additive", _usual_shares(stages, held_out, sales)
    else:
        lead, usual = "spatial", {"spatial": 1.0}
    is_pooled = training.reader.pools is not None
    plain = plain_on_pools(training) if is_pooled else held_out["plain"]
    values = np.column_stack([held_out[name].values for name in usual])
    found, mean = blend(
        values,
        sales.y,
        sales.weights * sales.is_usable,
        np.array([*usual.values()]),
        training.folds,
    )
    shares = dict(zip(usual, found.tolist(), strict=True))
    stages = _needed(stages, [*_ALWAYS, "market", lead, *(name for name in shares if shares[name])])
    shares = {name: share for name, share in shares.items() if name in stages}
    is_trusted, reader = sales.trust > 0, training.reader
    bounds = np.array([sales.y[is_trusted].min(), sales.y[is_trusted].max()])
    model = StackedModel(
        reader.layout, training.container, reader, training.own_rows, stages, shares, bounds
    )
    model.pending_spatial = SpatialFit.of(training) if is_pooled else None
    sold = training.own_rows[sales.rows[is_trusted]]
    model.support = Support.of(training.known, reader.layout.unit_index, sold)
    if isinstance(market, MarketStage) and training.trend is None and market.levels.size > 1:
        market.levels = _levels_by_period(model, sales, market.levels.size)
    # Errors are against the index that was made without the sale.
    checked = replace(training, sales=replace(sales, y=y - index))
    as_sold = model.predict_fitted(sales.rows)
    days = reader.dates.of_sales(sales.inputs.table) if reader.dates else np.full(y.size, np.nan)
    resales = Resales.of(sales, days, as_sold.without_market, y - index - mean)
    intervals, std, in_field = learn_intervals(as_sold, lead, checked, held_out, mean, resales)
    if resales and training.trend is None:
        model.unit_effects = UnitEffects.of(resales, sales.y, std, in_field, reader.layout.n_units)
    mean = np.where(sales.inputs.is_placed, mean, held_out["placeless"].values)
    additive = stages.get("additive", stages["placeless"])
    assert isinstance(additive, AdditiveStage | PlacelessStage)
    model.support = model.support.with_variances(
        additive.effects,
        sales.inputs.take(np.flatnonzero(is_trusted)),
        sales.units[is_trusted],
        ((y - index - mean) ** 2 - std**2)[is_trusted],
    )

    notes = [plain.note, *notes]
    if np.ptp(sales.given) > 0:
        notes.append("Every sale counts alike in these figures, whatever its sample_weight.")
    if training.trend is not None and any(values is None for values in held_out["trend"].inner):
        notes.append(
            "trend could not be fitted on part of a fold. So some held-out prices reached the "
            "trend of other sales, and the stack's figures may be a little off."
        )
    order = np.argsort(sales.rows)
    checks = Checks(
        rows=sales.rows[order],
        y=y[order],
        mean=(mean + index)[order],
        std=std[order],
        is_counted=is_trusted[order],
        plain=(plain.values + index)[order],
        folds=training.folds.description,
        notes=notes,
    )
    return replace(model, intervals=intervals, checks=checks)


def _levels_by_period(model: StackedModel, sales: Sales, n_periods: int) -> Array:
    """What the trees add to the same sales in each period, which a few odd ones could set."""
    sample = sales.rows[sales.is_usable]
    rows = model.predict_fitted(sample[:: 1 + sample.size // _SAMPLE]).rows
    own, levels = rows.inputs.periods, []
    for period in range(n_periods):
        inputs = replace(rows.inputs, own=np.where(rows.inputs.is_date, period, rows.inputs.own))
        moved = replace(rows, inputs=inputs, as_fitted=np.full(own.size, -1))
        levels.append(model.value(moved))
    return np.mean(levels, axis=1) - np.array(levels)[own, np.arange(own.size)].mean()


def _usual_shares(
    stages: dict[str, Stage], held_out: dict[str, OutOfFold], sales: Sales
) -> dict[str, float]:
    """Of the stages that join the blend."""
    weights = sales.weights * sales.is_usable
    errors = {
        name: np.sqrt(weights @ (sales.y - held_out[name].values) ** 2)
        for name, stage in stages.items()
        if stage.usual_share
    }
    return {
        name: stages[name].usual_share
        for name, error in errors.items()
        if not stages[name].extrapolates or error <= _RIVAL * min(errors.values())
    }


def _needed(stages: dict[str, Stage], wanted: list[str]) -> dict[str, Stage]:
    needed = set(wanted)
    for name in reversed(stages):
        needed.update(stages[name].needs if name in needed else ())
    return {name: stage for name, stage in stages.items() if name in needed}
