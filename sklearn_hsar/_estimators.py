"""The two regressors: they validate, delegate and store."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ._base import ConditionalRegressor, all_or_nothing, fitted_model, record_columns
from ._fitted.dependences import error_lag
from ._fitted.hidden_panel import hidden_panel_message
from ._fitted.plain import Copies, PlainModel
from ._fitted.screening import check_no_nominal_prices, find_copied_rows
from ._inference import diagnosis
from ._inference.impacts import Impacts, impacts
from ._inference.intervals import confidence_intervals
from ._inference.model import Model
from ._inference.robust import covariance_of_type
from ._inference.summary import Summary, summarise
from ._linalg.backends import BACKENDS, FAST_PATH, resolve_backend
from ._model.mean import MEANS
from ._model.observations import Observations
from ._model.problem import Problem
from ._model.shocks import Dependence, Persistence
from ._model.transform import MARGIN, Held
from ._naming import row_names
from ._noise import all_noises, noise_for
from ._options import (
    check_choice,
    check_count,
    check_finite,
    check_level,
    check_positive,
    has_measurement_error,
)
from ._progress import reporter
from ._saving import schema
from ._tables.frames import Container, as_frame
from ._tables.response import as_response, as_sample_weight, check_weights_are_idle
from ._tables.table import index_of
from ._typing import Array, Frame
from ._units import panel
from ._units.building import build_layout
from ._units.dummies import dummies_for
from ._units.layout import Layout
from ._units.reading import read_for_fit
from ._warn import warn
from .exceptions import (
    DegenerateFitWarning,
    ExtrapolationWarning,
    RedundantColumnsWarning,
    SlowBackendWarning,
)

# From this many units, CHOLMOD saves enough time to be worth a mention.
_LARGE = 20_000

_SHARED_DOC = """
    Here e ~ N(0, sigma2_e I) and eps ~ N(0, sigma2_eps I). Responses that are NaN are missing at
    random, and their units stay in the graph. The fit maximises the exact marginal likelihood of
    the observed responses.

    Parameters
    ----------
    W : sparse matrix, array, DataFrame, libpysal W or Graph, or builder
        The weights among all n units, used as given. With ``rho=0`` it may be left out.
    X_all : array-like of shape (n, n_features), optional
        The covariates of all units, for when ``fit`` sees only some of them.
    solver : {"mml-p", "direct"}, default="mml-p"
        Sparse factorisations, or dense matrices. Both give the same answer.
    measurement_error : bool, default=True
        ``False`` fixes sigma2_eps at 0, which is the classic model.
    durbin : bool or list of str or int, default=False
        Add the spatial lags of all covariates, or of these columns of X.
    fit_intercept : bool, default=True
        Whether to estimate an intercept.
    backend : {"auto", "cholmod", "cvxopt", "scipy"}, default="auto"
        ``"auto"`` is the first of the three that is installed. The first two are CHOLMOD, from
        scikit-sparse and from cvxopt.
    tol : float, default=1e-8
        The search stops when a step raises the log-likelihood by less than this for each
        observed response.
    max_iter : int, default=100
        The most Newton steps from any one start.
    verbose : int, default=0
        If positive, show the progress of the fit, of profile intervals and of the likelihood
        surface.
    unit_id : str or int, optional
        The column of X that says which unit each row is: W's labels, positions where W has none,
        or any ids with a builder. It is not a covariate. Several rows may share an id.
    warm_start : bool, default=False
        Start from the previous fit's rho and variances, and reuse its ordering if the graph is
        the same. With fewer than 200 observations the search starts from a grid regardless.
    criterion : {"ml", "reml"}, default="ml"
        Maximum likelihood, or REML, which integrates the coefficients out. REML is better with
        many columns, but its AIC compares only H-SEM fits with the same columns.
    error_df : float, optional
        A number above 2 makes the measurement error Student's t, which resists outliers. The
        fit and ``log_likelihood_`` are then approximations, by expectation propagation.
        ``sigma2_eps_`` is the squared scale, and only coefficients get standard errors.
        ``np.inf`` is the Gaussian fit of all responses as they are, even nominal prices and copies.
    column_types : dict, optional
        From a column's name or position to ``"number"``, ``"category"``, ``"date"`` or
        ``"ignore"``, in place of the type that it shows. A date gets one slope per day.
    rho : float, optional
        Holds rho at this value.
    sigma2_eps : float, optional
        Holds the measurement error's variance at this value. For known variances, give 1, and
        their reciprocals as ``sample_weight``. H-SEM is then the spatial Fay-Herriot model.
    group_effects : list of str or int, optional
        Columns whose levels each get a random intercept, with a variance for each column. They are
        not covariates, and may include ``unit_id``. A new level gets the prior.
    islands : {"average", "zero"}, default="average"
        A unit with no neighbour varies as the others do. In H-SAM and Durbin terms, where W's other
        rows sum to 1, it looks to an average neighbour. ``"zero"`` gives it none, and only its own
        shock, as spatialreg's ``zero.policy`` does.
    period : str or int, optional
        For a panel, a column of whole numbers such as years, which is not a covariate. Each period
        has a field of its own. Periods may be skipped, and later ones are forecast. Name
        ``unit_id`` too.
    persistence : float, optional
        Holds at this value the correlation between a unit's fields one period apart.

    Attributes
    ----------
    rho_, sigma2_eps_, sigma2_e_ : float
        The spatial dependence, the measurement error's variance and the field's.
    persistence_ : float
        Only with ``period``.
    intercept_ : float
        0 with ``fit_intercept=False``.
    coef_ : ndarray
        One for each column of X, less coordinates, geometry and ``unit_id``. Text and categories
        have one for each level, against the first that has a response.
    covariate_names_ : ndarray of str
        One for each of ``coef_``. A level's is ``column[level]``.
    lag_coef_ : ndarray
        One for each Durbin term.
    group_variances_ : dict
        The variance of each column in ``group_effects``.
    group_effects_ : DataFrame
        Only with ``group_effects``: the ``column``, ``level``, ``mean`` and ``std`` of each effect,
        given the responses and the fitted parameters.
    log_likelihood_, aic_, bic_ : float
        BIC counts the observed responses.
    error_weights_ : ndarray
        Only with ``error_df``: the expected precision of each error, about 1 for an ordinary
        row and near 0 for an outlier. NaN where y is missing.
    outliers_ : ndarray of bool
        Only with ``error_df``: the rows whose error is more than 3.5 times its scale.
    n_observed_, n_iter_ : int
        The number of responses fitted, and of Newton steps to the maximum.
    converged_ : bool
        Whether the maximum was confirmed.
    backend_ : str
        The back end that ran.
    column_types_ : dict
        How each column was read: as a number, category, date, id or geometry, or ignored.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        Only when X has column names.
