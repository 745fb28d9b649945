"""A meta-estimator that fits on all units, whichever rows it is given."""

from collections import defaultdict
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin, clone
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .._base import (
    ConditionalRegressor,
    all_or_nothing,
    fitted_model,
    observed_r2,
    read_for,
    record_columns,
)
from .._fitted.interface import Prediction
from .._saving import schema
from .._saving.fields import SCHEMA
from .._saving.versioned import Versioned
from .._tables.categories import is_respelled
from .._tables.frames import (
    Container,
    as_frame,
    as_frame_like,
    converted_like,
    library_of,
    take_rows,
    with_columns,
    with_rows,
)
from .._tables.labels import is_default
from .._tables.response import as_groups, as_response, as_sample_weight
from .._tables.schema import Roles, settle
from .._tables.table import (
    Table,
    columns_disagree,
    index_of,
    is_unnamed_index,
    n_rows_of,
    names_of,
    read_table,
)
from .._typing import Array, Frame, Response
from .._units import by_id, matcher
from .._units.unit_index import UnitIndex
from ..weights._builder import WeightsBuilder
from ..weights._fixed import as_weights, labels_of
from ._nesting import fit_last, settings, unwrapped


def _last_step(transductive: Any) -> Any:
    return unwrapped(getattr(transductive, "estimator_", transductive.estimator))[1]


def _last_step_has(method: str) -> Any:
    return available_if(lambda self: hasattr(_last_step(self), method))


_ends_in_ours = available_if(lambda self: isinstance(_last_step(self), ConditionalRegressor))


