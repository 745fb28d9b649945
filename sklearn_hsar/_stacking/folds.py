"""The one plan of folds that all stages and the calibration share."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from sklearn.model_selection import GroupKFold, KFold
from sklearn.utils.metadata_routing import get_routing_for_object

from .._options import check_count
from .._typing import Array
from .._units.layout import Layout

# With at least this many folds, inner sets each leave out two of so many blocks of folds.
_BLOCKS = 5
# Otherwise each fold's training set is cut into this many parts.
_PARTS = 3
_ALMOST_ALL = 0.98
# From so many sales, one block of them settles what otherwise takes every fold.
MANY_SALES = 10_000
# So many large folds value an unsold unit. More gain under 0.1% of the RMSE.
_ENOUGH = 3


@dataclass
class Folds:
    """Sets of sales are masks, with a row for each set."""

    trains: Array  # The sales that each fold trains on. It holds out the rest.
    units: Array
    groups: Array  # Sales that stay together: a unit's, a group's, or copies of one.
    seed: int
    description: str
    is_scattered: bool  # Whether almost all units are held out one by one, at random.
    n_asked: int  # The number of folds before any were merged.

    def __len__(self) -> int:
        return len(self.trains)

    @property
    def are_large(self) -> bool:
        return self.units.size >= MANY_SALES

    def on_units(self, n_units: int, is_slow: bool) -> Array:
        """The units that each fold's model must not value, or need not if it is slow."""
        trains = np.zeros((len(self), n_units), dtype=bool)
        trains[_ENOUGH:] = is_slow and self.are_large and self.is_scattered
        trains[:, self.units] = self.trains
        return trains

    def held_out(self, values: Iterable[Array]) -> Array:
        """For each sale, the mean of what the folds that hold it out say."""
        return mean_held_out(self.trains, values)

    @cached_property
    def inner(self) -> Array:
        """Smaller training sets, for cross-fitting within a fold without its held-out sales."""
        if len(self) >= _BLOCKS and ((~self.trains).sum(axis=0) == 1).all():
            block = np.argmin(self.trains, axis=0) % _BLOCKS
            pairs = combinations(range(_BLOCKS), 2)
            return np.array([(block != first) & (block != second) for first, second in pairs])
        rng, sets = np.random.default_rng(self.seed), []
        for train in self.trains:
            has_groups = np.unique(self.groups[train]).size >= _PARTS
            labels = np.unique((self.groups if has_groups else self.units)[train], False, True)[1]
            part = np.full(train.size, -1)
            part[train] = rng.permutation(labels.max() + 1)[labels] % _PARTS
            sets += [train & (part != left_out) for left_out in range(part.max() + 1)]
        return np.array(sets)

    def inner_sets_of(self, fold: int) -> Array:
        """The positions of the inner sets that have none of the sales which this fold holds out."""
        return np.flatnonzero(~self.inner[:, ~self.trains[fold]].any(axis=1))

    def within(self, fold: int, inner: list[Array | None], held_out: Array) -> Array:
        """For each sale, a value made without its own price or any that this fold holds out.

        ``inner`` has each inner set's values for the sales that it leaves out, or None if it could
        not be fitted. The fold's own sales keep ``held_out``, as do any left without a value.
        """
        usable = {k: values for k in self.inner_sets_of(fold) if (values := inner[k]) is not None}
        if not usable:
            return held_out
        total, count = _totals(self.inner[list(usable)], usable.values())
        return np.where(self.trains[fold] & (count > 0), total / np.maximum(count, 1), held_out)


def mean_held_out(trains: Array, values: Iterable[Array]) -> Array:
    """Each training set gives values for the rows that it leaves out, along the last axis."""
    total, count = _totals(trains, values)
    return total / count


def _totals(trains: Array, values: Iterable[Array]) -> tuple[Array, Array]:
    total: Any = None
    for train, some in zip(trains, values, strict=True):
        total = np.zeros((*some.shape[:-1], train.size)) if total is None else total
        total[..., ~train] += some
    return total, (~trains).sum(axis=0)


