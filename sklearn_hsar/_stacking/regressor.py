"""A nonlinear trend under a spatial model, from a raw table."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np

from .._base import ConditionalRegressor, all_or_nothing, fitted_model, record_columns
from .._estimators import HSARRegressor, check_options
from .._noise.student import Student
from .._options import as_generator, check_level
from .._parallel import limit_openmp_if_forked
from .._progress import MANY_ROWS, reporter, shown
from .._tables.frames import as_frame, library_of
from .._typing import Array, Frame
from .._units.reading import read_for_fit
from .._warn import warn
from ..exceptions import DegenerateFitWarning
from .cross_fitting import CrossFitter
from .fitting import count_steps, fit_stack
from .leak import leak_message
from .market.dates import is_named
from .market.table import index_columns
from .model import StackedModel
from .preparing import prepare
from .schema import STACKED_MODEL
from .stage import Training
from .summary import StackedSummary, summarise


class StackedTrendRegressor(ConditionalRegressor):
    """The most accurate values from a raw table: a nonlinear trend under H-SEM or H-SAM.

    X may hold text, categories, booleans, dates, gaps and geometry. The trend sees those columns,
    and the numbers' means over each unit's neighbours and over the units three steps away, sold
    or not. By default it is blended with the plain spatial model, with an additive model under a
    field, and with that model corrected by boosting. With a trend of your own, the spatial model
    takes it as one more covariate, and predicts alone.

    If the sales have dates, a price index is fitted first, and forecast past the last sale. Each
    row is valued at its own date, or else at ``valuation_date``.

    All stages share one plan of folds. Whatever a stage or the intervals learn of a sale from an
    earlier stage was made without that sale's price.

    Intervals and draws come from the errors on held-out responses. Their width and skew depend on
    the row.

    Parameters
    ----------
    spatial : HSEMRegressor or HSAMRegressor
        With a fixed W or a builder. It needs the covariates of all units. Its ``unit_id`` and
        ``error_df`` hold for every stage.
    trend : regressor, optional
        Any scikit-learn regressor. If X is a frame it gets a pandas frame of X's columns, as
        they are unless ``column_types`` names them. By default, histogram gradient boosting on
        target-encoded categories.
    cv : int, splitter or iterable of splits, default=10
        A number of shuffled folds, or a splitter, over the observed units. Explicit splits are
        positions in X. From 10,000 sales, a number above 5 is merged into 5 folds.
    random_state : int, RandomState or Generator, optional
        Seeds the folds, and the trend where it has no seed of its own.
    n_jobs : int, optional
        The number of folds fitted at once, as in joblib.
    verbose : int, default=0
        If positive, show a progress bar for the fit, and the steps of valuing 10,000 rows or more.
    column_types : dict, optional
        From a column's name or position to ``"number"``, ``"category"``, ``"date"`` or
        ``"ignore"``, in place of the guess.
    sale_date : str, int or None, default="auto"
        The column that dates the response. It may also hold years, or numbers such as 20201231.
        ``"auto"`` takes the only column of dates that the sales have. With None there is no
        market stage, and dates are columns like any other.
    valuation_date : date or str, optional
        The date of rows that have none. By default it is the last sale's, with a warning. Like
        every argument, it takes effect at ``fit``.
    pool_size : int or "auto", default="auto"
        How many neighbouring units share one value of the field, on average. Pooling makes a large
        roll several times as quick to fit. From 50,000 units, if at most 37% have sold, ``"auto"``
        makes pools that hold 0.75 sold units on average, and 8 units at most. With 1, no units are
        pooled, as with a trend of your own or a fixed ``rho`` or ``sigma2_eps``.

    Attributes
    ----------
    spatial_ : HSEMRegressor or HSAMRegressor
        The spatial model with the trend. Its ``coef_`` are those of the numeric columns and, last,
        the trend's. With more than ten columns, and fewer than ten observations for each, the
        columns get 0. So does a trend whose slope would be below -1. Its standard errors take the
        trend as given, so they are not for inference. It describes y less the price index.
        It is never pooled: a pooled stack fits it when it is first read, which can take longer
        than the whole of ``fit``.
    trends_ : list of regressors
        The trend fitted on each fold, to y less the price index. Merged folds share one.
    trend_values_ : ndarray
        The cross-fitted trend of each row given to ``fit``, plus the price index.
    error_weights_, outliers_ : ndarray
        Only with ``error_df``: those of ``spatial_``. A pooled stack has its own, with weights
        from 1 down to 0 for a gross error.
    column_types_ : dict
        How each column was read: as one of the four types, or as the id or a geometry.
        ``summary()`` says more.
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
    >>> X = ames.data[["Gr_Liv_Area", "Bldg_Type", "Longitude", "Latitude"]]
    >>> graph = KNNWeights(10, coords=["Longitude", "Latitude"], metric="haversine")
    >>> model = StackedTrendRegressor(HSEMRegressor(graph), cv=3, random_state=0)
    >>> list(model.fit(X, ames.target).predict_frame(X))
    ['mean', 'std', 'lower', 'upper']
    """

    # Pickles refer to the class by this path.
    __module__ = "sklearn_hsar._stacking"

    # Groups that are routed to a search are for its splitter, unless the user asks.
    __metadata_request__fit: ClassVar = {"groups": False}

    _fitted: StackedModel
    _saved_as: ClassVar = {"_fitted": STACKED_MODEL}

    def __init__(
        self,
        spatial: HSARRegressor,
        trend: Any = None,
        cv: Any = 10,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        column_types: Mapping[Any, str] | None = None,
        sale_date: Any = "auto",
        valuation_date: Any = None,
        pool_size: int | str = "auto",
    ) -> None:
        self.spatial = spatial
        self.trend = trend
        self.cv = cv
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.column_types = column_types
        self.sale_date = sale_date
        self.valuation_date = valuation_date
        self.pool_size = pool_size

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit the stages on each fold, blend them, and learn the intervals from their errors.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
            The raw table. A row without coordinates trains the trend, and is valued without a
            field.
        y : array-like of shape (m,)
            NaN where the response is missing.
        sample_weight : array-like of shape (m,), optional
            As ``spatial`` takes it. It holds for every stage.
        groups : array-like of shape (m,), optional
            Rows of a group share a fold, as a unit's rows always do. The summary and the intervals
            then describe groups without a sale. A gap is a row in no group.

        Returns
        -------
        self
        """
        if not isinstance(self.spatial, HSARRegressor):
            raise ValueError(
                f"spatial must be an HSEMRegressor or an HSAMRegressor, not {self.spatial!r}. "
                "Put transformers in a Pipeline before the StackedTrendRegressor."
            )
        check_options(self.spatial)
        if self.spatial.group_effects:
            raise ValueError(
                "The stack fits an effect for each level of any category by itself. Leave "
                "group_effects out of spatial, and name integer codes in column_types."
            )
        with all_or_nothing(self):
            limit_openmp_if_forked()
            named = self.sale_date if is_named(self.sale_date) else None
            report = reporter("stack", self.verbose)
            tables = read_for_fit(X, self.spatial, "stack", self.column_types, named)
            if len(tables.table) >= MANY_ROWS:
                report(f"read {len(tables.table):,} rows; finding their neighbours")
            record_columns(self, tables.schema)
            fitter = CrossFitter(
                as_generator(self.random_state), self.n_jobs, lambda: next(bar, None)
            )
            training, notes = prepare(self, fitter, tables, X, y, sample_weight, groups)
            n_steps = count_steps(training)
            bar = shown(range(n_steps), n_steps, "step", self.verbose)
            self._fitted = fit_stack(training, notes)
            self._fitted.library = library_of(X)
            list(bar)
            trend = self._fitted.trend_stage.values
            assert trend is not None
            self.trend_values_ = trend[training.own_rows] + self._fitted.market_at_fitted_rows()
            self._store_outliers(training)
        return self

    def _store_outliers(self, training: Training) -> None:
        sales = training.sales
        for name in Student.attributes:
            self.__dict__.pop(name, None)
        if not Student.asked_by(self.spatial):
            return
        if training.reader.pools is None:
            self.error_weights_ = self.spatial_.error_weights_.copy()
            self.outliers_ = self.spatial_.outliers_.copy()
            is_left = ~sales.inputs.is_placed
        else:
            self.error_weights_ = np.full(training.own_rows.size, np.nan)
            self.outliers_ = np.zeros(training.own_rows.size, dtype=bool)
            is_left = np.ones(sales.y.size, dtype=bool)
        is_left[training.copies] = False
        self.error_weights_[sales.rows[is_left]] = sales.trust[is_left]
        self.outliers_[sales.rows[is_left]] = sales.trust[is_left] < 1

    def _finish_loading(self) -> None:
        if hasattr(self, "_fitted") and (message := leak_message(self._fitted)):
            warn(message, DegenerateFitWarning)

    @property
    def _stack(self) -> StackedModel:
        fitted_model(self)
        return self._fitted

    @property
    def spatial_(self) -> Any:
        return self._stack.spatial_stage.estimator

    @property
    def trends_(self) -> list[Any]:
        return self._stack.trend_stage.of_folds

    def loo_predict(self) -> Array:
        """Predict each observed response without it, or any other of its fold.

        Returns
        -------
        ndarray
            One value for each row given to ``fit``; NaN where y was missing.
        """
        held_out = self._stack.held_out()
        return self._stack.on_rows(held_out.rows, held_out.mean)

    def price_index(self, freq: str = "M", until: Any = None, level: float = 0.95) -> Frame:
        """Return the market's level at regular dates, for houses of one kind and place.

        Parameters
        ----------
        freq : {"D", "W", "M", "Q", "Y"}, default="M"
            The dates are the first days of these periods, from the one with the first sale.
        until : date or str, optional
            By default, the last sale's. Past that, the index is a forecast.
        level : float, default=0.95
            The probability that the band holds the change since the first date.

        Returns
        -------
        DataFrame
            With the columns ``date``, ``index``, ``lower`` and ``upper``, on the scale of y and 0
            at the first date. It is of the library of the X given to ``fit``.
        """
        check_level(level)
        market, dates = self._stack.dated()
        return as_frame(self._stack.library, index_columns(market.index, dates, freq, until, level))

    def summary(self, level: float = 0.95) -> StackedSummary:
        """Return the held-out error and coverage, beside the trend's and the plain model's.

        Parameters
        ----------
        level : float, default=0.95
            Of the intervals whose coverage is given.

        Returns
        -------
        StackedSummary
        """
        check_level(level)
        return summarise(self._stack, self.trend_values_, getattr(self, "outliers_", None), level)
