"""The one plan of folds that all the models and the calibration share."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from sklearn.utils.metadata_routing import get_routing_for_object

from .._options import check_count
from .._typing import Array
from .sales import Sales

# Each fold's training set is cut into so many parts, to be valued without each in turn.
_PARTS = 4
# By default there are 5 to 10 folds, which hold about so many sales between them.
_SALES_IN_FOLDS = 20_000
_ALMOST_ALL = 0.98


@dataclass
class Folds:
    """Sets of sales are masks, with a row for each set."""

    trains: Array  # The sales that each fold trains on. It holds out the rest.
    inner: Array  # For each fold, its training set less one part at a time.
    seed: int
    description: str
    is_scattered: bool  # Whether almost all units are held out one by one, at random.

    def __len__(self) -> int:
        return len(self.trains)

    def held_out(self, values: Iterable[Array]) -> Array:
        """For each sale, the mean of what the folds that hold it out say, along the last axis."""
        total: Any = None
        for train, some in zip(self.trains, values, strict=True):
            total = np.zeros((*some.shape[:-1], train.size)) if total is None else total
            total[..., ~train] += some
        return total / (~self.trains).sum(axis=0)


def plan_folds(
    cv: Any, sales: Sales, groups: Array | None, twins: list[Array], rng: np.random.Generator
) -> Folds:
    """``groups`` are the user's, or NaN. Each of ``twins`` labels further sets of sales."""
    layout, units = sales.rows.roll.layout, sales.rows.units
    tied = connected(units, *twins, *([] if groups is None else [groups]))
    if groups is not None and np.ptp(tied) == 0:
        raise ValueError(
            "groups puts all the sales in one group, so none can be held out. Groups that share a "
            "unit count as one. Use smaller groups."
        )
    observed, first = np.unique(units, return_index=True)
    if isinstance(cv, str) and cv == "auto":
        cv = int(np.clip(_SALES_IN_FOLDS // units.size, 5, 10))
    if is_drawn := isinstance(cv, Integral):
        check_count(cv, "cv", 2)
        fold = _dealt(tied, int(cv), rng)
        trains = fold != np.arange(max(fold.max() + 1, 2))[:, None]
    elif hasattr(cv, "split") and not isinstance(cv, str):
        options = {"groups": tied[first]} if groups is not None and _takes_groups(cv) else {}
        splits = cv.split(layout.features.values[observed], sales.y[first], **options)
        trains = np.array([np.isin(units, observed[train]) for train, _ in splits])
    elif np.iterable(cv) and not isinstance(cv, str):
        kept = (np.setdiff1d(layout.rows[train], layout.rows[test]) for train, test in cv)
        trains = np.array([np.isin(units, train) for train in kept])
    else:
        raise ValueError(
            f"cv must be 'auto', a number of folds, a splitter or its splits, not {cv!r}."
        )
    # Where a split cuts through a group, the group follows its first unit.
    trains = trains.reshape(-1, tied.size)[:, np.unique(tied, return_index=True)[1][tied]]
    if (always := int(trains.all(axis=0).sum())) > 0:
        raise ValueError(
            f"cv never holds out {always:,} of the observed rows, so their responses would inform "
            "their own trend. Use a splitter that tests every row, such as KFold."
        )
    inner = np.repeat(trains[:, None], _PARTS, axis=1)
    for train, sets in zip(trains, inner, strict=True):
        labels = tied if np.unique(tied[train]).size >= _PARTS else sales.units
        sets[_dealt(labels[train], _PARTS, rng), np.flatnonzero(train)] = False
    what = "unit" if groups is None else "group"
    description = f"{len(trains)} {'random folds' if is_drawn else 'folds of cv'}, by {what}"
    is_scattered = is_drawn and tied.max() + 1 > _ALMOST_ALL * observed.size
    return Folds(trains, inner, int(rng.integers(2**30)), description, is_scattered)


def _dealt(labels: Array, count: int, rng: np.random.Generator) -> Array:
    """A part for each sale. Whole labels are dealt out at random, the largest first."""
    _, labels, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    turns = np.argsort(np.lexsort([rng.random(sizes.size), -sizes])) % (2 * count)
    return np.minimum(turns, 2 * count - 1 - turns)[labels]


def connected(*labellings: Array) -> Array:
    """Numbers the sets of sales that share a label in any of these. NaN is no label."""
    n, links = labellings[0].size, []
    for labels in labellings:
        known = np.flatnonzero(~np.isnan(labels))
        _, first, label = np.unique(labels[known], return_index=True, return_inverse=True)
        links.append([known, known[first][label]])
    rows, columns = np.hstack(links)
    graph = sparse.csr_matrix((np.ones(rows.size), (rows, columns)), shape=(n, n))
    return connected_components(graph, directed=False)[1]


def _takes_groups(splitter: Any) -> bool:
    """scikit-learn's splitters warn of groups that they ignore."""
    if not type(splitter).__module__.startswith("sklearn."):
        return True
    return bool(get_routing_for_object(splitter).consumes("split", ["groups"]))
