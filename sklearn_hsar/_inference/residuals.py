"""How large the residuals are, and how much spatial pattern is left in them."""

import numpy as np

from .._linalg.patterns import invert_order
from .._typing import Array, Sparse
from .leave_one_out import leave_one_out
from .model import Model


def residual_statistics(model: Model) -> dict[str, float]:
    observations, W = model.problem.observations, model.problem.W
    errors = observations.y - leave_one_out(model).mean
    likelihood = model.remember("likelihood", lambda: model.workspace.likelihood)
    incidence, total = likelihood.incidence, float(np.var(observations.y))
    least_squares = incidence.scale(likelihood.ols_residual, -1)[invert_order(incidence.order)]
    return {
        "leave-one-out RMSE": float(np.sqrt(np.mean(errors**2))),
        "leave-one-out R2": 1 - float(np.mean(errors**2)) / total if total else np.nan,
        "Moran's I of least-squares residuals": morans_i(W, observations.units, least_squares),
        "Moran's I of leave-one-out residuals": morans_i(W, observations.units, errors),
    }


def morans_i(W: Sparse, units: Array, residuals: Array) -> float:
    """Of the observed units' mean residuals, over the links of the whole graph between them."""
    counts = np.bincount(units, minlength=W.shape[0])
    seen = (counts > 0).astype(float)
    means = np.bincount(units, residuals, counts.size) / np.maximum(counts, 1)
    centered = (means - means.sum() / seen.sum()) * seen
    scale = float(seen @ (W @ seen)) * float(centered @ centered)
    return float(seen.sum() * (centered @ (W @ centered)) / scale) if scale else np.nan