"""


@cache
def _mention_fast_path() -> None:
    warn(
        f"This large fit runs on SciPy's SuperLU. For the faster CHOLMOD, {FAST_PATH}. Pass "
        'backend="scipy" to do without this notice.',
        SlowBackendWarning,
    )


class HSARRegressor(ConditionalRegressor):
    """All that the two models share, which is everything but the name of their mean."""

    _kind: ClassVar[str]
    _fitted: PlainModel
    _saved_as: ClassVar = {"_fitted": schema.PLAIN_MODEL}

    def __init__(
        self,
        W: Any = None,
        *,
        X_all: Any = None,
        solver: str = "mml-p",
        measurement_error: bool = True,
        durbin: Any = False,
        fit_intercept: bool = True,
        backend: str = "auto",
        tol: float = 1e-8,
        max_iter: int = 100,
        verbose: int = 0,
        unit_id: str | int | None = None,
        warm_start: bool = False,
        criterion: str = "ml",
        error_df: float | None = None,
        column_types: Mapping[Any, str] | None = None,
        rho: float | None = None,
        sigma2_eps: float | None = None,
        group_effects: Sequence[str | int] | None = None,
        islands: str = "average",
        period: str | int | None = None,
        persistence: float | None = None,
    ) -> None:
        self.W = W
        self.X_all = X_all
        self.solver = solver
        self.measurement_error = measurement_error
        self.durbin = durbin
        self.fit_intercept = fit_intercept
        self.backend = backend
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose
        self.unit_id = unit_id
        self.warm_start = warm_start
        self.criterion = criterion
        self.error_df = error_df
        self.column_types = column_types
        self.rho = rho
        self.sigma2_eps = sigma2_eps
        self.group_effects = group_effects
        self.islands = islands
        self.period = period
        self.persistence = persistence

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. If this fails, the estimator is left as it was.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
            All units, or some of them. Units left out count as missing responses.
        y : array-like of shape (m,)
            NaN where the response is missing.
        sample_weight : array-like of shape (m,), optional
            Row i has error variance ``sigma2_eps_ / sample_weight[i]``. A weight of 0 is a
            missing response.

        Returns
        -------
        self
        """
        with all_or_nothing(self):
            check_options(self)
            tables = read_for_fit(X, self, "plain")
            record_columns(self, tables.schema)
            response = as_response(y, X, len(tables.table))
            weights = as_sample_weight(sample_weight, response.size, X, y)
            seen = ~np.isnan(response) & (True if weights is None else weights > 0)
            dummies = dummies_for(tables, seen)
            layout = build_layout(tables, response, index_of(y), self, dummies=dummies)
            copies, (cells, dependences) = None, self._structure(layout)
            if self.error_df != np.inf:
                copies = find_copied_rows(cells.observations(response, weights))
            model = self._estimate_on(cells, dependences, response, weights, copies)
            if diagnosis.merging_failed(model) and self.W.shared_spots == "auto":
                assert tables.builder is not None
                tables.builder.shared_spots = "separate"
                layout = build_layout(tables, response, index_of(y), self, dummies=dummies)
                model = self._estimate_on(*self._structure(layout), response, weights, copies)
            adopt(self, PlainModel(layout, Container.of(y), model, copies=copies))
        return self

    def _structure(self, layout: Layout) -> tuple[Layout, tuple[Dependence, ...]]:
        """The model's own units, and how their shocks depend on each other."""
        cells, count, backend = layout, 1, resolve_backend(self.backend)
        found: list[Dependence] = []
        if layout.period is not None:
            periods = np.unique(panel.periods_in(layout.unit_index.table, layout.period))
            if (count := periods.size) < 2:
                raise ValueError(
                    f"The period column has one value only, with n_samples={layout.rows.size}. "
                    "Leave period out."
                )
            panel.check_size(layout, count, backend)
            features, spills_over = layout.features, MEANS[self._kind].spills_over
            spilling = features.covariates if spills_over else features.lagged
            if spilling.size and self.unit_id is None:
                raise ValueError(
                    "In a panel whose covariates spill over, name the units' column with unit_id."
                )
            panel.check_spilling_known(layout, periods, spilling)
            held = None if self.persistence is None else float(self.persistence)
            cells = panel.cells_of(layout, periods)
            found.append(Persistence(-1.0, 1.0, held, periods, layout.graph.size))
        if self._kind == "sac":
            found.insert(0, error_lag(layout, count, backend))
        return cells, tuple(found)

    def _estimate_on(
        self,
        layout: Layout,
        dependences: tuple[Dependence, ...],
        y: Array,
        weights: Array | None,
        copies: Copies | None,
    ) -> Model:
        observations = layout.observations(y, weights)
        if copies is not None:
            observations = observations.among(~np.isin(observations.rows, copies.rows))
        problem = replace(problem_for(self, layout, observations), dependences=dependences)
        if self.error_df is None:
            check_no_nominal_prices(problem, layout.unit_index.row_labels)
        return estimate(self, problem)

    @property
    def _model(self) -> Model:
        return fitted_model(self).spatial

    @property
    def group_variances_(self) -> dict[Any, float]:
        names = [grouping.name for grouping in fitted_model(self).layout.groups]
        return dict(zip(names, self._fitted.parameters().terms, strict=True))

    @property
    def group_effects_(self) -> Frame:
        if not (layout := fitted_model(self).layout).groups:
            raise AttributeError("group_effects_ needs a fit with group_effects.")
        return as_frame(layout.library, self._fitted.group_effects())

    def loo_predict(self) -> Array:
        """Predict each observed response from the others.

        The coefficients are refitted without it, in closed form. rho and the variances are kept.

        Returns
        -------
        ndarray
            One value for each row given to ``fit``; NaN where y was missing.
        """
        fitted = fitted_model(self)
        held_out = fitted.held_out()
        if (alone := held_out.rows[np.isinf(held_out.std)]).size:
            warn(
                f"Rows {row_names(fitted.container.labels, alone)} each have a coefficient to "
                "themselves, such as the only sale in a category, so the others cannot estimate "
                "them. They are predicted with that coefficient at 0. Merge rare categories.",
                ExtrapolationWarning,
            )
        return self._fitted.with_copies(fitted.on_rows(held_out.rows, held_out.mean))

    def residuals(self, kind: str = "loo") -> Array:
        """Return what the fit leaves of each response.

        Parameters
        ----------
        kind : {"loo", "response", "standardized"}, default="loo"
            y less ``loo_predict()``; y less ``predict(X)``, which has used y itself and so equals
            it without measurement error; or the first over its standard deviation.

        Returns
        -------
        ndarray
            One value for each row given to ``fit``; NaN where y was missing.
        """
        check_choice(kind, "kind", "loo", "response", "standardized")
        y = (fitted := fitted_model(self)).responses()
        residuals = y - (fitted.predict_fitted().mean if kind == "response" else self.loo_predict())
        if kind == "standardized":
            rows, *_, std = fitted.held_out()
            residuals /= self._fitted.with_copies(fitted.on_rows(rows, std))
        return residuals

    def cov_params(self, cov_type: str = "model") -> Array:
        """Return the covariance of the estimates.

        The order is the intercept, ``coef_``, ``lag_coef_``, rho, sigma2_eps, sigma2_e, and any
        groups' variances, lambda and persistence. A parameter that is fixed, redundant, on a
        boundary or not identified has NaN.

        Parameters
        ----------
        cov_type : {"model", "robust"}, default="model"
            The inverse of the full observed information, or that corrected for unequal variances
            in the noise or the field. The correction holds for the coefficients and the impacts.
            It does not cover a wrong W or mean, other dependence, or rho and the variances.
        """
        return covariance_of_type(self._model, cov_type).copy()

    def standard_errors(self, cov_type: str = "model") -> Array:
        """Return the square roots of the diagonal of ``cov_params(cov_type)``."""
        return np.sqrt(self.cov_params(cov_type).diagonal())

    def conf_int(
        self, level: float = 0.95, method: str = "profile", cov_type: str = "model"
    ) -> Array:
        """Return confidence intervals, in the order of ``cov_params()``.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.
        method : {"profile", "wald"}, default="profile"
            ``"profile"`` uses the profile likelihood for rho and the variances. It holds at a
            boundary and on a flat likelihood, and takes several times as long as the fit.
        cov_type : {"model", "robust"}, default="model"
            As for ``cov_params``. Profile intervals do not depend on it.

        Returns
        -------
        ndarray of shape (n_parameters, 2)
        """
        _check_interval(level, method)
        return confidence_intervals(self._model, level, method, self.verbose, cov_type)

    def impacts(self, cov_type: str = "model") -> Impacts:
        """Return each covariate's direct, indirect and total effect, with errors of cov_type."""
        model, features = self._model, self._fitted.layout.features
        lagged = features.lagged_covariates
        return impacts(model, features.covariate_names, lagged, self.cov_params(cov_type))

    def summary(
        self, level: float = 0.95, method: str = "profile", cov_type: str | None = None
    ) -> Summary:
        """Return counts, estimates with intervals, fit statistics, tests and flags.

        Parameters
        ----------
        level : float, default=0.95
            As for ``conf_int``.
        method : {"profile", "wald"}, default="profile"
            As for ``conf_int``.
        cov_type : {"model", "robust"}, optional
            As for ``cov_params``. By default it is robust if equal variance is clearly rejected.
        """
        _check_interval(level, method)
        model, fitted = self._model, self._fitted
        described = fitted.names, fitted.layout.features.lagged.size, fitted.sizes
        summary = summarise(model, *described, level, method, cov_type, self.verbose)
        summary.flags[:0] = filter(None, [hidden_panel_message(fitted)])
        return summary