class _Passed(NamedTuple):
    """What reaches the last step."""

    last: Any
    X: Any
    rows: Array  # Where the user's rows are in X.
    weights: Array | None
    labels: Array | None  # Of the user's rows.
    is_everyone: bool  # Whether X has all the fitted rows, in their order.

    def is_for_ours(self, method: str) -> bool:
        """A subclass's own version of the method has to be called, like any other estimator's."""
        return getattr(type(self.last), method, None) is getattr(ConditionalRegressor, method)

    def frame(self, X: Any, columns: dict[str, Array]) -> Frame:
        """For the user's rows X."""
        return as_frame_like(X, {name: values[self.rows] for name, values in columns.items()})

    def call(self, method: str, *args: Any, **options: Any) -> Any:
        if self.weights is not None:
            options["sample_weight"] = self.weights
        return getattr(self.last, method)(self.X, *args, **options)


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
    column_types_ : dict
        How the regressor read the columns that reached it, if it is one of ours.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only when X has column names.

    See Also
    --------
    ObservedKFold : Folds for a y with NaN.

    Examples
    --------
    >>> from sklearn_hsar import HSEMRegressor
    >>> from sklearn_hsar.datasets import make_hsar
    >>> d = make_hsar(12, missing=0.3, random_state=0)
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> from sklearn_hsar.model_selection import Transductive
    >>> pipeline = make_pipeline(StandardScaler(), HSEMRegressor(d.W))
    >>> model = Transductive(pipeline, d.data).fit(d.data[:100], d.target[:100])
    >>> model.predict(d.data[100:]).shape
    (44,)
    """

    # Pickles refer to the class by this path.
    __module__ = "sklearn_hsar.model_selection"

    __metadata_request__fit: ClassVar = {"sample_weight": True, "groups": False}
    __metadata_request__score: ClassVar = {"sample_weight": True}

    _saved_as: ClassVar = {
        "_unit_index": schema.under("matching", schema.UNIT_INDEX),
        "_container": schema.under("response", schema.CONTAINER),
        "_schema": schema.under("schema", SCHEMA),
        "_table": schema.under("all_rows", schema.PACKED),
        "_rows": schema.under("fitted_rows"),
    }

    def __init__(self, estimator: Any, X_all: Any) -> None:
        self.estimator = estimator
        self.X_all = X_all

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit on all units, given the responses y of the rows of X, and their sample_weight.

        groups, one for each row of X, are passed on to a ``StackedTrendRegressor``.
        """
        with all_or_nothing(self):
            table, everyone, id_column = self._read(X)
            response = as_response(y, X, len(table))
            weights = as_sample_weight(sample_weight, len(table), X, y)
            given = matcher.Given(table, response, index_of(y), everyone, id_column=id_column)
            self._unit_index = unit_index = matcher.index_units(self._with_weights(given, everyone))
            if unit_index.id_column is None:
                # Transformers drop labels, so the rows must be in the order of W beforehand.
                order, self._rows = unit_index.row_of, unit_index.rows
                unit_index.labels = None if everyone.index is None else unit_index.labels
            else:
                order, self._rows = _rows_among(unit_index, table)
            self._table, self._container = take_rows(self.X_all, order), Container.of(y)
            if weights is not None:
                weights = _spread(weights, self._rows, order.size, 1.0)
            if groups is not None:
                groups = _spread(
                    as_groups(groups, len(table), X, y), self._rows, order.size, np.nan
                )
            hidden = _spread(response, self._rows, order.size, np.nan)
            self.estimator_ = fit_last(clone(self.estimator), self._table, hidden, weights, groups)
        return self

    def _read(self, X: Any) -> tuple[Table, Table, int | None]:
        """X and X_all against one schema, and the column of ids."""
        # Any step may ask for an index that has a name.
        named = [n for n in names_of(self.X_all) or () if not is_unnamed_index(n)]
        table, everyone = read_table(X, keep=named), read_table(self.X_all, "X_all", named)
        names_differ = table.names and everyone.names and table.names != everyone.names
        if names_differ or table.shape[1] != everyone.shape[1]:
            raise columns_disagree(table, everyone)
        unit_id = self._unit_id()
        id_column = None if unit_id is None else self._id_column(unit_id, everyone)
        self._schema, everyone = settle(everyone, Roles(id_column, [], {}), "wrapper", "X_all")
        self._schema.names = table.names
        record_columns(self, self._schema)
        return self._schema.convert(table).detached(), everyone.detached(), id_column

    def _finish_loading(self) -> None:
        if hasattr(self, "_table") and self._unit_index is None:
            table = read_table(self._table, keep=names_of(self._table) or ())
            self._schema, table = settle(table, Roles(None, [], {}), "wrapper")
            if not hasattr(self, "feature_names_in_"):
                self._schema.names = None
            units = np.arange(len(table))
            self._unit_index = UnitIndex(
                units.size, table.detached(), units, self._rows, table.index
            )

    @property
    def column_types_(self) -> dict[Any, str]:
        check_is_fitted(self, "estimator_")
        return dict(_last_step(self).column_types_)

    def _unit_id(self) -> Any:
        """The regressor's, if all candidates have the same."""
        ids = set(settings(self.estimator, "unit_id"))
        return ids.pop() if len(ids) == 1 else None

    def _with_weights(self, given: matcher.Given, everyone: Table) -> matcher.Given:
        if self._unit_id() is not None:
            return given  # The regressor will order the units by itself.
        graphs = [W for W in settings(self.estimator, "W") if not isinstance(W, WeightsBuilder)]
        graphs = [W for W in graphs if W is not None]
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

    def _pass_on(self, X: Any, sample_weight: Any) -> _Passed:
        check_is_fitted(self)
        unit_index, table = self._unit_index, self._schema.read(X, self)
        names, X = unit_index.table.names, with_columns(X, _respelled_levels(table))
        transformers, last = unwrapped(self.estimator_)
        has_builder = any(isinstance(W, WeightsBuilder) for W in settings(last, "W"))
        is_everyone = not has_builder and unit_index.id_column is None
        if is_everyone:
            rows = matcher.locate(unit_index, table)
            own = unit_index.values.own[unit_index.row_of[rows]]
            unchanged = np.array_equal(unit_index.cells(table, rows), own)
            passed = self._table if unchanged else with_rows(self._table, rows, X, names)
        else:
            passed, rows = converted_like(self._table, X, names), np.arange(len(table))
        weights = as_sample_weight(sample_weight, len(table), X, allow_zero=False)
        if weights is not None:
            weights = _spread(weights, rows, n_rows_of(passed), 1.0)
        for transformer in transformers:
            passed = transformer.transform(passed)
        return _Passed(last, passed, rows, weights, table.index, is_everyone)

    def _prediction(self, passed: _Passed, warns: bool = True) -> Prediction:
        fitted, table = fitted_model(passed.last), read_for(passed.last, passed.X)
        layout, labels = fitted.layout, self._unit_index.labels
        if passed.is_everyone:
            units = layout.rows
        elif labels is not None and _may_relabel(layout.unit_index):
            # The regressor matches the rows, given the labels that transformers may drop.
            table.index = passed.labels
            units = fitted.locate(table, layout.unit_index.relabelled(labels))
        else:
            units = fitted.locate(table)
        prediction = fitted.predict(table, units)
        if warns:
            prediction.warn_of_doubts(passed.labels, passed.rows)
        return prediction

    def predict(
        self, X: Any, return_std: bool = False, sample_weight: Any = None
    ) -> Array | tuple[Array, Array]:
        """Predict the rows of X, with their standard deviations if return_std is true."""
        passed = self._pass_on(X, sample_weight)
        if passed.is_for_ours("predict"):
            found = self._prediction(passed).values(return_std, passed.weights)
        else:
            found = passed.call("predict", **({"return_std": True} if return_std else {}))
        if isinstance(found, tuple):
            return found[0][passed.rows], found[1][passed.rows]
        return found[passed.rows]

    @_last_step_has("predict_interval")
    def predict_interval(self, X: Any, level: float = 0.95, sample_weight: Any = None) -> Array:
        """Return intervals at this level for new observations of the rows of X."""
        passed = self._pass_on(X, sample_weight)
        if passed.is_for_ours("predict_interval"):
            return self._prediction(passed).intervals(level, passed.weights)[passed.rows]
        return passed.call("predict_interval", level)[passed.rows]

    @_ends_in_ours
    def predict_frame(self, X: Any, level: float = 0.95, sample_weight: Any = None) -> Frame:
        """Return a table of the mean, std and interval at this level, with the index of X."""
        passed = self._pass_on(X, sample_weight)
        return passed.frame(X, self._prediction(passed).columns(level, passed.weights))

    @_ends_in_ours
    def support(self, X: Any) -> Frame:
        """Return whether the observed responses support each row of X, and the reason if not."""
        passed = self._pass_on(X, None)
        return passed.frame(X, self._prediction(passed, warns=False).support())

    @_ends_in_ours
    def explain(self, X: Any, by: str = "part") -> Frame:
        """Return parts that add up to the prediction of each row of X, by part or by column."""
        passed = self._pass_on(X, None)
        return passed.frame(X, self._prediction(passed).explain(by))

    @_ends_in_ours
    def comparables(self, X: Any, n: int = 5) -> Frame:
        """Return the n sales with the largest weights in the field of each row of X."""
        passed = self._pass_on(X, None)
        columns = self._prediction(passed, warns=False).comparables(n, passed.rows, passed.labels)
        order = np.argsort(self._rows)
        sales = order[np.searchsorted(self._rows[order], columns["sale"])]
        labels = self._unit_index.row_labels
        return as_frame(
            library_of(X), {**columns, "sale": sales if labels is None else labels[sales]}
        )

    @_last_step_has("price_index")
    def price_index(self, freq: str = "M", until: Any = None, level: float = 0.95) -> Frame:
        """Return the stack's index at each freq until that date, with its band at this level."""
        check_is_fitted(self)
        return _last_step(self).price_index(freq, until, level)

    @_last_step_has("sample_y")
    def sample_y(
        self, X: Any, n_samples: int = 1, random_state: Any = None, sample_weight: Any = None
    ) -> Array:
        """Return n_samples joint draws for the rows of X, seeded by random_state."""
        passed = self._pass_on(X, sample_weight)
        if passed.is_for_ours("sample_y"):
            prediction = self._prediction(passed)
            return prediction.samples(n_samples, random_state, passed.weights)[passed.rows]
        return passed.call("sample_y", n_samples, random_state)[passed.rows]

    @_last_step_has("impute")
    def impute(self) -> Response:
        """Return the y given to ``fit`` with its gaps filled."""
        check_is_fitted(self)
        if isinstance(last := _last_step(self), ConditionalRegressor):
            return fitted_model(last).impute(self._container, self._rows)
        return self._container.wrap(last.impute()[self._rows])

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R² over the rows of X where y is observed, weighted by sample_weight."""
        return observed_r2(X, y, np.asarray(self.predict(X)), sample_weight)


def _respelled_levels(table: Table) -> dict[Any, pd.Series]:
    """The columns whose levels are not spelled as the steps inside know them."""
    columns = zip(table.names or (), table.columns, strict=False)
    found = {n: c for n, c in columns if c.kind == "category" and is_respelled(c)}
    return {name: pd.Series(np.where(c.is_gap, np.nan, c.values)) for name, c in found.items()}


def _spread(values: Array, rows: Array, n_rows: int, elsewhere: float) -> Array:
    spread = np.full(n_rows, elsewhere)
    spread[rows] = values
    return spread


def _rows_among(unit_index: UnitIndex, table: Table) -> tuple[Array, Array]:
    """The rows of X_all to fit on, and where each row of X is among them.

    Equal rows take turns. Where X has more of them than X_all, X_all's is copied.
    """
    values, n = unit_index.values, len(unit_index.table)
    free: dict[int, list[int]] = defaultdict(list)
    for row, first in reversed(list(enumerate(values.find(values.own)[0].tolist()))):
        free[first].append(row)
    order, rows = list(range(n)), []
    for first in values.find(unit_index.cells(table, unit_index.rows))[0].tolist():
        if not free[first]:
            free[first].append(len(order))
            order.append(first)
        rows.append(free[first].pop())
    return np.array(order), np.array(rows)


def _may_relabel(unit_index: UnitIndex) -> bool:
    """Whether the regressor's units are the rows of our table, and have no ids of their own."""
    in_order = np.array_equal(unit_index.rows, np.arange(unit_index.n_units))
    return in_order and unit_index.id_column is None


def _same_order(a: Array | None, b: Array | None) -> bool:
    """A W without labels is in the order of X_all, which is only sure to be that of 0..n-1."""
    if a is None or b is None:
        return all(labels is None or is_default(labels) for labels in (a, b))
    return np.array_equal(a, b)
