"""Rows that the sales cannot support: as a table, and as one warning."""

from dataclasses import dataclass, replace

import numpy as np

from .._inference import support
from .._inference.model import Model
from .._inference.predictions import Query
from .._naming import few, row_names
from .._typing import Array

FAR, UNLIKE, REMOTE, NEVER_SOLD = "far", "unlike", "remote", "never sold"
# What the warning says of each kind of doubt.
_WORDS = {
    FAR: "are far outside the observed rows in column {}: check those values",
    UNLIKE: "cannot be estimated, because no observed row, or hardly any, is like them in column "
    "{}: value them in another way, merge a level into another, or fill the gaps",
    NEVER_SOLD: "are NaN: no sale is of their kind in column {}",
    REMOTE: "are far from every observed place: check their coordinates",
}


@dataclass
class Doubt:
    rows: Array  # The worst first.
    kind: str | None  # With None, a warning of its own has told of these rows.
    column: str
    reason: str


def far_outside(rows: Array, column: str) -> Doubt:
    return Doubt(rows, FAR, column, f"{column} is far outside the observed values")


def linear_doubts(model: Model, query: Query, names: list[str]) -> list[Doubt]:
    """``names`` are those of the model's covariates."""
    doubts = []
    for rows, j, estimable in support.doubts(model, query):
        unlike = Doubt(rows, UNLIKE, names[j], f"no observed row is like it in {names[j]}")
        doubts.append(far_outside(rows, names[j]) if estimable else unlike)
    return doubts


def among(doubts: list[Doubt], shown: Array, n_rows: int) -> list[Doubt]:
    """Of the rows ``shown``, by their positions there. -1 stands for none."""
    place = np.full(n_rows + 1, -1)
    place[shown] = np.arange(shown.size)
    return [replace(doubt, rows=place[doubt.rows][place[doubt.rows] >= 0]) for doubt in doubts]


def as_columns(doubts: list[Doubt], n_rows: int) -> dict[str, Array]:
    """One reason for each column at most, and an empty text where there is none."""
    reasons, blamed = np.full(n_rows, "", dtype=object), dict[str, Array]()
    for doubt in doubts:
        is_blamed = blamed.setdefault(doubt.column, np.zeros(n_rows, dtype=bool))
        rows = doubt.rows[~is_blamed[doubt.rows]]
        reasons[rows] = np.where(reasons[rows] == "", "", reasons[rows] + "; ") + doubt.reason
        is_blamed[rows] = True
    return {"supported": reasons == "", "reason": reasons}


def message(doubts: list[Doubt], index: Array | None) -> str | None:
    told, sentences = [doubt for doubt in doubts if doubt.kind and doubt.rows.size], []
    for kind, words in _WORDS.items():
        if group := sorted((d for d in told if d.kind == kind), key=lambda d: -d.rows.size):
            columns = few(list(dict.fromkeys(doubt.column for doubt in group)))
            sentences.append(f"rows {row_names(index, _rows(group))} {words.format(columns)}.")
    if not told:
        return None
    count = _rows(told).size
    return (
        f"The observed responses cannot support {count:,} row{'s' * (count > 1)}; see support(X). "
        + " ".join(f"The predictions for {sentence}" for sentence in sentences)
    )


def _rows(doubts: list[Doubt]) -> Array:
    rows = np.concatenate([doubt.rows for doubt in doubts])
    return rows[np.sort(np.unique(rows, return_index=True)[1])]
