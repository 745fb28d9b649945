"""The public estimator: it validates, delegates and stores."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from .._base import ConditionalRegressor, all_or_nothing, fitted_model, record_columns
from .._estimators import HSARRegressor, check_has_one_field, check_options, record_parameters
from .._fitted.plain import PlainModel
from .._inference.diagnosis import bound_message
from .._inference.impacts import Impacts, impacts
from .._inference.intervals import normal_interval
from .._inference.summary import Summary
from .._model.design import Basis
from .._noise import noise_for
from .._noise.gaussian import Gaussian
from .._options import check_finite, check_level
from .._progress import reporter
from .._tables.frames import as_frame, library_of
from .._typing import Array, Frame
from .._warn import warn
from ..exceptions import DegenerateFitWarning
from ..weights._builder import WeightsBuilder
from . import summary
from .fitting import Fitter
from .model import SelectionModel
from .schema import SELECTION_MODEL
from .sensitivity import as_slopes, sensitivity


class SelectionRegressor(ConditionalRegressor):
    """H-SEM or H-SAM where the chance of a response being observed depends on that response.

    Unit i is observed with probability Phi(gamma_0 + x_i' gamma + slope * y_i). The data show the
    slope mainly through where the observed units cluster, so look at ``sensitivity`` too.

    ``predict`` gives the latent mean, and the standard deviation of a new observation. For a fitted
    unit without a response, ``impute``, ``predict_frame``, ``predict_interval`` and ``sample_y``
    describe that missing response, given that it was not observed. For any other row they describe
    a new observation. Their ``sample_weight`` can only be 1, or ``np.inf`` for the latent value.

    Parameters
    ----------
    spatial : HSEMRegressor or HSAMRegressor
        With a fixed W or a builder. Its ``tol``, ``max_iter`` and ``verbose`` hold here too. Not
        supported are ``solver="direct"``, ``criterion="reml"``, ``error_df``, ``warm_start``,
        merged spots, sample weights, and several rows for one unit.
    slope : "estimate" or float, default="estimate"
        A number fixes the slope, for each unit of y. With 0, the fit is that of ``spatial``.

    Attributes
    ----------
    slope_ : float
        Positive where high responses are more likely to be observed.
    selection_coef_ : ndarray
        The intercept of selection, and then one for each of ``coef_``.
    rho_, sigma2_eps_, sigma2_e_, intercept_, coef_, lag_coef_, covariate_names_
        As for the plain models.
    log_likelihood_, aic_, bic_ : float
        Of the responses together with which units have one, by expectation propagation. BIC
        counts all units.
    n_observed_, n_iter_, converged_, backend_, column_types_, n_features_in_, feature_names_in_
        As for the plain models.

    See Also
    --------
    HSEMRegressor, HSAMRegressor : For responses that are missing at random.

    References
    ----------
    Heckman (1979), "Sample Selection Bias as a Specification Error".

    Minka (2001), "Expectation Propagation for Approximate Bayesian Inference".

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_hsar import HSAMRegressor, SelectionRegressor
    >>> from sklearn_hsar.datasets import make_hsar
    >>> d = make_hsar(40, model="sam", coef=[2], random_state=0)
    >>> is_sold = 0.5 * d.target + np.random.default_rng(1).normal(size=1600) > 3
    >>> y = np.where(is_sold, d.target, np.nan)
    >>> print(f"{SelectionRegressor(HSAMRegressor(d.W)).fit(d.data, y).slope_:.1f}")
    0.5
    """

    # Pickles refer to the class by this path.
    __module__ = "sklearn_hsar"

    _fitted: SelectionModel
    _saved_as: ClassVar = {"_fitted": SELECTION_MODEL}

    def __init__(self, spatial: HSARRegressor, slope: str | float = "estimate") -> None:
        self.spatial = spatial
        self.slope = slope

    def fit(self, X: Any, y: Any, **unsupported: Any) -> Self:
        """Fit the model. If this fails, the estimator is left as it was.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
            All units. Any that are only in ``X_all`` count as unobserved.
        y : array-like of shape (m,)
            NaN where the response was not observed.
        **unsupported
            Refused, with the reason. That includes ``sample_weight``.

        Returns
        -------
        self
        """
        _check_supported(self.spatial, unsupported)
        estimates_slope = isinstance(self.slope, str) and self.slope == "estimate"
        if not estimates_slope:
            check_finite(self.slope, "slope", '"estimate"')
        slope = None if estimates_slope else float(self.slope)
        with all_or_nothing(self):
            spatial = clone(self.spatial)
            if isinstance(spatial.W, WeightsBuilder):
                spatial.set_params(W__shared_spots="separate")  # Each unit has its own outcome.
            plain = fitted_model(spatial.fit(X, y))
            assert isinstance(plain, PlainModel)
            layout, model = plain.layout, plain.model
            _check_units(plain)
            record_columns(self, layout.schema)
            with model.workspace.in_use():
                covariates = model.problem.X[:, : layout.features.covariates.size]
                basis = Basis.from_observed(covariates, intercept=True)
                estimate = Fitter(model, basis, self._reporter()).fit(slope)
            self._fitted = SelectionModel(
                layout, plain.container, model, basis, estimate, estimates_slope, library_of(X)
            )
            self._record()
        return self

    def _reporter(self) -> Callable[[str], None]:
        return reporter("selection", self.spatial.verbose)

    def _record(self) -> None:
        fitted, estimate = self._fitted, self._fitted.estimate
        record_parameters(self, fitted)
        self.slope_ = float(estimate.structure.slope if fitted.estimates_slope else self.slope)
        self.selection_coef_ = estimate.selection_coef.copy()
        self.log_likelihood_ = float(estimate.log_likelihood)
        self.aic_, self.bic_ = summary.criteria(fitted)
        self.n_iter_, self.converged_ = estimate.n_iter, estimate.converged
        if message := summary.unconverged_message(fitted):
            warn(message, ConvergenceWarning)
        # The plain fit has given its own warnings.
        bound = None if bound_message(fitted.model) else bound_message(fitted.spatial)
        for message in filter(
            None, (summary.outliers_message(fitted), summary.slope_message(fitted), bound)
        ):
            warn(message, DegenerateFitWarning)

    @property
    def _selection(self) -> SelectionModel:
        fitted_model(self)
        return self._fitted

    def sensitivity(self, slopes: Any) -> Frame:
        """Refit the model at each of these slopes.

        Parameters
        ----------
        slopes : array-like of shape (k,)
            For each unit of y. 1 over the standard deviation of the residuals is strong.

        Returns
        -------
        DataFrame
            Of the library of the X given to ``fit``, with a row for each slope. The columns are
            ``slope``, ``log_likelihood``, ``mean_imputed``, ``rho``, ``sigma2_eps``, ``sigma2_e``,
            ``intercept`` and each covariate's coefficient. ``mean_imputed`` is the mean imputed
            response of all unobserved units.
        """
        fitted = self._selection
        return as_frame(fitted.library, sensitivity(fitted, as_slopes(slopes), self._reporter()))

    def cov_params(self) -> Array:
        """Return the inverse of the observed information.

        The order is that of the plain models, then ``selection_coef_``, and last the slope. A
        parameter that is fixed, redundant, on a boundary or not identified has NaN.
        """
        return summary.covariance(self._selection).copy()

    def standard_errors(self) -> Array:
        """Return the square roots of the diagonal of ``cov_params()``."""
        return summary.errors(self._selection)

    def conf_int(self, level: float = 0.95, method: str = "wald") -> Array:
        """Return intervals at this level, in the order of ``cov_params()``. method is Wald's."""
        _check_interval(level, method)
        values = self._selection.estimate.as_array(self._fitted.model)
        return normal_interval(values, self.standard_errors(), level)

    def impacts(self) -> Impacts:
        """Return each covariate's direct, indirect and total effect, with standard errors."""
        fitted, features = self._selection, self._fitted.layout.features
        model, size = fitted.with_means(fitted.estimate.means), len(features.design_names) + 4
        lagged = features.lagged_covariates
        return impacts(model, features.covariate_names, lagged, self.cov_params()[:size, :size])

    def summary(self, level: float = 0.95, method: str = "wald") -> Summary:
        """Return the estimates, ``conf_int(level, method)``, a test of slope 0, and flags."""
        _check_interval(level, method)
        return summary.summarise(self._selection, level)


def _refusal(what: str, fix: str) -> ValueError:
    return ValueError(f"SelectionRegressor does not support {what}. {fix}.")


def _check_interval(level: float, method: str) -> None:
    check_level(level)
    if method != "wald":
        raise _refusal(f"method={method!r}", "For the slope's profile, use sensitivity()")


def _check_supported(spatial: Any, fit_arguments: dict[str, Any]) -> None:
    if not isinstance(spatial, HSARRegressor):
        raise ValueError(
            f"spatial must be an HSEMRegressor or an HSAMRegressor, not {spatial!r}. Put "
            "transformers in a Pipeline before the SelectionRegressor."
        )
    check_options(spatial)
    if given := [name for name, value in fit_arguments.items() if value is not None]:
        raise _refusal(given[0], "Leave it out, with NaN in y for the unobserved units")
    for name, usual in (("solver", "mml-p"), ("criterion", "ml"), ("warm_start", False)):
        if (value := getattr(spatial, name)) != usual:
            raise _refusal(f"{name}={value!r}", f"Use {name}={usual!r}")
    check_has_one_field(spatial, "SelectionRegressor")
    if spatial.group_effects:
        raise _refusal("group_effects", "Leave those columns in X, as categories")
    if not isinstance(noise := noise_for(spatial), Gaussian):
        raise _refusal(noise.argument, "Leave it out, and set gross errors to NaN")
    if isinstance(spatial.W, WeightsBuilder) and spatial.W.merges:
        raise _refusal('shared_spots="merge"', 'Use shared_spots="separate"')


def _check_units(plain: PlainModel) -> None:
    layout = plain.layout
    layout.unit_index.require_all_described("SelectionRegressor")
    if max(layout.unit_index.table_units.size, layout.rows.size) > layout.n_units or (
        np.bincount(layout.rows).max() > 1
    ):
        raise _refusal(
            "repeats, which are several rows with one unit_id",
            "Keep one row for each unit, such as its last sale",
        )
