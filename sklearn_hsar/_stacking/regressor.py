"""A nonlinear trend under a spatial model."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.utils.validation import check_is_fitted

from .._base import ConditionalRegressor, all_or_nothing
from .._estimators import HSARRegressor
from .._inference.model import Model
from .._inference.predictions import Query
from .._input.options import as_generator
from .._input.response import Container
from .._units.cells import RowIndex
from .._units.layout import Placement
from . import trend as _trend


class StackedTrendRegressor(ConditionalRegressor):
    """H-SEM or H-SAM with another regressor's prediction as one more covariate.

    The trend sees the columns of X, coordinates included, and the covariates' means over each
    unit's neighbours and over the units three steps away, sold or not. It is cross-fitted: a
    unit gets the mean prediction of the folds that did not train on its response. It acts
    on its own unit alone, also in H-SAM, since it describes the neighbourhood already.

    Parameters
    ----------
    spatial : HSEMRegressor or HSAMRegressor
        With a fixed W or a builder. It needs the covariates of all units.
    trend : regressor, optional
        Any scikit-learn regressor. By default, histogram gradient boosting.
    cv : int, splitter or iterable of splits, default=10
        A number of shuffled folds, or a splitter, over the observed rows. Explicit splits are
        positions in X.
    random_state : int, RandomState or Generator, optional
        Seeds the folds, and the trend where it has no seed of its own.

    Attributes
    ----------
    spatial_ : HSEMRegressor or HSAMRegressor
        The fitted spatial model. The last of its ``coef_`` is the trend's. Its standard errors
        take the trend as given, so they are not for inference.
    trends_ : list of regressors
        The trend fitted on each fold.
    trend_values_ : ndarray
        The cross-fitted trend of each row given to ``fit``.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only when X has column names.
    """

    def __init__(
        self, spatial: HSARRegressor, trend: Any = None, cv: Any = 10, random_state: Any = None
    ) -> None:
        self.spatial = spatial
        self.trend = trend
        self.cv = cv
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the trend on each fold, and then the spatial model.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
            As ``spatial`` takes it.
        y : array-like of shape (m,)
            NaN where the response is missing.

        Returns
        -------
        self
        """
        if not isinstance(self.spatial, HSARRegressor):
            raise ValueError(
                f"spatial must be an HSEMRegressor or an HSAMRegressor, not {self.spatial!r}. "
                "Put transformers in a Pipeline before the StackedTrendRegressor."
            )
        with all_or_nothing(self):
            spatial, rng = clone(self.spatial), as_generator(self.random_state)
            spatial._check_options()
            layout, response = self._read_for_fit(X, y, spatial)
            layout.require_all_features("The trend")
            observations = layout.observations(response, None)
            response = np.full(layout.n_units, np.nan)
            response[observations.units] = observations.y

            trend = HistGradientBoostingRegressor() if self.trend is None else self.trend
            inputs = _trend.unit_inputs(layout, layout.features)[0]
            self._trains = _trend.training_sets(self.cv, layout, response, rng)
            self.trends_ = _trend.fit_folds(trend, inputs, response, self._trains, rng)
            values = _trend.predict_unseen(self.trends_, inputs, self._trains)

            self._layout, self._container = layout, Container.of(y)
            stacked = layout.with_covariate("trend", values)
            # Were the trend to spill over, neighbours would hand each response back to its unit.
            spatial._fit_layout(stacked, observations, self._container, layout.covariates.size)
            spatial.n_features_in_ = self.n_features_in_ + 1
            self.spatial_, self.trend_values_ = spatial, values[layout.rows]
        return self

    def _fitted_model(self) -> Model:
        check_is_fitted(self)
        return self.spatial_._fitted_model()

    def _fitted_query(self) -> Query:
        return self.spatial_._fitted_query()

    def _design_names(self) -> list[str]:
        return self.spatial_._design_names()

    def _query_of(self, placement: Placement) -> Query:
        layout, stacked = self._layout, self.spatial_._layout
        # A tree can turn rounding into a step.
        fitted = layout.features[placement.units]
        same = RowIndex(layout.features).same(placement.features, placement.units)
        same &= (placement.units >= 0)[:, None]
        placement = replace(placement, features=np.where(same, fitted, placement.features))
        values, is_new = stacked.features[:, -1], placement.units < 0
        rows = values[placement.units]
        changed = layout.features_after(placement)
        if changed is not None or is_new.any():
            inputs, borrowed = _trend.unit_inputs(layout, layout.features)
        if changed is not None:
            # A what-if also moves the neighbourhood means of the units around it.
            after = _trend.unit_inputs(layout, changed)[0]
            moved, values = (after != inputs).any(axis=1), values.copy()
            values[moved] = _trend.predict_unseen(
                self.trends_, after[moved], self._trains[:, moved]
            )
            everyone = stacked.design(np.column_stack([changed, values]))
            return replace(stacked.query(_with_column(placement, rows)), changed_X=everyone)
        if is_new.any():
            new = _trend.new_inputs(layout, placement, borrowed)
            untrained = np.zeros((len(self.trends_), len(new)), dtype=bool)
            rows[is_new] = _trend.predict_unseen(self.trends_, new, untrained)
        return stacked.query(_with_column(placement, rows))


def _with_column(placement: Placement, column: Any) -> Placement:
    return replace(placement, features=np.column_stack([placement.features, column]))
