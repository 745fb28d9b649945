"""What every regressor here shares: an all-or-nothing fit, and prediction from a fitted model."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from ._fitted.interface import FittedModel, Prediction
from ._progress import MANY_ROWS, Report, reporter, silent
from ._saving.versioned import Versioned
from ._tables.frames import as_frame, as_frame_like, library_of
from ._tables.response import as_response, as_sample_weight
from ._tables.schema import Schema
from ._tables.table import Table
from ._typing import Array, Frame, Response


@contextmanager
def all_or_nothing(estimator: BaseEstimator) -> Iterator[None]:
    """If the fit inside fails, leave the estimator as it was."""
    before = dict(vars(estimator))
    try:
        yield
    except BaseException:
        vars(estimator).clear()
        vars(estimator).update(before)
        raise


def observed_r2(X: Any, y: Any, predicted: Array, sample_weight: Any) -> float:
    y = as_response(y, X, len(predicted))
    seen = ~np.isnan(y)
    weights = as_sample_weight(sample_weight, y.size, X)
    weights = None if weights is None else weights[seen]
    return float(r2_score(y[seen], predicted[seen], sample_weight=weights))


def record_columns(estimator: Any, schema: Schema) -> None:
    """The attributes that scikit-learn expects."""
    estimator.n_features_in_ = len(schema.fields)
    vars(estimator).pop("feature_names_in_", None)
    if schema.names and all(isinstance(name, str) for name in schema.names):
        estimator.feature_names_in_ = np.array(schema.names, dtype=object)


class ConditionalRegressor(Versioned, RegressorMixin, BaseEstimator):
    """Answers from a fitted model, which subclasses make."""

    _fitted: FittedModel

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @property
    def column_types_(self) -> dict[Any, str]:
        return fitted_model(self).layout.schema.column_types

    def predict(
        self, X: Any, return_std: bool = False, sample_weight: Any = None
    ) -> Array | tuple[Array, Array]:
        """Predict the latent response of each row, given all the observed responses.

        A unit whose covariates differ from the fitted ones is a what-if: the trend is recomputed
        and the fitted residual field is kept.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
            Any of the units, in any order; with a builder as W, also new locations.
        return_std : bool, default=False
            Also return the standard deviation of a new observation there. It covers the field,
            the coefficients and the measurement error, at the fitted rho and variances.
        sample_weight : float or array-like of shape (m,), default=1
            The weight of each new observation, whose error variance is ``sigma2_eps_`` over it.
            ``np.inf`` describes the true value, without measurement error.

        Returns
        -------
        mean : ndarray of shape (m,)
        std : ndarray of shape (m,)
            Only with ``return_std=True``.
        """
        return prediction_of(self, X).values(return_std, sample_weight, X)

    def predict_interval(self, X: Any, level: float = 0.95, sample_weight: Any = None) -> Array:
        """Return an interval for a new observation at each row.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
            As for ``predict``.
        level : float, default=0.95
            The probability that an interval holds its observation.
        sample_weight : float or array-like of shape (m,), default=1
            The weight of each new observation, whose error variance is ``sigma2_eps_`` over it.
            ``np.inf`` describes the true value, without measurement error.

        Returns
        -------
        ndarray of shape (m, 2)
        """
        return prediction_of(self, X).intervals(level, sample_weight, X)

    def predict_frame(self, X: Any, level: float = 0.95, sample_weight: Any = None) -> Frame:
        """Return each row's prediction, standard deviation and interval as a table.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
            As for ``predict``.
        level : float, default=0.95
            As for ``predict_interval``.
        sample_weight : float or array-like of shape (m,), default=1
            The weight of each new observation, whose error variance is ``sigma2_eps_`` over it.
            ``np.inf`` describes the true value, without measurement error.

        Returns
        -------
        DataFrame
            With the columns ``mean``, ``std``, ``lower`` and ``upper``, and the index of X. The
            stack's errors are skewed, so it adds ``median``. The table is of X's library for
            polars and pyarrow, and otherwise of pandas.
        """
        return as_frame_like(X, prediction_of(self, X).columns(level, sample_weight, X))

    def sample_y(
        self, X: Any, n_samples: int = 1, random_state: Any = None, sample_weight: Any = None
    ) -> Array:
        """Draw new observations of the rows jointly, given the observed responses.

        Each row has the mean and standard deviation of ``predict_frame``. For multiple
        imputation, keep the observed values and take the draws for the rest.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
            As for ``predict``.
        n_samples : int, default=1
            The number of draws.
        random_state : int, RandomState or Generator, optional
            Makes the draws repeatable.
        sample_weight : float or array-like of shape (m,), default=1
            The weight of each new observation, whose error variance is ``sigma2_eps_`` over it.
            ``np.inf`` describes the true value, without measurement error.

        Returns
        -------
        ndarray of shape (m, n_samples)
        """
        return prediction_of(self, X).samples(n_samples, random_state, sample_weight, X)

    def support(self, X: Any) -> Frame:
        """Return whether the observed responses can support each row's prediction.

        They cannot where a row has a level or a gap that no observed row had, a number far outside
        theirs, or a place far from all of them.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
            As for ``predict``.

        Returns
        -------
        DataFrame
            With the columns ``supported`` and ``reason``, which is empty for a supported row. It
            has the library and the index of X, as in ``predict_frame``.
        """
        return as_frame_like(X, unchecked_prediction(self, X)[0].support())

    def explain(self, X: Any, by: str = "part") -> Frame:
        """Return parts that add up to each row's prediction.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
            As for ``predict``.
        by : {"part", "column"}, default="part"
            By part, a plain model has ``intercept``, each covariate times its coefficient,
            ``spillover``, ``field`` and each of ``group_effects``. The stack has ``base``, which is
            the average sale at the index's first date, ``market``, ``house`` and ``location``.
            By column, all have ``base``, ``market``, ``location`` and each of the house's own
            columns. One that describes the place, such as a district, counts as location.

        Returns
        -------
        DataFrame
            With the library and the index of X.
        """
        return as_frame_like(X, prediction_of(self, X).explain(by))

    def comparables(self, X: Any, n: int = 5) -> Frame:
        """Return the sales with the largest kriging weights in each row's field.

        Over all the sales, the weights times the residuals add up to the field.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
            As for ``predict``.
        n : int, default=5
            The number of sales for each row. Any whose weight is 0 are left out.

        Returns
        -------
        DataFrame
            Of X's library, with the columns ``row``, ``sale``, ``weight``, ``response`` and
            ``residual``, and the largest weight first for each row. ``row`` is the label or else
            the position in X, and ``sale`` the same in the X given to ``fit``.
        """
        prediction, table = unchecked_prediction(self, X)
        columns = prediction.comparables(n, np.arange(len(table)), table.index)
        return table_of_sales(self, X, columns)

    def impute(self) -> Response:
        """Return the y given to ``fit``, in its type and with its index, with the gaps filled."""
        fitted = fitted_model(self)
        report = _reporter(self) if fitted.layout.rows.size >= MANY_ROWS else silent
        return fitted.impute(fitted.container, report=report)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R² over the rows where y is observed.

        Predictions use the responses given to ``fit``, so only other rows give a fair score.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
            As for ``predict``.
        y : array-like of shape (m,)
            NaN where missing.
        sample_weight : array-like of shape (m,), optional
            The weight of each row.
        """
        return observed_r2(X, y, np.asarray(self.predict(X)), sample_weight)