def check_options(regressor: HSARRegressor) -> None:
    check_choice(regressor.solver, "solver", "mml-p", "direct")
    check_choice(regressor.backend, "backend", *BACKENDS)
    check_choice(regressor.fit_intercept, "fit_intercept", True, False)
    check_choice(regressor.warm_start, "warm_start", True, False)
    check_choice(regressor.criterion, "criterion", "ml", "reml")
    check_choice(regressor.islands, "islands", "average", "zero")
    if regressor.rho is not None:
        check_finite(regressor.rho, "rho", "None")
    if (held := regressor.persistence) is not None:
        check_finite(held, "persistence", "None")
        if regressor.period is None or not abs(held) < 1 - MARGIN:
            raise ValueError("persistence needs period, and must lie between -1 and 1.")
    noise_for(regressor)
    check_positive(regressor.tol, "tol", or_zero=True)
    check_count(regressor.max_iter, "max_iter")


def check_has_one_field(regressor: HSARRegressor, owner: str) -> None:
    if regressor._kind == "sac" or regressor.period is not None:
        raise ValueError(f"{owner} needs an HSEMRegressor or an HSAMRegressor, without period.")


def problem_for(
    regressor: HSARRegressor,
    layout: Layout,
    observations: Observations,
    local_column: int | None = None,
) -> Problem:
    """What the regressor's arguments ask to be fitted. ``local_column`` never spills over."""
    check_observations(observations, has_measurement_error(regressor))
    _check_terms(observations, has_measurement_error(regressor) and not regressor.sigma2_eps)
    mean = MEANS[regressor._kind]
    if regressor.period is None and (mean.spills_over or layout.features.lagged.size):
        layout.unit_index.require_all_described(mean.name if mean.spills_over else "A Durbin term")
    return Problem(
        regressor._kind,
        layout.graph.W,
        layout.design(layout.node_features),
        observations,
        bool(regressor.fit_intercept),
        has_measurement_error(regressor),
        regressor.solver,
        float(regressor.tol),
        int(regressor.max_iter),
        local_column if mean.spills_over else None,
        regressor.criterion == "reml",
        held=held_rho(regressor),
        averages_islands=layout.graph.has_average_neighbour,
    )


