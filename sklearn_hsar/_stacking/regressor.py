"""A nonlinear trend under a spatial model, from a raw table."""

import warnings
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any, Self

import numpy as np
from scipy import special
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from .._base import ConditionalRegressor, all_or_nothing, check_columns
from .._estimators import HSARRegressor
from .._inference import predictions
from .._inference.model import Model
from .._inference.support import Doubt
from .._input.options import as_generator, check_level
from .._input.response import Container, as_response, as_sample_weight
from .._input.tables import Table, index_of, read_table
from .._naming import row_names
from .._persistence import register
from .._progress import shown
from .._typing import Array
from .._units.layout import Layout, Placement
from .._warn import warn
from ..exceptions import RedundantColumnsWarning, UnitMatchWarning
from .additive import Terms
from .boosting import default_trend
from .calibration import Calibration
from .encoding import Encoder, Encoding
from .inputs import Inputs, as_given, inputs_of, neighbourhood_means
from .stages import N_STEPS, Additive, Sales, Stages, base_deviation, trusted_weights
from .summary import StackedSummary, summarise
from .trend import CrossFitter, predict_unseen, takes_weights, training_sets

register(
    encoder=Encoder,
    encoding=Encoding,
    stages=Stages,
    terms=Terms,
    additive=Additive,
    calibration=Calibration,
)


@dataclass
class _Query(predictions.Query):
    inputs: Any = None
    trend: Any = None


