"""A grid search with one fit for each candidate."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import stats
from sklearn import config_context
from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin, clone
from sklearn.exceptions import FitFailedWarning
from sklearn.feature_selection import SelectorMixin, VarianceThreshold
from sklearn.model_selection import ParameterGrid
from sklearn.utils import get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted

from .._base import all_or_nothing
from .._parallel import safe_backend
from .._progress import shown
from .._saving.versioned import Versioned
from .._tables.frames import as_frame_like
from .._tables.response import as_response
from .._tables.table import names_of
from .._typing import Array, Frame, Response
from .._warn import warn
from ..metrics._scorers import ObservedScorer, as_scorer, score_rows
from ._nesting import fit_last, inner_attribute, unwrapped
from ._reaching import reach

# A score's standard error comes from leaving out each of so many sets of units.
_JACKKNIFE_SETS = 100
# A held-out price counts as at most so many times the dearest sale.
_MOST_PRICE = 2.0


class _Trial(NamedTuple):
    fitted: Any  # Or the exception that stopped it.
    scores: dict[str, tuple[float, float]]  # Each with its standard error.
    fit_time: float
    score_time: float


def _last_step_has(method: str) -> Any:
    return available_if(lambda self: hasattr(unwrapped(self)[1], method))


class LeaveOneOutSearch(Versioned, MetaEstimatorMixin, RegressorMixin, BaseEstimator):
    """Search a grid of parameters by exact leave-one-out, with one fit for each candidate.

    Every unit stays in the graph. Each sale is predicted with the field and the coefficients
    refitted, in closed form, without any sale of its unit. rho and the variances stay as fitted.
    A stack is scored on the values that it holds out itself.

    Parameters
    ----------
    estimator : estimator
        One of this package's regressors, in any pipeline or ``LogTargetRegressor``. No transformer
        may learn from y, since it would see the sales that are left out.
    param_grid : dict or list of dict
        As in ``GridSearchCV``. Builders and fixed graphs are values like any other.
    scoring : str, callable, list or dict, optional
        Any of scikit-learn's regression scorers, or several. By default, R². Every sale counts
        alike, whatever its weight in the fit.
    n_jobs : int, optional
        The number of candidates fitted at once, as in joblib, whose Dask back end works too.
    refit : True or str, default=True
        Among several scorers, the name of the one that picks the winner. By default, the first.
        The winner's fit is kept, so nothing is fitted again.
    verbose : int, default=0
        If positive, show a progress bar.

    Attributes
    ----------
    cv_results_ : dict
        As in ``GridSearchCV``, but ``std_test_score`` is the score's standard error, by a
        jackknife over the units. A candidate that failed has NaN, the last rank and a message
        under ``error``.
    best_estimator_, best_params_, best_index_, best_score_, scorer_, multimetric_
        As in ``GridSearchCV``.
    n_splits_ : int
        The number of units that were left out in turn.
    refit_time_ : float
        The seconds that the winner's fit took.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only when X has column names.

    See Also
    --------
    ObservedSplit : For spatial blocks or later dates, in ``GridSearchCV``.

    Examples
    --------
    >>> from sklearn_hsar import HSEMRegressor
    >>> from sklearn_hsar.datasets import make_hsar
    >>> from sklearn_hsar.model_selection import LeaveOneOutSearch
    >>> from sklearn_hsar.weights import lattice_weights
    >>> d = make_hsar(40, rho=0.9, missing=0.3, random_state=0)
    >>> graphs = [lattice_weights(20, 80), d.W]
    >>> LeaveOneOutSearch(HSEMRegressor(), {"W": graphs}).fit(d.data, d.target).best_index_
    1
    """

    # Pickles refer to the class by this path.
    __module__ = "sklearn_hsar.model_selection"

    __metadata_request__fit: ClassVar = {"sample_weight": True}
    __metadata_request__score: ClassVar = {"sample_weight": True}

    _saved_as: ClassVar = {}

    n_features_in_ = inner_attribute("best_estimator_", "n_features_in_")
    feature_names_in_ = inner_attribute("best_estimator_", "feature_names_in_")

    def __init__(
        self,
        estimator: Any,
        param_grid: Any,
        scoring: Any = None,
        n_jobs: int | None = None,
        refit: bool | str = True,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.param_grid = param_grid
        self.scoring = scoring
        self.n_jobs = n_jobs
        self.refit = refit
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator)
        tags.input_tags = inner.input_tags
        tags.target_tags.positive_only = inner.target_tags.positive_only
        return tags

    def _scorers(self) -> tuple[dict[str, Any], str]:
        """By name, and the name of the one that picks the winner."""
        scorings = self.scoring if isinstance(self.scoring, dict) else {"score": self.scoring}
        if isinstance(self.scoring, list | tuple):
            scorings = {name: name for name in self.scoring}
        chief = next(iter(scorings), None) if self.refit is True else self.refit
        if chief not in scorings:
            raise ValueError(
                f"refit must be True or name one of several scorers, not {self.refit!r}. The "
                "winner is never fitted again, so keeping it costs nothing."
            )
        return {name: as_scorer(scoring) for name, scoring in scorings.items()}, str(chief)

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Fit and score each candidate on X and y.

        sample_weight is for its last step. So are groups, which only a stack takes. Other params go
        to its ``fit`` as they are.
        """
        (scorers, chief), grid = self._scorers(), list(ParameterGrid(self.param_grid))
        candidates = [clone(self.estimator).set_params(**clone(p, safe=False)) for p in grid]
        for candidate in candidates:
            _check_blind_to_y(candidate)
        jobs = (delayed(_try)(one, X, y, sample_weight, params, scorers) for one in candidates)
        results = Parallel(self.n_jobs, safe_backend(), return_as="generator")(jobs)
        trials, best = list[_Trial](), None
        for index, trial in enumerate(shown(results, len(grid), "fit", self.verbose)):
            if trial.scores and (best is None or trial.scores[chief][0] > best[1].scores[chief][0]):
                best = index, trial
            # Only the best fit is held in memory.
            trials.append(trial._replace(fitted=None) if trial.scores else trial)
        if best is None:
            raise trials[0].fitted if trials else ValueError("param_grid is empty. Give it values.")
        with all_or_nothing(self):
            self.cv_results_ = _results(grid, trials, list(scorers))
            self.best_index_, (self.best_estimator_, scores, self.refit_time_, _) = best
            self.best_params_, self.best_score_ = grid[self.best_index_], scores[chief][0]
            self.multimetric_ = isinstance(self.scoring, dict | list | tuple)
            self.scorer_ = scorers if self.multimetric_ else scorers[chief]
            model = reach(self.best_estimator_).model
            self.n_splits_ = np.unique(model.layout.houses(model.observed[0])).size
            if failed := [f"\n{k}: {e}" for k, e in enumerate(self.cv_results_["error"]) if e]:
                count = f"{len(failed)} of {len(grid)} candidates"
                warn(f"{count} failed, and have no score.{''.join(failed)}", FitFailedWarning)
        return self

    def _call(self, method: str, X: Any, *args: Any, **options: Any) -> Any:
        check_is_fitted(self, "best_estimator_")
        transformers, last = unwrapped(self)
        for transformer in transformers:
            X = transformer.transform(X)
        return getattr(last, method)(X, *args, **options)

    def predict(self, X: Any, **options: Any) -> Array:
        """Return the winner's predictions for X."""
        return self._call("predict", X, **options)

    @_last_step_has("predict_frame")
    def predict_frame(self, X: Any, level: float = 0.95, sample_weight: Any = None) -> Frame:
        """Return the winner's table of predictions and intervals, with the index of X."""
        return _like(X, self._call("predict_frame", X, level, sample_weight))

    @_last_step_has("explain")
    def explain(self, X: Any, by: str = "part") -> Frame:
        """Return the parts of the winner's predictions for X, by part or by column."""
        return _like(X, self._call("explain", X, by))

    @_last_step_has("support")
    def support(self, X: Any) -> Frame:
        """Return whether the winner's sales support each row of X, and the reason if not."""
        return _like(X, self._call("support", X))

    @_last_step_has("predict_interval")
    def predict_interval(self, X: Any, level: float = 0.95, sample_weight: Any = None) -> Array:
        """Return the winner's intervals at this level for X."""
        return self._call("predict_interval", X, level, sample_weight)

    @_last_step_has("sample_y")
    def sample_y(
        self, X: Any, n_samples: int = 1, random_state: Any = None, sample_weight: Any = None
    ) -> Array:
        """Return n_samples of the winner's joint draws for X, seeded by random_state."""
        return self._call("sample_y", X, n_samples, random_state, sample_weight)

    @_last_step_has("impute")
    def impute(self) -> Response:
        """Return the y given to ``fit``, with its gaps filled by the winner."""
        check_is_fitted(self, "best_estimator_")
        return unwrapped(self)[1].impute()

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the winner's score over the rows of X where y is observed."""
        scorers, chief = self._scorers()
        return ObservedScorer(scorers[chief])(self, X, y, sample_weight)


