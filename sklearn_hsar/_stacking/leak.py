"""Noticing a stack from release 0.2.0 whose later stages read the prices back."""

import numpy as np

from .._fitted.interface import total
from .model import StackedModel

# At most so many sales are valued for the check, so that loading stays quick.
_SAMPLE = 2000
# The trend is moved by this share of the claimed RMSE.
_NUDGE = 0.05
# An honest value rises with the trend. One that reads the price falls many times as fast.
_STEEPEST_FALL = 1.0


def leak_message(model: StackedModel) -> str | None:
    """A leave-one-out trend is low where the price is high, so a leak lowers values as it rises."""
    checks = model.checks
    if checks is None or checks.folds is not None or "correction" not in model.stages:
        return None
    claimed = float(np.sqrt(np.mean((checks.y - checks.mean)[checks.is_counted] ** 2)))
    prediction = model.predict_fitted(checks.rows[:: 1 + checks.rows.size // _SAMPLE])
    parts, step = prediction.of_stage("additive"), _NUDGE * claimed
    lower, higher = (
        total(model.stages["correction"].predict(prediction.rows, {"additive": nudged}))
        for nudged in ({**parts, "trend": parts["trend"] + shift} for shift in (-step, step))
    )
    if model.shares["correction"] * np.mean(lower - higher) <= _STEEPEST_FALL * 2 * step:
        return None
    return (
        "This stack was fitted by release 0.2.0, and its correction read each sale's price back. "
        f"So its held-out RMSE of {claimed:.3g} is too low, its intervals are too short, and its "
        "values may be far off. Refit it."
    )