def fitted_model(regressor: ConditionalRegressor) -> FittedModel:
    # scikit-learn's check builds all the tags, which shows in the time for one row.
    if not hasattr(regressor, "_fitted"):
        check_is_fitted(regressor, "_fitted")
    return regressor._fitted


def read_for(regressor: ConditionalRegressor, X: Any) -> Table:
    """X, read against the columns that were fitted."""
    return fitted_model(regressor).layout.schema.read(X, regressor)


def unchecked_prediction(regressor: ConditionalRegressor, X: Any) -> tuple[Prediction, Table]:
    fitted, report = fitted_model(regressor), _reporter(regressor)
    table = read_for(regressor, X)
    report = report if len(table) >= MANY_ROWS else silent
    report(f"read {len(table):,} rows")
    prediction = fitted.predict(table, fitted.locate(table))
    report("placed them")
    prediction.report = report
    return prediction, table


def _reporter(regressor: ConditionalRegressor) -> Report:
    return reporter("valuing", getattr(regressor, "verbose", 0))


def prediction_of(regressor: ConditionalRegressor, X: Any) -> Prediction:
    prediction, table = unchecked_prediction(regressor, X)
    prediction.warn_of_doubts(table.index)
    return prediction


def table_of_sales(regressor: ConditionalRegressor, X: Any, columns: dict[str, Array]) -> Frame:
    """In X's library, with labels for the positions under ``sale``."""
    if (labels := fitted_model(regressor).layout.unit_index.row_labels) is not None:
        columns["sale"] = labels[columns["sale"]]
    return as_frame(library_of(X), columns)
