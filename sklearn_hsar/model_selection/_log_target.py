"""Prices in and prices out, around a model of their logs."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special
from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin, clone
from sklearn.utils import get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .._base import all_or_nothing, observed_r2
from .._naming import row_names
from .._saving import schema
from .._saving.versioned import Versioned
from .._tables.frames import Container, as_frame, as_frame_like, library_of
from .._tables.response import as_response, as_sample_weight
from .._tables.table import index_of, n_rows_of, names_of
from .._typing import Array, Frame, Response
from ._nesting import fit_last, inner_attribute, unwrapped
from ._reaching import Asked, ask, reach


class LogTargetRegressor(Versioned, MetaEstimatorMixin, RegressorMixin, BaseEstimator):
    """Fit a model to log prices, and answer in prices. NaN is still a missing response.

    ``exp`` of a predicted log price is neither the mean price nor, where errors are skewed, the
    median. Both come here from the model's own distribution of the log price. Means add up to a
    right total, and medians give a median ratio of 1.

    Under ``error_df``, a plain model's price has no mean, since t's tails are too heavy. The mean
    and the standard deviation then leave out errors beyond six scales, which the fit takes for
    gross. Medians, intervals and draws keep them. And where a plain model's log price is unknown by
    over twice the spread of all sales, those two are drawn towards the sales' own, so that one
    unsupported row cannot make the total.

    Parameters
    ----------
    regressor : estimator
        One of this package's regressors, in any nesting of pipelines and searches.

    Attributes
    ----------
    regressor_ : estimator
        Its clone, fitted to the log prices. ``rho_``, ``summary()`` and the like are there.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only when X has column names.

    See Also
    --------
    sklearn_hsar.model_selection.LeaveOneOutSearch : To choose its weights.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_hsar import HSEMRegressor, LogTargetRegressor
    >>> from sklearn_hsar.datasets import make_hsar
    >>> d = make_hsar(12, missing=0.3, random_state=0)
    >>> model = LogTargetRegressor(HSEMRegressor(d.W)).fit(d.data, np.exp(12 + d.target / 10))
    >>> list(model.predict_frame(d.data))
    ['mean', 'median', 'std', 'lower', 'upper']
    """

    # Pickles refer to the class by this path.
    __module__ = "sklearn_hsar"

    __metadata_request__fit: ClassVar = {"sample_weight": True, "groups": False}
    __metadata_request__score: ClassVar = {"sample_weight": True}

    _saved_as: ClassVar = {
        "_container": schema.under("response", schema.CONTAINER),
        "_prices": schema.under("prices"),
        "_usual_weight": schema.under("usual_weight"),
    }

    n_features_in_ = inner_attribute("regressor_", "n_features_in_")
    feature_names_in_ = inner_attribute("regressor_", "feature_names_in_")

    def __init__(self, regressor: Any) -> None:
        self.regressor = regressor

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags = get_tags(self.regressor).input_tags
        tags.target_tags.positive_only = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit the regressor to log y.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
            As the regressor takes it.
        y : array-like of shape (m,)
            Prices above 0, and NaN for the unsold.
        sample_weight, groups : array-like of shape (m,), optional
            For the last step. Only a stack takes groups. New sales by default have the weights'
            geometric mean, so the scale of the weights moves no price.

        Returns
        -------
        self
        """
        prices = as_response(y, X, n_rows_of(X))
        if (rows := np.flatnonzero(prices <= 0)).size:
            raise ValueError(
                f"y is 0 or less in rows {row_names(index_of(y), rows)}, and such a price has no "
                "log. Use NaN for a house that did not sell, as in y.where(y > 0)."
            )
        container = Container.of(y)
        logs = replace(container, dtype="", shape=prices.shape).wrap(np.log(prices))
        with all_or_nothing(self):
            self.regressor_ = fit_last(clone(self.regressor), X, logs, sample_weight, groups)
            if reach(self.regressor_).are_logs:
                raise ValueError("regressor takes logs itself. Use one LogTargetRegressor only.")
            self._container, self._prices, self._usual_weight = container, prices, 1.0
            if (weights := as_sample_weight(sample_weight, prices.size)) is not None:
                self._prices = np.where(weights > 0, prices, np.nan)
                self._usual_weight = float(np.exp(np.log(weights[self._prices > 0]).mean()))
        return self

    def _ask(self, X: Any, sample_weight: Any = None, warns: bool = True) -> Asked:
        check_is_fitted(self, "regressor_")
        weights = as_sample_weight(sample_weight, n_rows_of(X), X, allow_zero=False)
        return ask(self.regressor_, X, self._usual_weight if weights is None else weights, warns)

    def _columns(self, X: Any, level: float | None, sample_weight: Any) -> dict[str, Array]:
        asked = self._ask(X, sample_weight)
        return asked.shown(asked.prediction.prices(level, asked.weights))

    def predict(self, X: Any) -> Array:
        """Return the mean price of each row of X. These add up to the expected total."""
        return self._columns(X, None, None)["mean"]

    def predict_frame(self, X: Any, level: float = 0.95, sample_weight: Any = None) -> Frame:
        """Return the ``mean``, ``median``, ``std``, ``lower`` and ``upper`` of each row's price.

        X, level and sample_weight are as the regressor takes them.
        """
        return as_frame_like(X, self._columns(X, level, sample_weight))

    def predict_interval(self, X: Any, level: float = 0.95, sample_weight: Any = None) -> Array:
        """Return intervals at this level for the prices of the rows of X."""
        prediction, weights, rows = self._ask(X, sample_weight)
        return np.exp(prediction.intervals(level, weights)[rows])

    def sample_y(
        self, X: Any, n_samples: int = 1, random_state: Any = None, sample_weight: Any = None
    ) -> Array:
        """Return n_samples joint draws of the prices of the rows of X, seeded by random_state."""
        prediction, weights, rows = self._ask(X, sample_weight)
        return np.exp(prediction.samples(n_samples, random_state, weights)[rows])

    def explain(self, X: Any, by: str = "part") -> Frame:
        """Return amounts that add up to the mean price of each row of X, by part or by column.

        The first is the price of the base, were it as uncertain as the row. The others share what
        is left in proportion to their parts in logs, so their order does not matter.
        """
        asked = self._ask(X)
        (first, _), *logs = asked.prediction.explain(by).items()
        price, rise = (
            asked.prediction.prices(None, asked.weights)["mean"],
            sum(own for _, own in logs),
        )
        per_log = price * special.exprel(-rise)
        amounts = {first: price * np.exp(-rise)} | {name: own * per_log for name, own in logs}
        return as_frame_like(X, asked.shown(amounts))

    @available_if(lambda self: hasattr(unwrapped(self.regressor)[1], "adjustment_grid"))
    def adjustment_grid(self, X: Any, n: int = 5) -> Frame:
        """Return the stack's grid of n sales for each row of X, with prices and amounts."""
        check_is_fitted(self, "regressor_")
        (transformers, stack), library = unwrapped(self.regressor_), library_of(X)
        for transformer in transformers:
            X = transformer.transform(X)
        grid = stack.adjustment_grid(X, n)
        columns = {name: np.asarray(grid[name]) for name in names_of(grid) or ()}
        price, adjusted = np.exp([columns["response"], columns["adjusted"]])
        per_log = price * special.exprel(columns["adjusted"] - columns["response"])
        columns |= {name: columns[name] * per_log for name in list(columns)[4:-1]}
        return as_frame(library, columns | {"response": price, "adjusted": adjusted})

    def support(self, X: Any) -> Frame:
        """Return whether the sales support each row of X, and the reason if not."""
        asked = self._ask(X, warns=False)
        return as_frame_like(X, asked.shown(asked.prediction.support()))

    def impute(self) -> Response:
        """Return the y given to ``fit``, in its type and with its index, with means in its gaps."""
        check_is_fitted(self, "regressor_")
        fitted, rows, _ = reach(self.regressor_)
        means = fitted.impute(
            replace(self._container, kind="array", dtype="", shape=self._prices.shape),
            rows,
            fill=lambda prediction: prediction.prices(None, self._usual_weight)["mean"],
        )
        return self._container.wrap(np.where(np.isnan(self._prices), means, self._prices))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R² of the prices, over the rows of X where y is observed."""
        return observed_r2(X, y, self.predict(X), sample_weight)
