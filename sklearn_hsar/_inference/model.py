"""A fitted model: fitting it, and reading its parameters."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._linalg.threads import single_threaded_blas
from .._model.covariance import CovarianceParameters
from .._model.likelihood import Likelihood, Point
from .._model.problem import Estimate, Problem, Workspace
from .._model.redundancy import find_basis
from .._search.objective import Settings
from .._typing import Array
from .maximum import Multistart
from .noise import Noise


class Parameters(NamedTuple):
    intercept: float
    coef: Array  # Of the covariates, and then of the Durbin terms.
    rho: float
    sigma2_eps: float
    sigma2_e: float
    terms: tuple[float, ...] = ()  # The further terms' variances.
    shocks: tuple[float, ...] = ()  # Such as lambda.

    def as_array(self) -> Array:
        """In the order of ``cov_params``."""
        variances = self.sigma2_eps, self.sigma2_e, *self.terms
        return np.r_[self.intercept, self.coef, self.rho, variances, self.shocks]


class Model:
    def __init__(self, workspace: Workspace, estimate: Estimate, noise: Noise) -> None:
        self.workspace, self.estimate, self.noise = workspace, estimate, noise
        self.problem, self.basis = workspace.problem, workspace.basis
        self.transform = self.problem.transform(estimate.rho_min, estimate.rho_max)
        self.transform.rest, self.terms = estimate.x[2:], self.problem.observations.terms
        # The position of rho among the parameters. The variances follow it.
        self.rho_at = 1 + self.problem.X.shape[1]
        self._results: dict[Any, Any] = {}

    @classmethod
    def fit(
        cls,
        problem: Problem,
        noise: Noise,
        backend: str,
        report: Callable[[str], None],
        warm: "Model | None" = None,
        near: CovarianceParameters | None = None,
    ) -> "Model":
        """A ``warm`` model gives the start, and its ordering if it has the same graph.

        ``near`` is a start close enough to the maximum to look for no other.
        """
        count = problem.observations.y.size
        with single_threaded_blas:
            basis = warm.basis if warm and near else find_basis(problem)
        _check_count(count, basis.rank + problem.n_covariance_parameters)
        workspace = Workspace(problem, basis, backend, warm.workspace if warm else None)
        report(f"ordering {len(problem.X):,} units, with {count:,} observations")
        with workspace.in_use():
            start = near or (warm.estimate.params if warm else None)
            estimate = cls._estimate(workspace, report, start, local=near is not None)
        return cls(workspace, estimate, noise)

    @staticmethod
    def _estimate(
        workspace: Workspace,
        report: Callable[[str], None],
        start: CovarianceParameters | None,
        local: bool,
    ) -> Estimate:
        problem, likelihood = workspace.problem, workspace.likelihood
        tol, scale = problem.tol * likelihood.n, problem.observations.weight_scale
        settings = Settings(tol, problem.max_iter, lambda k, at: report(_progress(k, at, scale)))
        best, *others = Multistart(workspace, settings, problem.measurement_error).run(start, local)
        point = best.point
        is_null = problem.held.rho == 0 and point.x.size > 2
        null_value = np.nan if local else point.value if is_null else likelihood.null_value
        return Estimate(
            rho_min=likelihood.transform.rho_min,
            rho_max=likelihood.transform.rho_max,
            information=best.derivatives.information,
            ols_log_likelihood=null_value,
            other_maxima=np.reshape(
                [[*c.point.x, c.point.value] for c in others], (-1, point.x.size + 1)
            ),
            n_iter=max(best.n_iter, 1),
            converged=bool(best.converged),
            exact=bool(point.exact or likelihood.ols_is_exact),
            **_estimates_at(workspace, point),
        )

    def moved_to(self, point: Point) -> "Model":
        """As if that point were the maximum."""
        estimate = replace(self.estimate, **_estimates_at(self.workspace, point))
        return Model(self.workspace, estimate, self.noise)

    def remember(self, key: Any, compute: Callable[[], Any]) -> Any:
        """Compute a result once, with sole use of the factors."""
        if key not in self._results:
            with self.workspace.in_use():
                if key not in self._results:
                    self._results[key] = compute()
        return self._results[key]

    def recall(self, key: Any) -> Any:
        return self._results[key]

    @property
    def likelihood(self) -> Likelihood:
        likelihood = self.workspace.likelihood
        likelihood.transform = self.transform
        return likelihood

    @property
    def point(self) -> Point:
        e = self.estimate
        if self.noise.is_approximate:
            # The estimate holds the value under that noise, and not the Gaussian one.
            return self.remember("point", lambda: self.likelihood.at(e.x))
        return Point(
            e.x,
            e.params,
            e.log_likelihood,
            e.sigma2,
            e.beta,
            e.gram,
            e.log_det,
            e.exact,
            e.rounding,
        )

    @property
    def n_observed(self) -> int:
        return self.problem.observations.y.size

    @property
    def sigma2_eps(self) -> float:
        """The measurement error's variance at a weight of 1; under t, its squared scale."""
        estimate, problem = self.estimate, self.problem
        fitted = estimate.noise * problem.observations.weight_scale * estimate.sigma2
        return problem.held.sigma2_eps or fitted

    @property
    def n_parameters(self) -> int:
        return self.basis.rank + self.problem.n_covariance_parameters

    @property
    def aic(self) -> float:
        return float(2 * self.n_parameters - 2 * self.estimate.log_likelihood)

    @property
    def bic(self) -> float:
        return self.aic + self.n_parameters * float(np.log(self.n_observed) - 2)

    @property
    def on_boundary(self) -> Array:
        """By coordinate: whether a variance is zero, or another parameter at its bound."""
        e, transform = self.estimate, self.transform
        of_field = transform.is_at_bound(e.rho), e.signal == 0 or e.x[1] >= transform.upper[1]
        of_terms = e.x[2 : transform.n_variances] == 0
        return np.array([*of_field, *of_terms, *transform.shocks_at_bounds(e.params)])

    def parameters(self, point: Point | None = None) -> Parameters:
        point = point or self.point
        rho, noise, signal, ratios, shocks = point.params
        coefficients = self.to_original(rho) @ point.beta
        noise *= self.problem.observations.weight_scale
        sigma2_eps = self.problem.held.sigma2_eps or noise * point.sigma2
        terms = tuple(float(ratio * point.sigma2) for ratio in ratios)
        variances = float(sigma2_eps), float(signal * point.sigma2), terms
        return Parameters(float(coefficients[0]), coefficients[1:], float(rho), *variances, shocks)

    def to_original(self, rho: float) -> Array:
        """The matrix from beta to the intercept and the coefficients of X."""
        matrix = self.basis.to_original()
        matrix[0] -= rho * self.workspace.level
        return matrix

    def beta_root(self) -> Array:
        """R with R R' = Cov(beta) at the fitted rho and variances."""
        values, vectors = np.linalg.eigh(self.estimate.gram)
        values = values * self.noise.information_share
        least = 1e-15 * values.max(initial=0)
        return vectors * np.sqrt(self.estimate.sigma2 / np.maximum(values, least))


def _estimates_at(workspace: Workspace, point: Point) -> dict[str, Any]:
    likelihood, X = workspace.likelihood, workspace.problem.X
    field = np.zeros(len(X))
    field[likelihood.covariance.units] = likelihood.field(point)
    copied = ("x", "sigma2", "beta", "gram", "log_det", "rounding")
    return {
        **{name: getattr(point, name) for name in copied},
        **point.params._asdict(),
        "log_likelihood": point.value,
        "trend": workspace.trend(point.params.rho, X, point.beta),
        "field": field,
    }


def _progress(iteration: int, point: Point, weight_scale: float) -> str:
    rho, noise, signal, *_ = point.params
    return (
        f"iteration {iteration:3d}  log-likelihood {point.value:.6f}  rho {rho:.6f}"
        f"  sigma2_eps {noise * point.sigma2 * weight_scale:.6g}"
        f"  sigma2_e {signal * point.sigma2:.6g}"
    )


def _check_count(n_observed: int, needed: int) -> None:
    if n_observed < needed:
        raise ValueError(
            f"y has too few observed values: {n_observed} sample{'s' * (n_observed != 1)}, for a "
            f"model with at least {needed} parameters. Observe more units or use fewer columns "
            "of X."
        )
