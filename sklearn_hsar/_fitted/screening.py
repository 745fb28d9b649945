"""Responses that a Gaussian fit must not take as they are: copies and nominal prices."""

import numpy as np

from .._inference import gross
from .._inference.copies import copies_message, find_copies
from .._model.observations import Observations
from .._model.problem import Problem
from .._naming import row_names
from .._typing import Array
from .._warn import warn
from ..exceptions import DegenerateFitWarning
from .plain import Copies


def without_copies(observations: Observations) -> tuple[Observations, Copies | None]:
    units, rows = (
        observations.units if observations.members is None else observations.members,
        observations.rows,
    )
    later, earlier = (
        find_copies(units, observations.y, observations.offsets) if rows.size else (rows, rows)
    )
    if not later.size:
        return observations, None
    warn(copies_message(rows[later], "They count once"), DegenerateFitWarning)
    originals = np.arange(rows.size)
    for copy, original in zip(later, earlier, strict=True):
        originals[copy] = originals[original]
    kept = observations.among(originals == np.arange(rows.size))
    return kept, Copies(rows[later], rows[originals[later]], observations.y[later])


def check_no_nominal_prices(problem: Problem, labels: Array | None) -> None:
    observations = problem.observations
    if not gross.are_lowest(observations.y).any():
        return
    weights = np.ones(observations.y.size) if observations.weights is None else observations.weights
    is_nominal = gross.screen(gross.design_of(problem), observations.y, weights, np.inf)[1]
    if (rows := observations.rows[is_nominal]).size:
        raise ValueError(
            f"Rows {row_names(labels, rows)} of y are a heap at about {observations.y.min():.4g}, "
            "far below what their covariates suggest, as gifts and $1 transfers are. Set them to "
            "NaN, or pass error_df=4 to resist them. error_df=np.inf fits them as they are."
        )
