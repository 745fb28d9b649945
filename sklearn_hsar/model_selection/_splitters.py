"""Splitters that test on observed rows only."""

from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import (
    BaseCrossValidator,
    KFold,
    LeaveOneOut,
    PredefinedSplit,
    RepeatedKFold,
    ShuffleSplit,
    check_cv,
)
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object

from .._options import check_count
from .._tables.frames import take_rows
from .._tables.response import as_response
from .._tables.table import n_rows_of
from .._typing import Array

_WITHOUT_GROUPS = KFold, LeaveOneOut, RepeatedKFold, ShuffleSplit


def _is_observed(splitter: Any, X: Any, y: Any) -> Array:
    if y is None:
        name = type(splitter).__name__
        raise ValueError(f"{name} needs y, to see which rows are observed. Pass it.")
    return ~np.isnan(as_response(y, X, n_rows_of(y if X is None else X)))


class ObservedKFold(BaseCrossValidator):
    """K-fold splits that test on observed rows only. Rows with NaN in y always train.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds.
    shuffle : bool, default=True
        Whether to shuffle the observed rows before cutting them into folds.
    random_state : int, RandomState or None, default=0
        Seeds the shuffle.

    See Also
    --------
    ObservedSplit : Any other splitter, with groups.

    Examples
    --------
    >>> from sklearn_hsar.model_selection import ObservedKFold
    >>> X, y = [[0]] * 5, [1, float("nan"), 2, 3, 4]
    >>> print(*next(ObservedKFold(2, shuffle=False).split(X, y)))
    [1 3 4] [0 2]
    """

    def __init__(self, n_splits: int = 5, shuffle: bool = True, random_state: Any = 0) -> None:
        check_count(n_splits, "n_splits", 2)
        self.n_splits = n_splits
        self.shuffle = shuffle
        self.random_state = random_state

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of folds. The arguments X, y and groups are ignored."""
        return self.n_splits

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Array, Array]]:
        """Yield the positions of the training and test rows of X and y. groups are refused."""
        if groups is not None:
            raise ValueError(
                "ObservedKFold takes no groups, so a group would be on both sides of a split. Use "
                "ObservedSplit(GroupKFold(n_splits))."
            )
        if (count := int(_is_observed(self, X, y).sum())) < self.n_splits:
            raise ValueError(
                f"y has {count} observed values, too few for n_splits={self.n_splits}. "
                "Lower n_splits."
            )
        seed = self.random_state if self.shuffle else None
        folds = KFold(self.n_splits, shuffle=self.shuffle, random_state=seed)
        yield from ObservedSplit(folds).split(X, y)


class ObservedSplit(BaseCrossValidator):
    """Any scikit-learn splitter, on the observed rows. Rows with NaN in y always train.

    Parameters
    ----------
    cv : splitter, int or list of (train, test)
        It sees the observed rows of X, y and groups, in their order. A number is that of
        unshuffled folds. A ``PredefinedSplit`` may number all rows, or the observed ones. A list
        holds positions among all rows.

    See Also
    --------
    ObservedKFold : Shuffled folds.

    Examples
    --------
    >>> from sklearn.model_selection import LeaveOneGroupOut
    >>> from sklearn_hsar.model_selection import ObservedSplit
    >>> X, y = [[0]] * 5, [1, float("nan"), 2, 3, 4]
    >>> print(*next(ObservedSplit(LeaveOneGroupOut()).split(X, y, groups=list("aabba"))))
    [1 2 3] [0 4]
    """

    def __init__(self, cv: Any) -> None:
        self.cv = cv

    def _splitter(self, seen: Array | None = None) -> Any:
        if not (hasattr(self.cv, "split") or isinstance(self.cv, Integral | Sequence | None)):
            raise ValueError(
                "cv must be a splitter such as GroupKFold(5), a number of folds, or a list of them."
            )
        if isinstance(self.cv, Sequence) and not isinstance(self.cv, str) and seen is not None:
            return check_cv([[_among_observed(seen, rows) for rows in fold] for fold in self.cv])
        if isinstance(self.cv, PredefinedSplit) and seen is not None:
            folds = self.cv.test_fold
            return PredefinedSplit(folds[seen]) if folds.size == seen.size else self.cv
        return check_cv(self.cv)

    def get_metadata_routing(self) -> MetadataRequest:
        """Ask for groups, under metadata routing, if cv does."""
        return get_routing_for_object(self._splitter())

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of splits that cv makes of the observed rows of X, y and groups."""
        if y is None:
            return self._splitter().get_n_splits(X, y, groups)
        seen = _is_observed(self, X, y)
        return self._splitter(seen).get_n_splits(*_observed_part(seen, X, y, groups))

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Array, Array]]:
        """Yield the positions of the training and test rows of X and y, minding groups."""
        seen = _is_observed(self, X, y)
        observed, missing = np.flatnonzero(seen), np.flatnonzero(~seen)
        splitter = self._splitter(seen)
        if groups is not None and isinstance(splitter, _WITHOUT_GROUPS):
            raise ValueError(
                f"{type(splitter).__name__} takes no groups, so a group would be on both sides of "
                "a split. Give cv a splitter such as GroupKFold."
            )
        for train, test in splitter.split(*_observed_part(seen, X, y, groups)):
            yield np.union1d(observed[train], missing), observed[test]


def _among_observed(seen: Array, rows: Any) -> Array:
    """The positions among the observed rows of those that are among these."""
    return np.flatnonzero(np.isin(np.flatnonzero(seen), np.arange(seen.size)[rows]))


def _observed_part(seen: Array, X: Any, y: Any, groups: Any) -> list[Any]:
    if groups is not None and len(groups) != seen.size:
        raise ValueError(f"groups has {len(groups)} entries for {seen.size} rows. Give one each.")
    rows = np.flatnonzero(seen)
    return [None if part is None else take_rows(part, rows) for part in (X, y, groups)]