def held_rho(regressor: HSARRegressor) -> Held:
    """A known sigma2_eps is for its noise model to add."""
    return Held(None if regressor.rho is None else float(regressor.rho))


def estimate(regressor: HSARRegressor, problem: Problem) -> Model:
    backend = resolve_backend(regressor.backend)
    is_slow = (regressor.backend, backend, regressor.solver) == ("auto", "scipy", "mml-p")
    if is_slow and len(problem.X) >= _LARGE:
        _mention_fast_path()
    warm = getattr(regressor, "_model", None) if regressor.warm_start else None
    report = reporter(MEANS[problem.kind].name, regressor.verbose)
    return noise_for(regressor).fit(problem, backend, report, warm)


def record_parameters(regressor: Any, fitted: PlainModel) -> None:
    model, layout, values = fitted.model, fitted.layout, fitted.parameters()
    p = layout.features.covariates.size
    regressor.intercept_, regressor.rho_ = values.intercept, values.rho
    regressor.coef_, regressor.lag_coef_ = values.coef[:p], values.coef[p:]
    regressor.covariate_names_ = np.array(layout.features.covariate_names, dtype=object)
    regressor.sigma2_eps_, regressor.sigma2_e_ = values.sigma2_eps, values.sigma2_e
    vars(regressor).pop("persistence_", None)
    for own, value in zip(model.problem.dependences, values.shocks, strict=True):
        setattr(regressor, f"{own.name}_", value)
    regressor.n_observed_, regressor.backend_ = model.n_observed, model.workspace.backend