class StackedTrendRegressor(ConditionalRegressor):
    """The most accurate values from a raw table: a nonlinear trend under H-SEM or H-SAM.

    X may hold text, categories, booleans, dates, gaps and geometry. The trend sees those columns,
    and the numbers' means over each unit's neighbours and over the units three steps away, sold
    or not. It is cross-fitted: a unit gets the mean prediction of the folds that did not train on
    its response. The spatial model takes that as one more covariate, which acts on its own unit
    alone. With the default trend, the result is averaged with an additive model under a field,
    itself corrected by boosting.

    Intervals and draws come from the errors on held-out responses. Their width and skew depend on
    the row.

    Parameters
    ----------
    spatial : HSEMRegressor or HSAMRegressor
        With a fixed W or a builder. It needs the covariates of all units. Its ``unit_id`` and
        ``error_df`` hold for every stage.
    trend : regressor, optional
        Any scikit-learn regressor. If X is a frame it gets a pandas frame, with the same names and
        types. By default, histogram gradient boosting on target-encoded categories.
    cv : int, splitter or iterable of splits, default=10
        A number of shuffled folds, or a splitter, over the observed units. Explicit splits are
        positions in X.
    random_state : int, RandomState or Generator, optional
        Seeds the folds, and the trend where it has no seed of its own.
    n_jobs : int, optional
        The number of folds fitted at once, as in joblib.
    verbose : int, default=0
        If positive, show a progress bar.

    Attributes
    ----------
    spatial_ : HSEMRegressor or HSAMRegressor
        The fitted spatial model. Its ``coef_`` are those of the numeric columns and, last, the
        trend's. With more than ten columns, and fewer than ten observations for each, the columns
        get 0. Its standard errors take the trend as given, so they are not for inference.
    trends_ : list of regressors
        The trend fitted on each fold.
    trend_values_ : ndarray
        The cross-fitted trend of each row given to ``fit``.
    error_weights_, outliers_ : ndarray
        Only with ``error_df``: those of ``spatial_``.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only when X has column names.

    See Also
    --------
    HSEMRegressor : The usual ``spatial``, and the one to use for inference.

    References
    ----------
    Wolpert (1992), "Stacked generalization", Neural Networks 5(2).

    Examples
    --------
    >>> from sklearn_hsar import HSEMRegressor, StackedTrendRegressor
    >>> from sklearn_hsar.datasets import load_ames
    >>> from sklearn_hsar.weights import KNNWeights
    >>> ames = load_ames(missing=0.8)
    >>> X = ames.data[["Gr_Liv_Area", "Neighborhood", "Longitude", "Latitude"]]
    >>> graph = KNNWeights(10, coords=["Longitude", "Latitude"], metric="haversine")
    >>> model = StackedTrendRegressor(HSEMRegressor(graph), cv=3, random_state=0)
    >>> list(model.fit(X, ames.target).predict_frame(X))
    ['mean', 'std', 'lower', 'upper']
    """

    # Pickles refer to the class by this path.
    __module__ = "sklearn_hsar._stacking"

    def __init__(
        self,
        spatial: HSARRegressor,
        trend: Any = None,
        cv: Any = 10,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.spatial = spatial
        self.trend = trend
        self.cv = cv
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the trend on each fold, then the spatial model, the other stages and the intervals.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
            The raw table. A row without coordinates trains the trend, and is valued without a
            field.
        y : array-like of shape (m,)
            NaN where the response is missing.
        sample_weight : array-like of shape (m,), optional
            As ``spatial`` takes it. It holds for every stage.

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
            inputs, own, sales = self._read(X, y, sample_weight, spatial)
            self._trains = training_sets(self.cv, self._layout, sales.units, sales.y, rng)
            total = len(self._trains) + N_STEPS
            bar = shown(range(total), total, "step", self.verbose)
            fitter = CrossFitter(rng, self.n_jobs, lambda: next(bar, None))
            if spatial.error_df is not None:
                sales.trust = trusted_weights(sales, self._layout, spatial)
            self._fit_trend(inputs, sales, fitter)
            self.trend_values_ = self._values[own]
            self._fit_spatial(spatial, own, sales)
            trend = self.trend_values_[sales.rows]
            self._stages = Stages.of(sales, trend, spatial._model, self.trend is None, fitter)
            self._own_rows = own
            list(bar)
        return self

    def _read(
        self, X: Any, y: Any, sample_weight: Any, spatial: HSARRegressor
    ) -> tuple[Inputs, Array, Sales]:
        """The inputs of every row known, where the rows of X are among those, and the sales."""
        table = read_table(X)
        check_columns(self, X, table, reset=True)
        response = as_response(y, X, len(table))
        weights = as_sample_weight(sample_weight, len(table), X, y)
        seen = ~np.isnan(response) & (True if weights is None else weights > 0)
        if (count := int(seen.sum())) < 2:
            raise ValueError(
                f"y has too few observed values with a weight above zero: {count} sample(s). "
                "Observe more units."
            )
        self._encoder = Encoder.of(table, seen, X, self.trend is None, spatial.W)
        self._layout = layout = Layout.from_inputs(
            table, response, index_of(y), spatial, self._encoder.prepared
        )
        layout.require_all_features("The trend")
        self._container, self._gets_frame = Container.of(y), table.names is not None
        # Released programs may have no pandas, or columns that scikit-learn takes for unnamed.
        self._gets_frame &= find_spec("pandas") is not None and (
            any(isinstance(name, str) for name in table.names or ())
            or any(encoding.levels is not None for encoding in self._encoder.encodings)
        )
        inputs = self._inputs(layout.roster.table, layout.roster.owners)[0]
        own, rows = layout.roster.rows_like(table, layout.rows), np.flatnonzero(seen)
        if (unplaced := np.flatnonzero(~inputs.is_placed[own])).size:
            _warn_of_unplaced(table.index, unplaced)
        weights = None if weights is None else weights[rows]
        return (
            inputs,
            own,
            Sales(inputs.take(own[rows]), layout.rows[rows], response[rows], rows, weights),
        )

    def _inputs(
        self, table: Table, units: Array, placement: Placement | None = None
    ) -> tuple[Inputs, Array]:
        """Also whether each row's neighbourhood is the fitted one."""
        layout = self._layout
        placement = placement or layout.place(self._prepared(table), units)
        means = fitted = layout.remember(
            "means", lambda: neighbourhood_means(layout, layout.features)
        )
        if (changed := layout.features_after(placement)) is not None:
            means = neighbourhood_means(layout, changed)
        inputs = inputs_of(self._encoder, layout, table, placement, means, fitted)
        known = np.maximum(units, 0)
        same = (inputs.near == fitted[1][known]).all(axis=1) & (
            inputs.far == fitted[-1][known]
        ).all(axis=1)
        return inputs, same & (units >= 0)

    def _prepared(self, table: Table) -> Table:
        return self._encoder.prepared(table, self._layout.places, self._layout.roster.id_column)

    def _for_trend(self, inputs: Inputs) -> Any:
        if self._encoder.clipped:
            return inputs.matrix
        return as_given(inputs, self._encoder, self._layout, self._gets_frame)

    def _fit_trend(self, inputs: Inputs, sales: Sales, fitter: CrossFitter) -> None:
        trend, weights = self.trend, sales.weights
        if trend is None:
            trend = default_trend(inputs.is_category, sales.y.size)
        elif not takes_weights(trend):
            if sales.given is not None and np.ptp(sales.given) > 0:
                raise ValueError(
                    "trend takes no sample_weight. Use one that does, or leave it out."
                )
            weights = 1.0 * (sales.trust > 0.5)
        # In the order of the units, so that the order of the rows is immaterial.
        order = np.argsort(sales.units, kind="stable")
        X, trains = self._for_trend(sales.inputs.take(order)), self._trains[:, sales.units[order]]
        self.trends_ = fitter.fit(trend, X, sales.y[order], weights[order], trains)
        trains = self._trains[:, self._layout.roster.owners]
        self._values = predict_unseen(self.trends_, self._for_trend(inputs), trains)

    def _fit_spatial(self, spatial: HSARRegressor, own: Array, sales: Sales) -> None:
        layout, count = self._layout, self._layout.covariates.size
        self._is_linear = count <= max(10, sales.y.size / 10)
        stacked = layout.with_covariate("trend", self._values, own, self._is_linear)
        y, weights = np.full(own.size, np.nan), np.ones(own.size)
        y[sales.rows] = np.where(sales.inputs.is_placed, sales.y, np.nan)
        weights[sales.rows] = 1.0 if sales.given is None else sales.given
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RedundantColumnsWarning)
            # Were the trend to spill over, neighbours would hand each response back to its unit.
            spatial._fit_layout(stacked, stacked.observations(y, weights), self._container, count)
        spatial.n_features_in_, self.spatial_ = self.n_features_in_ + 1, spatial
        for name in ("error_weights_", "outliers_"):
            self.__dict__.pop(name, None)
        if spatial.error_df is not None:
            self.error_weights_, self.outliers_ = (
                spatial.error_weights_.copy(),
                spatial.outliers_.copy(),
            )
            unplaced = ~sales.inputs.is_placed
            self.error_weights_[sales.rows[unplaced]] = sales.trust[unplaced]
            self.outliers_[sales.rows[unplaced]] = sales.trust[unplaced] < 1

    def _complete_format_1(self) -> None:
        if hasattr(self, "spatial_"):
            roster, observations = self._layout.roster, self.spatial_._model.problem.observations
            self._encoder = Encoder([Encoding() for _ in roster.table.columns])
            self._gets_frame, self._is_linear = False, True
            self._values = self.spatial_._layout.features[roster.owners, -1]
            self._own_rows = roster.row_of[roster.rows]
            self._stages = Stages(observations.y, observations.rows)

    def _fitted_model(self) -> Model:
        check_is_fitted(self)
        return self.spatial_._fitted_model()

    def _design_names(self) -> list[str]:
        table = self._layout.roster.table
        return self.spatial_._design_names() + [str(table.name(j)) for j in range(table.shape[1])]

    def _query_of(self, table: Table, units: Array) -> _Query:
        layout, roster = self._layout, self._layout.roster
        rows = roster.rows_like(table, units)
        # A tree can turn rounding into a step, so a known row is taken as it was.
        table = roster.restored(table, rows)
        placement = layout.place(self._prepared(table), units)
        inputs, is_as_fitted = self._inputs(table, units, placement)
        if (unplaced := np.flatnonzero(~inputs.is_placed & (units < 0))).size:
            _warn_of_unplaced(table.index, unplaced)
        trend, todo = self._values[rows], np.flatnonzero((rows < 0) | ~is_as_fitted)
        if todo.size:
            trains = self._trains[:, np.maximum(units[todo], 0)] & (units[todo] >= 0)
            trend[todo] = predict_unseen(self.trends_, self._for_trend(inputs.take(todo)), trains)
        features = np.column_stack([placement.features, trend])
        features[:, layout.covariates] *= self._is_linear
        query = self.spatial_._layout.query(replace(placement, features=features))
        return _Query(**vars(query), inputs=inputs, trend=trend)

    def _fitted_query(self) -> _Query:
        return self._query_of(self._layout.roster.table.take(self._own_rows), self._layout.rows)

    def _observed(self) -> Array:
        return self._stages.on_rows(self._stages.y, self._own_rows.size)

    def _held_out(self) -> tuple[Array, Array, Array]:
        stages = self._stages
        return (
            super()._held_out()
            if stages.calibration is None
            else (stages.y, stages.held_out, stages.held_out_std)
        )

    def _wild_rows(self, query: Any) -> dict[int, Array]:
        return self._encoder.wild_rows(query.inputs.table, self._layout.covariate_columns)

    def _doubts(self, query: Any) -> list[Doubt]:
        first = len(self.spatial_._design_names())
        wild = [Doubt(rows, first + j, True) for j, rows in self._wild_rows(query).items()]
        return wild + super()._doubts(query)

    def _mean(self, query: Any) -> Array:
        return self._stages.mean(query, super()._mean(query), self._wild_rows(query))[0]

    def _error_scale(self, query: Any, weights: Array) -> tuple[Array, Array, Array]:
        """The mean, the spatial model's standard deviation, and the scale of the error."""
        model = self._fitted_model()
        mean, parts = self._stages.mean(query, super()._mean(query), self._wild_rows(query))
        latent = predictions.latent_variance(model, query)
        scale = self._stages.scale(model, query.inputs, mean, parts, latent, weights)
        return mean, base_deviation(model, latent, weights), scale

    def _distribution(self, query: Any, weights: Array, level: float | None) -> dict[str, Array]:
        if (calibration := self._stages.calibration) is None:
            return super()._distribution(query, weights, level)
        mean, _, scale = self._error_scale(query, weights)
        columns = {"mean": mean, "std": scale * calibration.deviation(mean)}
        if level is not None:
            scores = special.ndtri([[(1 - level) / 2, (1 + level) / 2]])
            lower, upper = mean + scale * calibration.at_scores(mean, scores).T
            columns |= {"lower": lower, "upper": upper}
        return columns

    def _draws(self, query: Any, weights: Array, n_samples: int, rng: np.random.Generator) -> Array:
        """The spatial model gives the correlation, and the calibration each row's distribution."""
        if (calibration := self._stages.calibration) is None:
            return super()._draws(query, weights, n_samples, rng)
        model, (mean, base, scale) = self._fitted_model(), self._error_scale(query, weights)
        noise, blocks = base_deviation(model, np.zeros(mean.size), weights), []
        for latent in predictions.latent_draws(model, query, n_samples, rng):
            shocks = rng.standard_normal(latent.shape)
            scores = (latent + noise[:, None] * shocks) / np.maximum(base, 1e-300)[:, None]
            scores = np.where(query.inputs.is_placed[:, None], scores, shocks)
            blocks.append(mean[:, None] + scale[:, None] * calibration.at_scores(mean, scores))
        return np.hstack(blocks)

    def loo_predict(self) -> Array:
        """Predict each observed response without it.

        The trend and the boosters are out-of-fold, and the linear parts and fields leave one out.

        Returns
        -------
        ndarray
            One value for each row given to ``fit``; NaN where y was missing.
        """
        check_is_fitted(self)
        if self._stages.calibration is None:
            return self.spatial_.loo_predict()
        return self._stages.on_rows(self._stages.held_out, self._own_rows.size)

    def summary(self, level: float = 0.95) -> StackedSummary:
        """Return the held-out error and coverage, beside those of the trend alone.

        Parameters
        ----------
        level : float, default=0.95
            Of the intervals whose coverage is given.

        Returns
        -------
        StackedSummary
        """
        check_level(level)
        held_out, rows = self.loo_predict(), self._stages.rows
        outliers = self.outliers_[rows] if hasattr(self, "outliers_") else None
        return summarise(
            self._stages,
            self._fitted_model(),
            held_out[rows],
            self.trend_values_[rows],
            outliers,
            level,
        )


def _warn_of_unplaced(index: Array | None, rows: Array) -> None:
    warn(
        f"Rows {row_names(index, rows)} of X have no coordinates. They are valued from their other "
        "columns alone, with wider intervals. Look their coordinates up to do better.",
        UnitMatchWarning,
    )
