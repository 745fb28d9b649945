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


def find_copied_rows(observations: Observations) -> Copies | None:
    if not (rows := observations.rows).size:
        return None
    later, earlier = find_copies(_houses(observations), observations.y, observations.offsets)
    if not later.size:
        return None
    warn(copies_message(rows[later]), DegenerateFitWarning)
    originals = np.arange(rows.size)
    for copy, original in zip(later, earlier, strict=True):
        originals[copy] = originals[original]
    return Copies(rows[later], rows[originals[later]], observations.y[later])


def _houses(observations: Observations) -> Array:
    """The units. Where no id repeats, rows alike in their spot and all columns may be one house."""
    members, offsets = observations.members, observations.offsets
    if members is None or offsets is None or np.bincount(members).max() > 1:
        return observations.units if members is None else members
    cells = np.column_stack([observations.units, offsets, *(t.levels for t in observations.terms)])
    return np.unique(cells, axis=0, return_inverse=True)[1].ravel()


def check_no_nominal_prices(problem: Problem, labels: Array | None) -> None:
    observations = problem.observations
    if not gross.are_lowest(observations.y).any():
        return
    weights = observations.weights_or_ones
    errors, is_nominal = gross.screen(gross.design_of(problem), observations.y, weights, np.inf)
    if not is_nominal.any() or gross.is_end_of_tail(observations.y, errors, is_nominal):
        return
    for term in observations.terms:
        is_nominal &= ~gross.fill_levels(term.levels, observations.y, is_nominal)
    if (rows := observations.rows[is_nominal]).size:
        raise ValueError(
            f"Rows {row_names(labels, rows)} of y are a heap at about "
            f"{np.median(observations.y[is_nominal]):.4g}, "
            "far below what their covariates suggest, as gifts and $1 transfers are. Set them to "
            "NaN, or pass error_df=4 to resist them. error_df=np.inf fits them as they are."
        )