def _like(X: Any, table: Frame) -> Frame:
    """A transformer may have dropped X's library and index."""
    return as_frame_like(X, {name: np.asarray(table[name]) for name in names_of(table) or ()})


def _check_blind_to_y(estimator: Any) -> None:
    for step in estimator.get_params().values():
        is_transformer = isinstance(step, BaseEstimator) and hasattr(step, "transform")
        # Selectors' tags do not say whether they read y.
        is_selector = isinstance(step, SelectorMixin) and not isinstance(step, VarianceThreshold)
        if is_selector or (is_transformer and get_tags(step).target_tags.required):
            raise ValueError(
                f"{type(step).__name__} learns from y, so it would see each sale that is left out. "
                "Choose the columns first, or use GridSearchCV with a builder on the sold rows."
            )


def _try(
    candidate: Any, X: Any, y: Any, weights: Any, params: dict[str, Any], scorers: dict[str, Any]
) -> _Trial:
    start = time.perf_counter()
    try:
        fitted = fit_last(clone(candidate), X, y, weights, **params)
        fit_time, (model, rows, are_logs) = time.perf_counter() - start, reach(fitted)
        values, y = model.held_out_means(are_logs)[rows], as_response(y, X, rows.size)
        if are_logs:
            # A mistyped area would otherwise give one sale a price that outweighs all others.
            values = np.exp(np.minimum(values, np.log(_MOST_PRICE * np.nanmax(y))))
        seen = np.flatnonzero(~np.isnan(values))
        units = model.layout.houses(rows[seen])
        scores = {
            name: _scored(partial(score_rows, scorer, X, y, values), seen, units)
            for name, scorer in scorers.items()
        }
    except Exception as error:  # Each step of a pipeline has errors of its own.
        return _Trial(error, {}, time.perf_counter() - start, 0.0)
    return _Trial(fitted, scores, fit_time, time.perf_counter() - start - fit_time)


