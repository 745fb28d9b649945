"""What every regressor here shares: an all-or-nothing fit, and prediction from a fitted model."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted, validate_data

from ._inference import predictions, support
from ._inference.leave_one_out import leave_one_out
from ._inference.model import Model
from ._input.options import as_generator, check_count, check_level
from ._input.response import Container, as_frame_like, as_response, as_sample_weight
from ._input.tables import Table
from ._persistence import Versioned
from ._typing import Array, Frame, Response
from ._units.layout import Layout
from ._units.roster import Roster
from ._warn import warn
from .exceptions import ExtrapolationWarning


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


def check_weights_are_idle(weights: Array) -> None:
    if not np.isin(weights, (0, 1)).all():
        raise ValueError(
            "sample_weight divides the variance of the measurement error, and there is none with "
            "measurement_error=False. Leave one of the two out."
        )


def check_columns(estimator: BaseEstimator, X: Any, table: Table, *, reset: bool) -> None:
    """scikit-learn's record and check of the number and the names of the columns."""
    is_unnamed = table.names is None and not hasattr(estimator, "feature_names_in_")
    if not reset and is_unnamed and table.shape[1] == getattr(estimator, "n_features_in_", None):
        return  # There is nothing to object to, and asking takes a tenth of one row's prediction.
    named = X if table.names is not None else np.empty((0, table.shape[1]))
    validate_data(estimator, named, reset=reset, skip_check_array=True)


@dataclass
class Request:
    """Stands for X where a meta-estimator knows more of the rows than transformers pass on."""

    X: Any
    index: Array | None = None  # The labels of the rows that the user gave.
    roster: Roster | None = None  # To match X by, with that index.
    units: Array | None = None  # The match, if it is settled.
    asked: Array | None = None  # The rows of X that the user gave, if not all.


class ConditionalRegressor(Versioned, RegressorMixin, BaseEstimator):
    """Predicts from a fitted model. Subclasses fit it and say how rows of X query it."""

    _layout: Layout
    _container: Container

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _fitted_model(self) -> Model:
        raise NotImplementedError

    def _query_of(self, table: Table, units: Array) -> predictions.Query:
        return self._layout.query(self._layout.place(table, units))

    def _mean(self, query: predictions.Query) -> Array:
        return predictions.mean(self._fitted_model(), query)

    def _distribution(
        self, query: predictions.Query, weights: Array, level: float | None
    ) -> dict[str, Array]:
        return predictions.describe(self._fitted_model(), query, weights, level)

    def _draws(
        self, query: predictions.Query, weights: Array, n_samples: int, rng: np.random.Generator
    ) -> Array:
        return predictions.draw(self._fitted_model(), query, weights, n_samples, rng)

    def _doubts(self, query: predictions.Query) -> list[support.Doubt]:
        return support.doubts(self._fitted_model(), query)

    def _held_out(self) -> tuple[Array, Array, Array]:
        """The observed responses, and the mean and standard deviation of each given the others."""
        model = self._fitted_model()
        observations, (mean, std) = model.problem.observations, leave_one_out(model)
        if tails := model.estimate.tails:
            # An outlier's own small weight would otherwise excuse it.
            expected = tails.df / (tails.df - 2) / tails.given_weights
            std = np.sqrt(
                std**2 + model.sigma2_eps * (expected - 1 / np.asarray(observations.weights))
            )
        return observations.y, mean, std

    def _observed(self) -> Array:
        """The response of each row given to fit, or NaN."""
        observations = self._fitted_model().problem.observations
        return observations.on_rows(observations.y, self._layout.rows.size)

    def _query(self, X: Any) -> predictions.Query:
        check_is_fitted(self)
        request = X if isinstance(X, Request) else Request(X)
        table = self._layout.read(request.X)
        check_columns(self, request.X, table, reset=False)
        if request.roster is not None:
            table.index = request.index
        units = (
            self._layout.locate(table, request.roster) if request.units is None else request.units
        )
        query = self._query_of(table, units)
        self._check_support(
            query, table.index if request is not X else request.index, request.asked
        )
        return query

    def _fitted_query(self) -> predictions.Query:
        return self._layout.fitted_query()

    def _design_names(self) -> list[str]:
        return self._layout.design_names

    def _check_support(
        self, query: predictions.Query, index: Array | None, asked: Array | None = None
    ) -> None:
        """``asked`` are the query's rows that the user sees, if not all. -1 stands for none."""
        found = self._doubts(query)
        if asked is not None:
            place = np.full(query.units.size + 1, -1)
            place[asked] = np.arange(asked.size)
            found = [replace(d, rows=place[d.rows][place[d.rows] >= 0]) for d in found]
        for message in support.messages(found, self._design_names(), index):
            warn(message, ExtrapolationWarning)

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

        Returns
        -------
        mean : ndarray of shape (m,)
        std : ndarray of shape (m,)
            Only with ``return_std=True``.
        """
        if not return_std:
            return self._mean(self._query(X))
        columns = self._describe(X, None, sample_weight)
        return columns["mean"], columns["std"]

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

        Returns
        -------
        ndarray of shape (m, 2)
        """
        check_level(level)
        columns = self._describe(X, level, sample_weight)
        return np.column_stack([columns["lower"], columns["upper"]])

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

        Returns
        -------
        DataFrame
            With the columns ``mean``, ``std``, ``lower`` and ``upper``, and the index of X. It is
            of X's library for polars and pyarrow, and otherwise of pandas.
        """
        check_level(level)
        return as_frame_like(X, self._describe(X, level, sample_weight))

    def _describe(self, X: Any, level: float | None, sample_weight: Any = None) -> dict[str, Array]:
        query = self._query(X)
        weights = self._new_weights(sample_weight, X, query.units.size)
        return self._distribution(query, weights, level)

    def _new_weights(self, sample_weight: Any, X: Any, n_rows: int) -> Array:
        weights = as_sample_weight(sample_weight, n_rows, X, allow_zero=False)
        if weights is not None and not self._fitted_model().problem.measurement_error:
            check_weights_are_idle(weights)
        return np.ones(n_rows) if weights is None else weights

    def sample_y(
        self, X: Any, n_samples: int = 1, random_state: Any = None, sample_weight: Any = None
    ) -> Array:
        """Draw new observations of the rows jointly, given the observed responses.

        Each row has the mean and standard deviation of ``predict``. For multiple imputation,
        keep the observed values and take the draws for the rest.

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

        Returns
        -------
        ndarray of shape (m, n_samples)
        """
        check_count(n_samples, "n_samples")
        query = self._query(X)
        weights, rng = (
            self._new_weights(sample_weight, X, query.units.size),
            as_generator(random_state),
        )
        return self._draws(query, weights, n_samples, rng)

    def impute(self) -> Response:
        """Return the y given to ``fit``, in its type and with its index, with the gaps filled."""
        check_is_fitted(self)
        return self._impute(self._container)

    def _impute(self, container: Container, shown: Array | None = None) -> Any:
        query, y = self._fitted_query(), self._observed()
        asked = np.arange(y.size) if shown is None else shown
        self._check_support(query, container.labels, np.where(np.isnan(y[asked]), asked, -1))
        return container.wrap(np.where(np.isnan(y), self._mean(query), y)[asked])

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