def adopt(regressor: Any, fitted: PlainModel, unsaid: Collection[str | None] = ()) -> None:
    """Give the regressor this model and its attributes, and warn of all but ``unsaid``."""
    regressor._fitted, model, layout = fitted, fitted.spatial, fitted.layout
    record_parameters(regressor, fitted)
    regressor.log_likelihood_ = float(model.estimate.log_likelihood)
    regressor.aic_, regressor.bic_ = model.aic, model.bic
    regressor.n_iter_, regressor.converged_ = model.estimate.n_iter, model.estimate.converged
    for name in (name for noise in all_noises().values() for name in noise.attributes):
        vars(regressor).pop(name, None)
    rows = model.problem.observations.rows
    vars(regressor).update(model.noise.row_attributes(rows, layout.rows.size))
    for message, category in (
        (diagnosis.redundant_message(model, layout.features.design_names), RedundantColumnsWarning),
        (diagnosis.degenerate_message(model), DegenerateFitWarning),
        (diagnosis.noise_message(model), DegenerateFitWarning),
        # Which of the two dependences leads is the very question that H-SAC is asked.
        (model.problem.kind == "sac" and diagnosis.rival_message(model), DegenerateFitWarning),
        (diagnosis.unconverged_message(model), ConvergenceWarning),
    ):
        if message and message not in unsaid:
            warn(message, category)


