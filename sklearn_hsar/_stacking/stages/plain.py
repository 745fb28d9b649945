"""The user's model on the columns alone. The summary compares with it, and the blend may use it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._estimators import problem_for
from ..._fitted.plain import PlainModel
from ..._saving.codecs import Codec, record
from ..._saving.schema import PLAIN_MODEL
from ..._typing import Array
from ..inputs import Inputs
from ..linear import FoldRegression, LinearStage, multipliers_for, widened
from ..reader import Rows
from ..residual_field import ROUGH_TOL, fit_gaussian
from ..stage import OutOfFold, Parts, Training

# Each dummy costs a solve at every step of the fit. So there are at most so many, or on a small
# roll as many as give this number of cells.
_MOST_DUMMIES, _MOST_CELLS = 60, 1_000_000
_SALES_PER_COLUMN = 4


@dataclass
class PlainStage(LinearStage):
    name = "plain"
    usual_share = 0.1
    extrapolates = True

    fitted: PlainModel
    dummies: Array  # A row for each: the column of ``Inputs.own``, and the code.

    @classmethod
    def fit(cls, training: Training, earlier: dict[str, OutOfFold]) -> tuple[Self, OutOfFold]:
        sales, layout, folds = training.sales, training.reader.layout, training.folds
        keeps_numbers, dummies, note = choose_columns(training, layout.n_units)
        multipliers = multipliers_for(layout, keeps_numbers, [True] * len(dummies))
        names = [f"dummy {k}" for k in range(len(dummies))]
        values = dummy_columns(training.known, dummies)
        wider = widened(layout, training.own_rows, names, values, multipliers)
        observations = sales.observations(sales.y, wider.fitted_query().offsets)
        problem = problem_for(training.spatial, wider, observations)
        problem = replace(problem, restricted=False, tol=max(problem.tol, ROUGH_TOL))
        model = fit_gaussian(problem, training.spatial)
        regression = FoldRegression.of(model, wider, sales)
        held_out = OutOfFold(folds, lambda fold: regression.parts(folds.trains[fold]), note=note)
        return cls(multipliers, PlainModel(wider, training.container, model), dummies), held_out

    @property
    def plain(self) -> PlainModel:
        return self.fitted

    def further_columns(self, rows: Rows, earlier: dict[str, Parts]) -> Array:
        return dummy_columns(rows.inputs, self.dummies)

    @classmethod
    def codec(cls) -> Codec:
        fitted = ("fitted", PLAIN_MODEL)
        return record(cls, multipliers="multipliers", dummies="dummies", plain=fitted)


def choose_columns(training: Training, n_rows: int) -> tuple[bool, Array, str]:
    """For a design of so many rows: whether it has the numbers, its dummies, and a note on both."""
    sales, features = training.sales, training.reader.layout.features
    room = int(sales.is_usable.sum()) // _SALES_PER_COLUMN
    n_numbers = features.covariates.size + features.lagged.size
    keeps_numbers = n_numbers <= room
    room = min(room - n_numbers * keeps_numbers, max(_MOST_DUMMIES, _MOST_CELLS // n_rows))
    dummies = _choose_dummies(sales.inputs, room)
    note = _note(sales.inputs, features.covariates.size, keeps_numbers, dummies)
    return keeps_numbers, dummies, note


def _choose_dummies(inputs: Inputs, room: int) -> Array:
    """For all levels but the commonest, of as many categories as fit, the smallest first."""
    counts = {
        j: np.bincount(inputs.own[:, j].astype(int))
        for j in np.flatnonzero(inputs.is_category).tolist()
    }
    chosen: list[tuple[int, int]] = []
    for j in sorted(counts, key=lambda j: counts[j].size):
        if len(chosen) + counts[j].size - 1 <= room:
            chosen += [(j, code) for code in range(counts[j].size) if code != counts[j].argmax()]
    return np.array(chosen, dtype=int).reshape(-1, 2)


def _note(inputs: Inputs, n_numbers: int, keeps_numbers: bool, dummies: Array) -> str:
    varying = inputs.own[:, inputs.is_category].max(axis=0) > 0
    n_coded, n_categories = np.unique(dummies[:, 0]).size, int(varying.sum())
    if keeps_numbers and n_coded == n_categories:
        return "The plain model has every column, with dummies for the categories."
    return (
        f"The plain model has {n_numbers * keeps_numbers} of the {n_numbers} numeric columns, and "
        f"dummies for {n_coded} of the {n_categories} categorical ones. With the rest, it might do "
        "much better than its row shows."
    )


def dummy_columns(inputs: Inputs, dummies: Array) -> Array:
    return (inputs.own[:, dummies[:, 0]] == dummies[:, 1]).astype(np.int8)
