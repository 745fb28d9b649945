"""What every regressor here shares: an all-or-nothing fit, and prediction from a fitted model."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted, validate_data

from ._inference import predictions
from ._inference.intervals import normal_interval
from ._input.options import as_generator, check_count, check_level
from ._input.tables import Container, as_features, as_response
from ._model.model import Model
from ._persistence import Versioned
from ._typing import Array
from ._units.layout import Layout, Placement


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
    weights = None if sample_weight is None else np.asarray(sample_weight)[seen]
    return float(r2_score(y[seen], predicted[seen], sample_weight=weights))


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

    def _query_of(self, placement: Placement) -> predictions.Query:
        raise NotImplementedError

    def _features(self, X: Any, *, reset: bool) -> Array:
        features = as_features(X)
        named = X if hasattr(X, "columns") else features
        validate_data(self, named, reset=reset, skip_check_array=True)
        return features

    def _query(self, X: Any) -> predictions.Query:
        check_is_fitted(self)
        return self._query_of(self._layout.place(X, self._features(X, reset=False)))

    def predict(self, X: Any, return_std: bool = False) -> Any:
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

        Returns
        -------
        mean : ndarray of shape (m,)
        std : ndarray of shape (m,)
            Only with ``return_std=True``.
        """
        query = self._query(X)
        mean = predictions.mean(self._fitted_model(), query)
        return (mean, predictions.std(self._fitted_model(), query)) if return_std else mean

    def predict_interval(self, X: Any, level: float = 0.95) -> Array:
        """Return an interval for a new observation at each row.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
            As for ``predict``.
        level : float, default=0.95
            The probability that an interval holds its observation.

        Returns
        -------
        ndarray of shape (m, 2)
        """
        check_level(level)
        mean, std = self.predict(X, return_std=True)
        return normal_interval(mean, std, level)

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = None) -> Array:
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

        Returns
        -------
        ndarray of shape (m, n_samples)
        """
        check_count(n_samples, "n_samples")
        query = self._query(X)
        return predictions.draw(self._fitted_model(), query, n_samples, as_generator(random_state))

    def impute(self) -> Any:
        """Return the y given to ``fit``, in its type and with its index, with the gaps filled."""
        check_is_fitted(self)
        model = self._fitted_model()
        y, estimate = model.problem.y, model.estimate
        filled = np.where(np.isnan(y), estimate.trend + estimate.field, y)
        return self._container.wrap(filled[self._layout.rows])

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
        return observed_r2(X, y, self.predict(X), sample_weight)