def check_observations(observations: Observations, measurement_error: bool) -> None:
    if not observations.y.size:
        raise ValueError("sample_weight is zero wherever y is observed. Give some rows weight.")
    if not measurement_error and observations.weights is not None:
        check_weights_are_idle(observations.weights)
    if not measurement_error and observations.has_repeats:
        what = "unit" if observations.members is None else "merged spot"
        raise ValueError(
            f"A {what} has several observed responses, which can differ only by measurement error. "
            "Use measurement_error=True and no sigma2_eps=0, or keep one response for each "
            f"{what}."
        )


def _check_terms(observations: Observations, estimates_noise: bool) -> None:
    for term in observations.terms:
        count = np.unique(term.levels).size
        is_noise = count == term.levels.size and observations.is_plain and estimates_noise
        if count < 2 or is_noise:
            what = "no level has two responses" if is_noise else "only one level has responses"
            rival = "the measurement error" if is_noise else "the intercept"
            raise ValueError(
                f"group_effects names {term.name!r}, in which {what}, so its effects cannot be "
                f"told from {rival}. Leave it out."
            )


def _check_interval(level: float, method: str) -> None:
    check_level(level)
    check_choice(method, "method", "profile", "wald")


class HSEMRegressor(HSARRegressor):
    __doc__ = f"""The hierarchical spatial error model, with missing responses.

    y = X beta + u + eps, where u = rho W u + e.
    {_SHARED_DOC}
    See Also
    --------
    HSAMRegressor : For covariates that also move the neighbours.
    StackedTrendRegressor : For the most accurate values, from a raw table.

    References
    ----------
    Wijayawardhana, Suesse and Gunawan, "A Marginal Maximum Likelihood Approach for Hierarchical
    Simultaneous Autoregressive Models with Missing Data".

    Examples
    --------
    >>> from sklearn_hsar import HSEMRegressor
    >>> from sklearn_hsar.datasets import make_hsar
    >>> d = make_hsar(60, model="sem", rho=0.8, coef=[5], missing=0.3, random_state=0)
    >>> model = HSEMRegressor(d.W).fit(d.data, d.target)
    >>> print(f"{{model.rho_:.1f}} {{model.coef_[0]:.0f}}")
    0.8 5
    >>> model.predict_interval(d.data).shape
    (3600, 2)
    """
    _kind = "sem"


