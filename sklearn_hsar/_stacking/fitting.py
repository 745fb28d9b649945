"""Fitting the stages in turn, blending them, and learning the intervals from their errors."""

from dataclasses import replace

import numpy as np

from .._fitted.interface import total
from .._inference import predictions
from .._typing import Array
from .blend import blend
from .calibration import Calibration, scale_features
from .kriging import variance_lost
from .model import Checks, Intervals, StackedModel
from .sales import Sales
from .stage import OutOfFold, Stage, Training
from .stages import all_stages

# Every stack has these: for its attributes, its summary and rows without coordinates.
_ALWAYS = ("trend", "spatial", "placeless")
# A stage rivals the best if its held-out RMSE is at most so many times that one's.
_RIVAL = 1.05
# From this many resales, they show how much of an error is a unit's own and lasts.
_MANY_RESALES = 30


def stages_for(has_own_trend: bool) -> dict[str, type[Stage]]:
    stages = all_stages()
    return {n: s for n, s in stages.items() if not has_own_trend or n in (*_ALWAYS, "plain")}


def count_steps(has_own_trend: bool, n_folds: int) -> int:
    """For the progress bar. The calibration takes one for each fold, and one more."""
    stages = stages_for(has_own_trend).values()
    return sum(n_folds if stage.ticks_by_fold else 1 for stage in stages) + n_folds + 1


def fit_stages(training: Training) -> tuple[dict[str, Stage], dict[str, OutOfFold]]:
    stages, held_out = {}, dict[str, OutOfFold]()
    for name, kind in stages_for(training.trend is not None).items():
        stages[name], held_out[name] = kind.fit(training, {n: held_out[n] for n in kind.needs})
        if not kind.ticks_by_fold:
            training.fitter.tick()
    return stages, held_out


def fit_stack(training: Training, notes: list[str]) -> StackedModel:
    """``notes`` are for the summary."""
    sales, (stages, held_out) = training.sales, fit_stages(training)
    if training.trend is None:
        lead, usual = "additive", _usual_shares(stages, held_out, sales)
    else:
        lead, usual = "spatial", {"spatial": 1.0}
    values = np.column_stack([held_out[name].values for name in usual])
    found, mean = blend(
        values,
        sales.y,
        sales.weights * sales.is_usable,
        np.array([*usual.values()]),
        training.folds,
    )
    shares = dict(zip(usual, found.tolist(), strict=True))
    stages = _needed(stages, [*_ALWAYS, lead, *(name for name in shares if shares[name])])
    shares = {name: share for name, share in shares.items() if name in stages}
    trusted, reader = sales.y[sales.trust > 0], training.reader
    bounds = np.array([trusted.min(), trusted.max()])
    model = StackedModel(
        reader.layout, training.container, reader, training.own_rows, stages, shares, bounds
    )
    intervals, std = _learn_intervals(model, lead, training, held_out, mean)
    mean = np.where(sales.inputs.is_placed, mean, held_out["placeless"].values)

    notes = [f"The plain model has {held_out['plain'].note}.", *notes]
    if training.trend is not None and any(values is None for values in held_out["trend"].inner):
        notes.append(
            "trend could not be fitted on part of a fold. So some held-out prices reached the "
            "trend of other sales, and the stack's figures may be a little off."
        )
    order = np.argsort(sales.rows)
    checks = Checks(
        rows=sales.rows[order],
        y=sales.y[order],
        mean=mean[order],
        std=std[order],
        is_counted=sales.trust[order] > 0,
        plain=held_out["plain"].values[order],
        folds=training.folds.description,
        notes=notes,
    )
    return replace(model, intervals=intervals, checks=checks)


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


def _learn_intervals(
    model: StackedModel, lead: str, training: Training, held_out: dict[str, OutOfFold], mean: Array
) -> tuple[Intervals, Array]:
    """Also the standard deviation of each sale's held-out value."""
    sales, folds, usable = training.sales, training.folds, training.sales.is_usable
    as_sold = model.predict_fitted(sales.rows)
    field, query = as_sold.field_of(lead)
    if_unsold = variance_lost(field, sales)
    # Scattered folds lose nearly the same, and that takes one selected inversion for them all.
    lost = if_unsold if folds.is_scattered else variance_lost(field, sales, folds)
    latent = predictions.latent_variance(field, query) + lost
    base = np.sqrt(latent + predictions.error_variance(field, sales.given))
    errors = np.divide(sales.y - mean, base, out=np.zeros(base.size), where=base > 0)
    candidates = np.column_stack([held_out[name].values for name in model.shares])
    features = scale_features(latent, mean, candidates, sales.inputs.own)
    calibration = Calibration.of(
        errors[usable], mean[usable], features[usable], folds.trains[:, usable], training.fitter
    )

    def mean_square(values: Array) -> float:
        return float(np.average(values[usable] ** 2, weights=sales.weights[usable]))

    # Without resales nothing shows that a unit's own price narrows the next, so a sold unit gets
    # an unsold one's width. With them it gets the field's, and what the blend strays from it.
    added = np.zeros(model.layout.n_units)
    added[sales.units] = if_unsold
    if _count_resales(sales) >= _MANY_RESALES:
        added[sales.units] = mean_square(as_sold.mean - total(as_sold.of_stage(lead)))
    with_place = mean_square(sales.y - mean)
    without = mean_square(sales.y - held_out["placeless"].values)
    gained, usual = max(without - with_place, 0.2 * with_place), np.quantile(latent[usable], 0.9)
    std = base * calibration.scale(features) * calibration.quantiles.deviation(mean)
    std[~sales.inputs.is_placed] = np.sqrt(without)
    return Intervals(lead, calibration, added, float(usual), gained), std


def _count_resales(sales: Sales) -> int:
    units = sales.units[sales.is_usable]
    return units.size - np.unique(units).size
