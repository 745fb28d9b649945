"""The likelihood around its maximum."""

from typing import Any, Self

import numpy as np
from scipy import stats
from scipy.interpolate import make_interp_spline

from .._base import fitted_model
from .._inference.profile import profile_intervals
from .._model.covariance import CovarianceParameters
from .._options import check_count
from .._progress import shown
from .._selection import SelectionRegressor
from .._typing import Array
from ._common import figure_and_axes, regressor_in


def _refined(values: Array) -> Array:
    """A spline through the rows, on eight times as many."""
    n = len(values)
    return make_interp_spline(np.arange(n), values, min(3, n - 1))(np.linspace(0, n - 1, 8 * n))


class LikelihoodSurfaceDisplay:
    """The log-likelihood, less its maximum, over rho and the ratio of the variances.

    Parameters
    ----------
    rho : ndarray of shape (k,)
    theta : ndarray of shape (l,)
        sigma2_e / sigma2_eps. Only infinity for a model without measurement error.
    log_likelihood : ndarray of shape (l, k)
        With the coefficients and the overall variance at their best.
    maximum : tuple of float
        The fitted rho, theta and log-likelihood.

    Attributes
    ----------
    figure_, ax_ : matplotlib objects

    See Also
    --------
    LeaveOneOutDisplay : The residuals.

    Examples
    --------
    >>> from sklearn_hsar import HSEMRegressor
    >>> from sklearn_hsar.datasets import make_hsar
    >>> d = make_hsar(12, missing=0.3, random_state=0)
    >>> model = HSEMRegressor(d.W).fit(d.data, d.target)
    >>> from sklearn_hsar.plotting import LikelihoodSurfaceDisplay
    >>> LikelihoodSurfaceDisplay.from_estimator(model, grid_resolution=5).log_likelihood.shape
    (5, 5)
    """

    def __init__(
        self, rho: Array, theta: Array, log_likelihood: Array, maximum: tuple[float, float, float]
    ) -> None:
        self.rho, self.theta = rho, theta
        self.log_likelihood, self.maximum = log_likelihood, maximum

    @classmethod
    def from_estimator(cls, estimator: Any, *, grid_resolution: int = 25, ax: Any = None) -> Self:
        """Evaluate a fitted estimator's likelihood on grid_resolution² points, and draw on ax."""
        check_count(grid_resolution, "grid_resolution", 3)
        regressor = regressor_in(estimator)
        if isinstance(regressor, SelectionRegressor):
            raise TypeError("For a SelectionRegressor's likelihood, plot its sensitivity() table.")
        model, verbose = fitted_model(regressor).spatial, getattr(regressor, "verbose", 0)
        ends, transform, estimate = (
            profile_intervals(model, 0.999, verbose).intervals,
            model.transform,
            model.estimate,
        )
        if np.isnan(ends[0]).any():
            raise ValueError(
                "A fit that is exact, did not converge, or has error_df or a fixed rho has no "
                "surface to show."
            )
        low, high = (transform.stretch(rho) for rho in ends[0])
        if abs(estimate.x[0]) < 5:
            # Beyond this, rho is too near its bound to take up any room in the picture.
            low, high = max(low, -6), min(high, 6)
        a = np.linspace(low, high, grid_resolution)
        rho = np.array([transform.params(np.array([i, 0.0])).rho for i in a])
        theta, scale = np.array([np.inf]), model.problem.observations.weight_scale
        if model.problem.measurement_error:
            known = model.problem.held.sigma2_eps
            (eps_low, eps_high), (e_low, e_high) = (known, known) if known else ends[1], ends[2]
            least, most = e_low or e_high / 1e3, eps_low or eps_high / 1e2
            theta = np.geomspace(least / eps_high, e_high / most, grid_resolution)
        grid_params = [
            [CovarianceParameters(r, 1 / (1 + t), 1 - 1 / (1 + t)) for t in theta * scale]
            for r in rho
        ]
        with model.workspace.in_use():
            values = [
                [model.likelihood.at(transform.locate(s)).value for s in row]
                for row in shown(grid_params, rho.size, "row", verbose)
            ]
        fitted = estimate.signal / estimate.noise / scale if estimate.noise else np.inf
        maximum = estimate.rho, fitted, estimate.log_likelihood
        return cls(rho, theta, np.array(values).T, maximum).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ax. The marked level gives each parameter's 95% profile interval."""
        self.figure_, (self.ax_,) = figure_and_axes(ax, 1, (6.4, 4.6))
        rho, theta, top = self.maximum
        drop, cutoff = self.log_likelihood - top, -stats.chi2.ppf(0.95, 1) / 2
        self.ax_.set_xlabel(r"$\rho$")
        self.ax_.set_title("Log-likelihood, less its maximum", pad=12)
        if self.theta.size == 1:
            self.ax_.plot(self.rho, drop[0])
            self.ax_.axhline(cutoff, color="tab:red", label="95% profile limit")
            self.ax_.plot(rho, 0, "k*", markersize=11, label="Maximum")
        else:
            levels = [-32, -16, -8, -4, -2, -1, -0.5, 0]
            shades = [str(grey) for grey in np.linspace(0.95, 0.35, len(levels) - 1)]
            grid = self.rho, self.theta
            if np.isfinite(drop).all():
                # Straight lines between grid points would break a narrow ridge into beads.
                grid = _refined(self.rho), np.exp(_refined(np.log(self.theta)))
                drop = _refined(_refined(drop).T).T
            bands = self.ax_.contourf(*grid, np.minimum(drop, 0), levels, colors=shades)
            self.figure_.colorbar(bands, ax=self.ax_)
            self.ax_.contour(*grid, drop, [cutoff], colors="tab:red", linestyles="-")
            self.ax_.plot([], [], color="tab:red", label="95% profile limit")
            drawn = np.clip(theta, self.theta[0], self.theta[-1])
            label = "Maximum" if drawn == theta else "Maximum, beyond this edge"
            self.ax_.plot(rho, drawn, "*", color="gold", mec="k", ms=14, clip_on=False, label=label)
            self.ax_.set(yscale="log", ylabel=r"$\sigma^2_e\ /\ \sigma^2_\epsilon$")
        self.ax_.legend(loc="lower left")
        return self