class HSAMRegressor(HSARRegressor):
    __doc__ = f"""The hierarchical spatial lag model, with missing responses.

    y = z + eps, where z = rho W z + X beta + e.
    {_SHARED_DOC}
    See Also
    --------
    HSEMRegressor : For covariates that act on their own unit alone.
    StackedTrendRegressor : For the most accurate values, from a raw table.

    References
    ----------
    Wijayawardhana, Suesse and Gunawan, "A Marginal Maximum Likelihood Approach for Hierarchical
    Simultaneous Autoregressive Models with Missing Data".

    Examples
    --------
    >>> from sklearn_hsar import HSAMRegressor
    >>> from sklearn_hsar.datasets import make_hsar
    >>> d = make_hsar(60, model="sam", rho=0.8, coef=[5], missing=0.3, random_state=0)
    >>> model = HSAMRegressor(d.W).fit(d.data, d.target)
    >>> print(f"{{model.rho_:.1f}} {{model.coef_[0]:.0f}}")
    0.8 5
    >>> model.predict_interval(d.data).shape
    (3600, 2)
    """
    _kind = "sam"


_SAC_DOC = _SHARED_DOC.replace(
    "    X_all :",
    """    W_error : sparse matrix, array, DataFrame, libpysal W or Graph, or builder, optional
        The errors' weights, by default W. Both must be fixed, or both builders.
    X_all :""",
).replace(
    "    persistence_ :",
    """    lambda_ : float
        The errors' dependence. ``rho_`` is the lag.
    persistence_ :""",
)


class HSACRegressor(HSARRegressor):
    __doc__ = f"""The hierarchical model with a spatial lag and error, with missing responses.

    y = z + eps, where z = rho W z + X beta + u and u = lambda W_error u + e. The likelihood often
    has two maxima, with rho and lambda swapped. The higher is found, and a close other is told of.
    {_SAC_DOC}
    See Also
    --------
    HSAMRegressor : The lag alone.
    HSEMRegressor : The error alone.

    References
    ----------
    Kelejian and Prucha (1998), Journal of Real Estate Finance and Economics 17(1).

    Examples
    --------
    >>> from sklearn_hsar import HSACRegressor
    >>> from sklearn_hsar.datasets import load_columbus
    >>> d = load_columbus()
    >>> model = HSACRegressor(d.W, measurement_error=False).fit(d.data, d.target)
    >>> print(f"{{model.rho_:.2f}} {{model.lambda_:.2f}}")
    0.35 0.13
    """
    _kind = "sac"

    def __init__(
        self,
        W: Any = None,
        W_error: Any = None,
        *,
        X_all: Any = None,
        solver: str = "mml-p",
        measurement_error: bool = True,
        durbin: Any = False,
        fit_intercept: bool = True,
        backend: str = "auto",
        tol: float = 1e-8,
        max_iter: int = 100,
        verbose: int = 0,
        unit_id: str | int | None = None,
        warm_start: bool = False,
        criterion: str = "ml",
        error_df: float | None = None,
        column_types: Mapping[Any, str] | None = None,
        rho: float | None = None,
        sigma2_eps: float | None = None,
        group_effects: Sequence[str | int] | None = None,
        islands: str = "average",
        period: str | int | None = None,
        persistence: float | None = None,
    ) -> None:
        super().__init__(
            W,
            X_all=X_all,
            solver=solver,
            measurement_error=measurement_error,
            durbin=durbin,
            fit_intercept=fit_intercept,
            backend=backend,
            tol=tol,
            max_iter=max_iter,
            verbose=verbose,
            unit_id=unit_id,
            warm_start=warm_start,
            criterion=criterion,
            error_df=error_df,
            column_types=column_types,
            rho=rho,
            sigma2_eps=sigma2_eps,
            group_effects=group_effects,
            islands=islands,
            period=period,
            persistence=persistence,
        )
        self.W_error = W_error
