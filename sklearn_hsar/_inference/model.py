"""A fitted model: fitting it, and reading its parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._linalg.spectrum import RhoRange
from .._linalg.threads import single_threaded_blas
from .._model.covariance import CovarianceParameters
from .._model.design import Basis
from .._model.likelihood import Likelihood, Point
from .._model.problem import Estimate, Problem, Workspace, find_basis
from .._model.transform import MARGIN, Transform
from .._search.objective import Settings
from .._typing import Array
from .maximum import Multistart


class Model:
    def __init__(self, workspace: Workspace, estimate: Estimate) -> None:
        self.workspace, self.estimate = workspace, estimate
        self.problem, self.basis = workspace.problem, workspace.basis
        self.transform = Transform(
            estimate.rho_min, estimate.rho_max, self.problem.measurement_error
        )
        self._results: dict[Any, Any] = {}

    @classmethod
    def fit(
        cls,
        problem: Problem,
        backend: str,
        report: Callable[[str], None],
        warm: "Model | None" = None,
    ) -> "Model":
        """A ``warm`` model gives the start, and its ordering if it has the same graph."""
        is_observed = ~np.isnan(problem.y)
        with single_threaded_blas:
            basis = find_basis(problem)
        _check_count(int(is_observed.sum()), basis, problem.measurement_error)
        workspace = Workspace(problem, basis, backend, warm.workspace if warm else None)
        report(f"ordering {is_observed.size:,} units, {is_observed.sum():,} of them observed")
        with workspace.in_use():
            return cls(
                workspace, cls._estimate(workspace, report, warm.estimate.params if warm else None)
            )

    @staticmethod
    def _estimate(
        workspace: Workspace, report: Callable[[str], None], warm: CovarianceParameters | None
    ) -> Estimate:
        problem, likelihood = workspace.problem, workspace.likelihood
        rho_range = RhoRange(problem.W, workspace.whole_filter)
        tol = problem.tol * likelihood.n
        settings = Settings(tol, problem.max_iter, lambda *at: report(_progress(*at)))
        search = Multistart(likelihood, rho_range, settings)
        best, *others = search.run(problem.measurement_error, warm)
        point = best.point
        field = np.zeros(problem.y.size)
        field[likelihood.covariance.units] = likelihood.field(point)
        return Estimate(
            rho_min=likelihood.transform.rho_min,
            rho_max=likelihood.transform.rho_max,
            x=point.x,
            rho=point.params.rho,
            noise=point.params.noise,
            signal=point.params.signal,
            sigma2=point.sigma2,
            beta=point.beta,
            gram=point.gram,
            log_det=point.log_det,
            rounding=point.rounding,
            information=best.derivatives.information,
            log_likelihood=point.value,
            ols_log_likelihood=likelihood.ols_value,
            other_maxima=np.reshape([[*c.point.x, c.point.value] for c in others], (-1, 3)),
            trend=workspace.trend(point.params.rho, problem.X, point.beta),
            field=field,
            n_iter=max(best.n_iter, 1),
            converged=bool(best.converged),
            exact=bool(point.exact or likelihood.ols_is_exact),
        )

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
        return int(self.workspace.is_observed.sum())

    @property
    def n_parameters(self) -> int:
        return self.basis.rank + 2 + self.problem.measurement_error

    @property
    def aic(self) -> float:
        return float(2 * self.n_parameters - 2 * self.estimate.log_likelihood)

    @property
    def bic(self) -> float:
        return self.aic + self.n_parameters * float(np.log(self.n_observed) - 2)

    @property
    def on_boundary(self) -> Array:
        """Whether rho is at its bound, and whether a variance is zero."""
        e = self.estimate
        # A ridge that leads to the bound is level, within rounding, a little before it.
        at_bound = max(e.rho / e.rho_min, e.rho / e.rho_max) > 1 - 5 * MARGIN
        return np.array([at_bound, e.noise == 0 or e.signal == 0])

    def parameters(self, point: Point | None = None) -> Array:
        """The intercept, the coefficients, rho, sigma2_eps and sigma2_e."""
        point = point or self.point
        rho, noise, signal = point.params
        coefficients = self.basis.to_original() @ point.beta
        return np.append(coefficients, [rho, noise * point.sigma2, signal * point.sigma2])

    def beta_root(self) -> Array:
        """R with R R' = Cov(beta) at the fitted rho and variances."""
        values, vectors = np.linalg.eigh(self.estimate.gram)
        least = 1e-15 * values.max(initial=0)
        return vectors * np.sqrt(self.estimate.sigma2 / np.maximum(values, least))


def _progress(iteration: int, point: Point) -> str:
    rho, noise, signal = point.params
    return (
        f"iteration {iteration:3d}  log-likelihood {point.value:.6f}  rho {rho:.6f}"
        f"  sigma2_eps {noise * point.sigma2:.6g}  sigma2_e {signal * point.sigma2:.6g}"
    )


def _check_count(n_observed: int, basis: Basis, measurement_error: bool) -> None:
    needed = basis.rank + 2 + measurement_error
    if n_observed < needed:
        raise ValueError(
            f"y has too few observed values: {n_observed} sample{'s' * (n_observed != 1)}, for a "
            f"model with at least {needed} parameters. Observe more units or use fewer columns "
            "of X."
        )