def _scored(score_of: Callable[[Array], float], rows: Array, units: Array) -> tuple[float, float]:
    if not np.isfinite(score := score_of(rows)):
        raise ValueError(f"The leave-one-out values have a score of {score}. Check the scorer.")
    distinct, units = np.unique(units, return_inverse=True)
    count = min(_JACKKNIFE_SETS, distinct.size)
    sets = np.random.default_rng(0).permutation(distinct.size)[units] % count
    with config_context(assume_finite=True, skip_parameter_validation=True):
        scores = [score_of(rows[sets != k]) for k in range(count)]
    return score, float(np.std(scores) * np.sqrt(count - 1))


def _results(grid: list[dict[str, Any]], trials: list[_Trial], names: list[str]) -> dict[str, Any]:
    results: dict[str, Any] = {
        "mean_fit_time": np.array([trial.fit_time for trial in trials]),
        "mean_score_time": np.array([trial.score_time for trial in trials]),
    }
    for k, params in enumerate(grid):
        for name, value in params.items():
            column = results.setdefault(f"param_{name}", np.ma.masked_all(len(grid), dtype=object))
            column.data[k], column.mask[k] = value, False
    results["params"] = grid
    for name in names:
        scores, errors = np.array([trial.scores.get(name, (np.nan, np.nan)) for trial in trials]).T
        ranks = stats.rankdata(np.nan_to_num(-scores, nan=np.inf), method="min").astype(np.int32)
        results |= {f"mean_test_{name}": scores, f"std_test_{name}": errors}
        results[f"rank_test_{name}"] = ranks
    results["error"] = [
        "" if t.scores else f"{type(t.fitted).__name__}: {t.fitted}" for t in trials
    ]
    return results