def plan_folds(
    cv: Any,
    layout: Layout,
    units: Array,
    y: Array,
    groups: Array | None,
    twins: list[Array],
    rng: np.random.Generator,
) -> Folds:
    """``groups`` are the user's, or NaN. Each of ``twins`` labels further sets of sales."""
    observed, first, unit = np.unique(units, return_index=True, return_inverse=True)
    tied = _connected(units, *twins, *([] if groups is None else [groups]))
    what = "unit" if groups is None else "group"
    if groups is not None and np.ptp(tied) == 0:
        raise ValueError(
            "groups puts all the sales in one group, so none can be held out. Groups that share a "
            "unit count as one. Use smaller groups."
        )
    if isinstance(cv, Integral):
        check_count(cv, "cv", 2)
        count = min(int(cv), _BLOCKS) if y.size >= MANY_SALES else int(cv)
        splits = _shuffled(count, tied[first], groups is not None, seed(rng))
    elif hasattr(cv, "split") and not isinstance(cv, str):
        options = {"groups": tied[first]} if groups is not None and _takes_groups(cv) else {}
        splits = [
            train for train, _ in cv.split(layout.features.values[observed], y[first], **options)
        ]
    elif np.iterable(cv) and not isinstance(cv, str):
        kept = (np.setdiff1d(layout.rows[train], layout.rows[test]) for train, test in cv)
        splits = [np.flatnonzero(np.isin(observed, train)) for train in kept]
    else:
        raise ValueError(f"cv must be a number of folds, a splitter or its splits, not {cv!r}.")
    trains = np.zeros((len(splits), observed.size), dtype=bool)
    for marks, train in zip(trains, splits, strict=True):
        marks[train] = True
    # Where a split cuts through a group, the group follows its first unit.
    trains = trains[:, unit[np.unique(tied, return_index=True)[1]][tied]]
    if (always := int(trains.all(axis=0).sum())) > 0:
        raise ValueError(
            f"cv never holds out {always:,} of the observed rows, so their responses would inform "
            "their own trend. Use a splitter that tests every row, such as KFold."
        )
    is_drawn = isinstance(cv, Integral)
    description = f"{len(trains)} {'random folds' if is_drawn else 'folds of cv'}, by {what}"
    is_scattered = is_drawn and tied.max() + 1 > _ALMOST_ALL * observed.size
    n_asked = int(cv) if is_drawn and y.size >= MANY_SALES else len(trains)
    return Folds(trains, units, tied, seed(rng), description, is_scattered, n_asked)


def _connected(*labellings: Array) -> Array:
    """Numbers the sets of sales that share a label in any of these. NaN is no label."""
    n, links = labellings[0].size, []
    for labels in labellings:
        known = np.flatnonzero(~np.isnan(labels))
        _, first, label = np.unique(labels[known], return_index=True, return_inverse=True)
        links.append([known, known[first][label]])
    rows, columns = np.hstack(links)
    graph = sparse.csr_matrix((np.ones(rows.size), (rows, columns)), shape=(n, n))
    return connected_components(graph, directed=False)[1]


def _shuffled(count: int, groups: Array, by_group: bool, seed: int) -> list[Array]:
    """Training sets, as positions among the units. Folds by group are as even as they can be."""
    count = min(count, max(groups.max() + 1, 2))
    if not by_group:
        # Whole groups are dealt out, or copies of a few sales could all land in one fold.
        dealt = KFold(count, shuffle=True, random_state=seed).split(range(max(groups.max() + 1, 2)))
        return [np.flatnonzero(np.isin(groups, train)) for train, _ in dealt]
    shuffled = np.random.default_rng(seed).permutation(groups.max() + 1)[groups]
    return [train for train, _ in GroupKFold(count).split(groups, groups=shuffled)]


def _takes_groups(splitter: Any) -> bool:
    """scikit-learn's splitters warn of groups that they ignore."""
    if not type(splitter).__module__.startswith("sklearn."):
        return True
    return bool(get_routing_for_object(splitter).consumes("split", ["groups"]))


def seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31))
