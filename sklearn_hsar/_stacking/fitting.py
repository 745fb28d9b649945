"""Fitting the stages in turn, blending them, and learning the intervals from their errors."""

from dataclasses import replace

import numpy as np

from .blend import blend
from .intervals import learn_intervals
from .model import Checks, StackedModel
from .sales import Sales
from .stage import OutOfFold, Stage, Training
from .stages import all_stages

# Every stack has these: for its attributes, its summary and rows without coordinates.
_ALWAYS = ("trend", "spatial", "placeless")
# A stage rivals the best if its held-out RMSE is at most so many times that one's.
_RIVAL = 1.05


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
    intervals, std = learn_intervals(model, lead, training, held_out, mean)
    mean = np.where(sales.inputs.is_placed, mean, held_out["placeless"].values)

    notes = [held_out["plain"].note, *notes]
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
