"""A meta-estimator that fits on all units, whichever rows it is given."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin, clone
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .._base import ConditionalRegressor, Request, all_or_nothing, check_columns, observed_r2
from .._input.frames import converted_like, take_rows, with_rows
from .._input.graph import as_weights, labels_of
from .._input.labels import is_default
from .._input.response import Container, as_frame_like, as_response
from .._input.tables import Table, columns_disagree, index_of, read_table
from .._persistence import Versioned
from .._typing import Array
from .._units import by_id, matcher
from .._units.roster import Roster
from ..weights._builder import WeightsBuilder
from ._nesting import settings, unwrapped


def _last_step_has(method: str) -> Any:
    return available_if(
        lambda self: hasattr(unwrapped(getattr(self, "estimator_", self.estimator))[1], method)
    )


class Transductive(Versioned, MetaEstimatorMixin, RegressorMixin, BaseEstimator):
    """Fit an estimator or pipeline on all units, with y hidden outside the training rows.

    Transformers then see every unit's covariates, and no held-out response reaches the fit.

    Parameters
    ----------
    estimator : estimator
        A regressor, in any nesting of pipelines and searches. It must accept NaN in y.
    X_all : array-like of shape (n, n_features)
        All units, as the estimator takes them. Rows are matched to it by the regressor's
        ``unit_id``, else frames by label, and arrays with fewer rows by value.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only when X has column names.
    """

    # Pickles refer to the class by this path.
    __module__ = "sklearn_hsar.model_selection"

    def __init__(self, estimator: Any, X_all: Any) -> None:
        self.estimator = estimator
        self.X_all = X_all

    def fit(self, X: Any, y: Any) -> Self:
        """Fit on all units, given the responses y of the units in X."""
        with all_or_nothing(self):
            table, everyone = read_table(X), read_table(self.X_all, "X_all")
            if table.shape[1] != everyone.shape[1] or (
                table.names and everyone.names and table.names != everyone.names
            ):
                raise columns_disagree(table, everyone)
            check_columns(self, X, table, reset=True)
            response = as_response(y, X, len(table))
            given = matcher.Given(table, response, index_of(y), everyone)
            self._roster = roster = matcher.enrol(self._with_weights(given, everyone))
            if everyone.index is None and roster.id_column is None:
                roster.labels = None
            # Transformers drop labels, so the rows must be in the order of W beforehand.
            self._table, self._container = take_rows(self.X_all, roster.row_of), Container.of(y)
            hidden = np.full(roster.n_units, np.nan)
            hidden[roster.rows] = response
            self.estimator_ = clone(self.estimator).fit(self._table, hidden)
        return self

    def _with_weights(self, given: matcher.Given, everyone: Table) -> matcher.Given:
        graphs = [W for W in settings(self.estimator, "W") if not isinstance(W, WeightsBuilder)]
        graphs = [W for W in graphs if W is not None]
        ids = set(settings(self.estimator, "unit_id")) or {None}
        if len(ids) == 1 and (unit_id := ids.pop()) is not None:
            given.id_column = self._id_column(unit_id, everyone)
            # The regressor will order the units by itself.
            return given
        orders = [labels_of(W) for W in graphs]
        if any(not _same_order(labels, orders[0]) for labels in orders):
            raise ValueError(
                "The candidates for W label or order their units differently, so no one order of "
                "X_all suits them all. Use unit_id, or put the search outside Transductive."
            )
        if not graphs:
            return given
        labels = None if everyone.index is None else orders[0]
        return replace(given, W=as_weights(graphs[0]), labels=labels)

    def _id_column(self, unit_id: Any, everyone: Table) -> int | None:
        """Where the regressor's ``unit_id`` is before any transformer, if that can be told."""
        if not unwrapped(self.estimator)[0]:
            return by_id.id_column(unit_id, everyone)
        names = everyone.names or []
        # A ColumnTransformer puts its step's name in front.
        found = [n for n in (unit_id, str(unit_id).split("__", 1)[-1]) if n in names]
        return names.index(found[0]) if found and isinstance(unit_id, str) else None

    def _on_rows(self, method: str, X: Any, *args: Any, **options: Any) -> Any:
        check_is_fitted(self)
        roster, table = self._roster, read_table(X, crs=self._roster.table.crs)
        check_columns(self, X, table, reset=False)
        transformers, last = unwrapped(self.estimator_)
        layout = last._layout if isinstance(last, ConditionalRegressor) else None
        request = Request(X, table.index)
        if any(isinstance(W, WeightsBuilder) for W in settings(last, "W")):
            # The builder tells units from new locations, by labels that transformers may drop.
            request.X, rows = converted_like(self._table, X), np.arange(len(table))
            if layout is not None and roster.labels is not None and _may_relabel(layout.roster):
                request.roster = layout.roster.relabelled(roster.labels)
        else:
            rows = request.asked = matcher.locate(roster, table)
            own = roster.values.own[roster.row_of[rows]]
            unchanged = np.array_equal(roster.coder.cells(table), own)
            request.X = self._table if unchanged else with_rows(self._table, rows, X)
            request.units = None if layout is None else layout.rows
        for transformer in transformers:
            request.X = transformer.transform(request.X)
        result = getattr(last, method)(request.X if layout is None else request, *args, **options)
        if isinstance(result, dict):
            return {name: values[rows] for name, values in result.items()}
        return tuple(part[rows] for part in result) if isinstance(result, tuple) else result[rows]

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict the rows of X, with their standard deviations if return_std is true."""
        return self._on_rows("predict", X, **({"return_std": True} if return_std else {}))

    @_last_step_has("predict_interval")
    def predict_interval(self, X: Any, level: float = 0.95) -> Array:
        """Return intervals at this level for new observations of the rows of X."""
        return self._on_rows("predict_interval", X, level)

    @_last_step_has("_describe")
    def predict_frame(self, X: Any, level: float = 0.95) -> Any:
        """Return a table of the mean, std and interval at this level, with the index of X."""
        return as_frame_like(X, self._on_rows("_describe", X, level))

    @_last_step_has("sample_y")
    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = None) -> Array:
        """Return n_samples joint draws for the rows of X, seeded by random_state."""
        return self._on_rows("sample_y", X, n_samples, random_state)

    @_last_step_has("impute")
    def impute(self) -> Any:
        """Return the y given to ``fit`` with its gaps filled."""
        check_is_fitted(self)
        last, rows = unwrapped(self.estimator_)[1], self._roster.rows
        if isinstance(last, ConditionalRegressor):
            return last._impute(self._container, rows)
        return self._container.wrap(last.impute()[rows])

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R² over the rows of X where y is observed, weighted by sample_weight."""
        return observed_r2(X, y, self.predict(X), sample_weight)


def _may_relabel(roster: Roster) -> bool:
    """Whether the regressor's units are the rows of our table, and have no ids of their own."""
    in_order = np.array_equal(roster.rows, np.arange(roster.n_units))
    return in_order and roster.id_column is None


def _same_order(a: Array | None, b: Array | None) -> bool:
    """A W without labels is in the order of X_all, which is only sure to be that of 0..n-1."""
    if a is None or b is None:
        return all(labels is None or is_default(labels) for labels in (a, b))
    return np.array_equal(a, b)
