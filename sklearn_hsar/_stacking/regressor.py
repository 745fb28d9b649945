"""A nonlinear trend under a spatial model, from a raw table."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

from .._base import (
    ConditionalRegressor,
    all_or_nothing,
    fitted_model,
    record_columns,
    table_of_sales,
    unchecked_prediction,
)
from .._estimators import HSARRegressor, check_has_one_field, check_options
from .._linalg.threads import single_threaded_blas
from .._noise.student import Student
from .._options import check_count, check_level
from .._parallel import limit_openmp_if_forked
from .._progress import MANY_ROWS, reporter, shown
from .._tables.frames import as_frame
from .._typing import Array, Frame
from .._units.reading import read_for_fit
from .assembling import fit_stack
from .fitting import N_STEPS
from .look_alikes import LookAlikes
from .market.finding import is_named
from .market.table import index_columns
from .model import StackedModel, StackedPrediction
from .schema import STACKED_MODEL
from .summary import StackedSummary, summarise


class StackedTrendRegressor(ConditionalRegressor):
    """The most accurate values from a raw table: a nonlinear trend under H-SEM or H-SAM.

    X may hold text, categories, booleans, dates, gaps and geometry. The values blend a linear and
    an additive model under a spatial field, the latter corrected by boosting, and a trend. They
    also use the numbers' means over each unit's neighbours, sold or not. Gifts are resisted. A
    common kind of property that never sold, such as a vacant lot, gets NaN.

    If the sales have dates, there is a price index, which is forecast past the last sale. Each row
    is valued at its own date, or else at ``valuation_date``.

    The summary, the intervals and the draws come from the errors on held-out sales.

    Parameters
    ----------
    spatial : HSEMRegressor or HSAMRegressor
        With a fixed W or a builder. It needs the covariates of all units. Its ``unit_id``,
        ``rho``, ``sigma2_eps`` and ``error_df`` hold for the whole stack.
    trend : regressor, optional
        Any scikit-learn regressor. If X is a frame it gets a pandas frame of X's columns, as
        they are unless ``column_types`` names them. By default, gradient boosting.
    cv : "auto", int, splitter or iterable of splits, default="auto"
        A number of shuffled folds, or a splitter, over the observed units. Explicit splits are
        positions in X. ``"auto"`` is 10 folds up to 2,000 sales, and falls to 5 by 4,000.
    random_state : int, RandomState or Generator, optional
        Seeds the folds, and the trend where it has no seed of its own. None is the seed 0.
    n_jobs : int, optional
        The number of folds of your own trend that are fitted at once, as in joblib.
    verbose : int, default=0
        If positive, show a progress bar for the fit, and the steps of valuing 10,000 rows or more.
    column_types : dict, optional
        From a column's name or position to ``"number"``, ``"category"``, ``"date"`` or
        ``"ignore"``, in place of the guess.
    sale_date : str, int or None, default="auto"
        The column that dates the response. It may also hold years, or numbers such as 20201231.
        ``"auto"`` takes the dates or years that the table shows to be the sales', and refuses to
        choose among several. With None there is no index, and dates are columns like any other.
    valuation_date : date or str, optional
        The date of rows that have none, and of those that ``impute`` fills. By default it is the
        last sale's, with a warning. Like every argument, it takes effect at ``fit``.
    pool_size : int or "auto", default="auto"
        How many neighbouring units share one value of the field, on average. Pooling makes a large
        roll several times as quick to fit. ``"auto"`` makes pools that hold about one sold unit,
        as long as 8,000 pools remain. With 1, no units are pooled, as with a fixed ``rho`` or
        ``sigma2_eps``.

    Attributes
    ----------
    spatial_ : HSEMRegressor or HSAMRegressor
        The spatial model with the trend. Its ``coef_`` are those of the numeric columns and, last,
        the trend's. With more than ten columns, and fewer than ten observations for each, the
        columns get 0. So does a trend whose slope would be below -1. Its standard errors take the
        trend as given, so they are not for inference. It describes y less the price index.
        No value depends on it, so it is fitted when it is first read. That can take longer than
        the whole of ``fit``.
    trends_ : list
        The trend fitted on each fold, to y less the price index.
    trend_values_ : ndarray
        The cross-fitted trend of each row given to ``fit``, plus the price index.
    error_weights_, outliers_ : ndarray
        Only with ``error_df``: each sale's weight, from 1 down to 0, and whether it is below 1.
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
    ['mean', 'std', 'lower', 'upper', 'median']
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
        cv: Any = "auto",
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
        """Fit the models on each fold, blend them, and learn the intervals from their errors.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
            The raw table. A row without coordinates trains the trend, and is valued without a
            field.
        y : array-like of shape (m,)
            NaN where the response is missing.
        sample_weight : array-like of shape (m,), optional
            As ``spatial`` takes it.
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
        check_has_one_field(self.spatial, "The stack")
        if self.spatial.group_effects:
            raise ValueError(
                "The stack fits an effect for each level of any category by itself. Leave "
                "group_effects out of spatial, and name integer codes in column_types."
            )
        with all_or_nothing(self), single_threaded_blas:
            limit_openmp_if_forked()
            named = self.sale_date if is_named(self.sale_date) else None
            report = reporter("stack", self.verbose)
            tables = read_for_fit(X, self.spatial, "stack", self.column_types, named)
            if len(tables.table) >= MANY_ROWS:
                report(f"read {len(tables.table):,} rows; finding their neighbours")
            record_columns(self, tables.schema)
            bar = shown(range(N_STEPS), N_STEPS, "step", self.verbose)
            next(bar)
            self._fitted, trust = fit_stack(
                self, tables, X, y, sample_weight, groups, lambda: next(bar, None)
            )
            for name in Student.attributes:
                self.__dict__.pop(name, None)
            if Student.asked_by(self.spatial):
                self.error_weights_, self.outliers_ = trust, trust < 1
        return self

    @property
    def _stack(self) -> StackedModel:
        fitted_model(self)
        return self._fitted

    @property
    def spatial_(self) -> Any:
        return self._stack.spatial_estimator

    @property
    def trends_(self) -> list[Any]:
        return list(self._stack.valuer.trend_models)

    @property
    def trend_values_(self) -> Array:
        return self._stack.trend_values

    def loo_predict(self) -> Array:
        """Predict each observed response without it, or any other of its fold.

        Returns
        -------
        ndarray
            One value for each row given to ``fit``; NaN where y was missing.
        """
        held_out = self._stack.held_out()
        return self._stack.on_rows(held_out.rows, held_out.mean)

    def adjustment_grid(self, X: Any, n: int = 5) -> Frame:
        """Return each row's best look-alikes among the sales, adjusted to it line by line.

        They are the nearby and recent sales that need the least adjustment. None is a gift, a
        bargain, a copy of another or a sale of the house itself.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
            As for ``predict``. A row without coordinates or without a value gets no lines.
        n : int, default=5
            The number of sales for each row.

        Returns
        -------
        DataFrame
            Of X's library, with the best sale first for each row. ``row`` and ``sale`` are as in
            ``comparables``. ``distance`` is in the coordinates' unit, or kilometres for degrees,
            and NaN with a fixed W. Then come the sale's ``response``, the row's parts less the
            sale's in ``explain(by="column")``, and ``adjusted``, which is the sum of those. A
            cell that the two share gets no adjustment.
        """
        check_count(n, "n")
        prediction, table = unchecked_prediction(self, X)
        assert isinstance(prediction, StackedPrediction)
        prediction.warn_of_doubts(table.index)
        rows, columns = LookAlikes(self._stack).grid(prediction, int(n))
        return table_of_sales(
            self, X, {"row": rows if table.index is None else table.index[rows], **columns}
        )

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
        return as_frame(
            self._stack.layout.library, index_columns(*self._stack.dated(), freq, until, level)
        )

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
        return summarise(self._stack, getattr(self, "outliers_", None), level)
