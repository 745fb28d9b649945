"""Which unit is this row? Match by label or by value, or refuse; never guess."""

import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._typing import Array
from ..exceptions import UnitMatchWarning


def few(values: Sequence[Any] | Array) -> str:
    shown = [value.item() if isinstance(value, np.generic) else value for value in values[:5]]
    rest = f" and {len(values) - 5:,} more" if len(values) > 5 else ""
    return ", ".join(map(repr, shown)) + rest


def check_unique(labels: Array, name: str) -> None:
    if len(set(labels.tolist())) < labels.size:
        repeated = [label for label, count in Counter(labels.tolist()).items() if count > 1]
        raise ValueError(
            f"{name} has repeated labels: {few(repeated)}. Give each unit one row and a label of "
            "its own, for example with frame[~frame.index.duplicated()] or a new index."
        )


def find_labels(labels: Array, wanted: Array) -> Array:
    """The position of each wanted label, or -1."""
    if labels.dtype == wanted.dtype != object and np.array_equal(labels, wanted):
        return np.arange(labels.size)
    if labels.dtype.kind == wanted.dtype.kind == "M":
        labels, wanted = labels.astype("M8[ns]"), wanted.astype("M8[ns]")
    position = {label: i for i, label in enumerate(labels.tolist())}
    return np.array([position.get(label, -1) for label in wanted.tolist()], dtype=int)


def match_labels(labels: Array, wanted: Array, name: str) -> Array:
    """The unit of each label in the index ``wanted``."""
    check_unique(wanted, name)
    units = find_labels(labels, wanted)
    if (unknown := wanted[units < 0].tolist()) == []:
        return units
    by_text = {str(label): label for label in labels.tolist()}
    if all(str(label) in by_text for label in unknown):
        twin = by_text[str(unknown[0])]
        raise ValueError(
            f"{name} has unknown labels: {few(unknown)}. Only their type differs from the units' "
            f"labels ({unknown[0]!r} against {twin!r}): convert them with "
            f"{name}.index = {name}.index.astype({type(twin).__name__})."
        )
    raise ValueError(
        f"{name} has unknown labels: {few(unknown)}. The units are labelled {few(labels)}. Index "
        f"{name} by those labels ({name}.set_index(...)). To predict at new locations, give W as a "
        "builder such as KNNWeights."
    )


def check_positions_are_clear(labels: Array | None, name: str) -> None:
    """Refuse rows without labels when row i and the unit labelled i are different units."""
    if labels is None or labels.dtype.kind not in "iu":
        return
    in_order = np.arange(labels.size)
    if not np.array_equal(labels, in_order) and np.array_equal(np.sort(labels), in_order):
        raise ValueError(
            f"The labels of W are 0..{labels.size - 1} out of order ({few(labels)}), so row i of "
            f"the array {name} could be the unit labelled i or the i-th unit of W. Pass a frame "
            f"indexed by the labels: pd.DataFrame({name}) if row i is the unit labelled i. In a "
            'Pipeline, keep the index with set_output(transform="pandas").'
        )


def row_keys(X: Array) -> Array:
    """One sortable item for each row, equal exactly when the rows are."""
    rows = np.ascontiguousarray(X + 0.0)  # Adding zero turns -0.0 into 0.0.
    return rows.view(np.dtype((np.void, rows.itemsize * rows.shape[1]))).ravel()


def find_rows(table: Array, rows: Array) -> tuple[Array, Array]:
    """For each of ``rows``, the first equal row of ``table`` or -1, and how many are equal."""
    keys, wanted = row_keys(table), row_keys(rows)
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    first = np.searchsorted(keys, wanted)
    count = np.searchsorted(keys, wanted, side="right") - first
    return np.where(count > 0, order[np.minimum(first, order.size - 1)], -1), count


def match_values(table: Array, rows: Array, source: str) -> Array:
    """The unit of each row, given that exactly one row of ``table`` equals it."""
    units, count = find_rows(table, rows)
    if (count == 0).any():
        raise ValueError(
            f"Rows {few(np.flatnonzero(count == 0))} of X match no unit: an array with fewer rows "
            f"than there are units is matched by value against {source}. Use frames indexed by "
            "unit, or pass all units. If a transformer came between, wrap the pipeline in "
            "Transductive(pipeline, X_all). For new locations, give W as a builder."
        )
    if (count > 1).any():
        raise ValueError(
            f"Rows {few(np.flatnonzero(count > 1))} of X match several units, which have the same "
            f"covariates in {source}. Pass X and X_all as pandas frames indexed by unit."
        )
    return units


def check_distinct(units: Array) -> None:
    if (repeated := np.flatnonzero(np.bincount(units) > 1)).size:
        raise ValueError(
            f"X has repeated rows, for the units at positions {few(repeated)}. A unit has one "
            "response: drop the repeats, and don't resample with replacement."
        )


def differing_rows(a: Array, b: Array) -> Array:
    """Rows that differ by more than single precision's rounding. NaN in b differs from nothing."""
    return np.flatnonzero((np.abs(a - b) > 2e-7 * np.abs(b)).any(axis=1))


def check_agrees(rows: Array, expected: Array) -> None:
    if (bad := differing_rows(rows, expected)).size:
        raise ValueError(
            f"Rows {few(bad)} of X disagree with the same units in X_all. If a transformer came "
            "between, drop X_all from the model and use Transductive(pipeline, X_all). If X was "
            "reordered or its index reset, pass it with its original index."
        )


def check_not_reset(index: Array | None, rows: Array, expected: Array, n: int) -> None:
    """Refuse a part of the units whose index looks like the work of ``reset_index``."""
    m = len(rows)
    if index is None or m >= n or not np.array_equal(index, np.arange(m)):
        return
    if (bad := differing_rows(rows, expected)).size:
        raise ValueError(
            f"X is indexed 0..{m - 1}, but rows {few(bad)} do not have those units' covariates. "
            "This looks like a reset_index: pass X with its original index. For a what-if on "
            f"these units, pass all {n:,} rows."
        )


def warn_if_shuffled(rows: Array, expected: Array) -> None:
    """All units' rows in another order are a what-if by the rules, but hardly ever meant as one."""
    if (rows != expected).any(axis=0).sum() < 2:
        return
    if np.array_equal(np.sort(row_keys(rows)), np.sort(row_keys(expected))):
        warnings.warn(
            "X has the fitted units' covariates in another order than W's, and is read as a "
            "what-if in which the units swap covariates. To reorder units instead, use a frame "
            "that keeps its original index.",
            UnitMatchWarning,
            stacklevel=2,
        )


def warn_if_stranded(rows: Array) -> None:
    if rows.size:
        warnings.warn(
            f"Rows {few(rows)} of X are new locations with no fitted neighbour, so they are "
            "predicted as islands, from their covariates alone. Use a larger radius or KNNWeights.",
            UnitMatchWarning,
            stacklevel=2,
        )
