"""Pictures of a fit, in the style of scikit-learn's displays. They need matplotlib."""

from typing import Any, Self

import numpy as np
from scipy import stats
from scipy.interpolate import make_interp_spline
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from ._base import ConditionalRegressor, fitted_model
from ._inference.profile import profile_intervals
from ._input.numbers import as_numbers
from ._input.options import check_count
from ._input.tables import find_columns, is_pandas, read_table
from ._model.covariance import CovarianceParameters
from ._progress import shown
from ._typing import Array
from .weights._builder import are_latitude_and_longitude, geometry_column

__all__ = ["LeaveOneOutDisplay", "LikelihoodSurfaceDisplay", "PredictionMapDisplay"]


def _axes(ax: Any, count: int, size: tuple[float, float]) -> tuple[Any, Any]:
    """The figure and ``count`` axes: those given, or new ones."""
    if ax is None:
        try:
            from matplotlib import pyplot as plt
        except ImportError as error:
            raise ImportError(
                'Plots need matplotlib: run pip install ".[plot]" in the sklearn-hsar checkout.'
            ) from error
        ax = plt.subplots(1, count, figsize=size, layout="constrained")[1]
    axes = np.ravel(ax)
    if axes.size != count:
        raise ValueError(f"This display draws on {count} axes, and ax has {axes.size}.")
    return axes[0].figure, axes


def _without_pale_end(name: str) -> Any:
    """That colour map from a quarter of the way, so that every point shows on white."""
    from matplotlib import colormaps, colors

    return colors.ListedColormap(colormaps[name](np.linspace(0.2, 1, 256)))


def _regressor(estimator: Any) -> ConditionalRegressor:
    """Ours, inside any searches, pipelines and ``Transductive``."""
    if isinstance(estimator, Pipeline):
        return _regressor(estimator[-1])
    check_is_fitted(estimator)
    if isinstance(estimator, ConditionalRegressor):
        return estimator
    for name in ("best_estimator_", "estimator_"):
        if hasattr(estimator, name):
            return _regressor(getattr(estimator, name))
    raise TypeError(f"estimator must be or end in a regressor of sklearn_hsar, not {estimator!r}.")


def _builders_coords(regressor: ConditionalRegressor, direct: bool) -> Any:
    layout = fitted_model(regressor).layout
    if layout.graph.builder is not None:
        if isinstance(layout.graph.builder.coords, str):
            return layout.graph.builder.coords
        # Positions refer to what reaches the regressor, which a pipeline may have changed.
        if direct:
            return layout.features.columns.places
        if all(isinstance(name, str) for name in layout.graph.builder.coords):
            return [layout.unit_index.table.name(j) for j in layout.features.columns.places]
    raise ValueError("Pass coords: an (m, 2) array, or two columns of X.")


class PredictionMapDisplay:
    """Maps of the predictions and of their standard deviations, side by side.

    Parameters
    ----------
    coords : ndarray of shape (m, 2)
    mean, std : ndarray of shape (m,)
    geographic : bool, default=False
        Whether coords are longitude and latitude.

    Attributes
    ----------
    figure_, axes_, points_ : matplotlib objects

    See Also
    --------
    LeaveOneOutDisplay : How good the predictions are.

    Examples
    --------
    >>> from sklearn_hsar import HSEMRegressor
    >>> from sklearn_hsar.datasets import make_hsar
    >>> d = make_hsar(12, missing=0.3, random_state=0)
    >>> model = HSEMRegressor(d.W).fit(d.data, d.target)
    >>> from sklearn_hsar.plotting import PredictionMapDisplay
    >>> len(PredictionMapDisplay.from_estimator(model, d.data, d.coords).axes_)
    2
    """

    def __init__(self, coords: Array, mean: Array, std: Array, geographic: bool = False) -> None:
        self.coords, self.mean, self.std, self.geographic = coords, mean, std, geographic

    @classmethod
    def from_estimator(cls, estimator: Any, X: Any, coords: Any = None, **options: Any) -> Self:
        """Predict the rows of X with a fitted estimator, and plot them with these options.

        coords is an (m, 2) array, or two columns of X. By default it is the builder's.
        """
        regressor = _regressor(estimator)
        mean, std = getattr(estimator, "best_estimator_", estimator).predict(X, return_std=True)
        by_builder = (
            coords is None
            and getattr(fitted_model(regressor).layout.graph.builder, "metric", "") == "haversine"
        )
        if coords is None:
            coords = _builders_coords(regressor, direct=estimator is regressor)
        if np.ndim(coords) < 2:
            table = read_table(X)
            if isinstance(coords, str):
                table = table.select([geometry_column(table, coords)])
            else:
                table = table.select(find_columns(coords, table.names, table.shape[1], "coords"))
        else:
            if is_pandas(coords) and is_pandas(X) and X.index.isin(coords.index).all():
                coords = coords if coords.index.equals(X.index) else coords.loc[X.index]
            table = read_table(coords, "coords")
        names = [table.name(j) for j in range(table.shape[1])]
        if len(names) == 2 and are_latitude_and_longitude(*names):
            table, names = table.select([1, 0]), names[::-1]
        coords = as_numbers(table, "coords", [0, 1], gaps=True)
        geographic = bool(table.columns[0].geographic) or (
            len(names) == 2 and are_latitude_and_longitude(*names[::-1])
        )
        if coords.shape != (mean.size, 2):
            raise ValueError(f"coords must have shape ({mean.size}, 2), not {coords.shape}.")
        geographic = (geographic or by_builder) and np.nanmax(np.abs(coords[:, 1])) <= 90
        return cls(coords, mean, std, geographic).plot(**options)

    def plot(self, ax: Any = None, *, name: str = "response", **scatter_options: Any) -> Self:
        """Draw on the two axes in ax. name labels the response; scatter_options go to scatter."""
        self.figure_, self.axes_ = _axes(ax, 2, (12, 4.2))
        size = float(np.clip(30_000 / self.mean.size, 1, 80))
        # A degree of longitude is shorter than one of latitude.
        aspect = 1 / np.cos(np.radians(np.nanmedian(self.coords[:, 1]))) if self.geographic else 1.0
        panels = (
            (self.mean, f"Predicted {name}", "viridis"),
            (self.std, "Standard deviation of the prediction", _without_pale_end("inferno_r")),
        )
        self.points_ = []
        for axes, (values, title, colours) in zip(self.axes_, panels, strict=True):
            # A few extreme units would otherwise take the whole colour range.
            low, high = np.quantile(values, [0.01, 0.99])
            style = {"s": size, "linewidths": 0, "cmap": colours, "vmin": low, "vmax": high}
            points = axes.scatter(*self.coords.T, c=values, **{**style, **scatter_options})
            axes.set(aspect=aspect, xticks=[], yticks=[])
            axes.set_title(title, parse_math=False)
            self.figure_.colorbar(points, ax=axes, shrink=0.75, extend="both")
            self.points_.append(points)
        return self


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
        regressor = _regressor(estimator)
        model, verbose = fitted_model(regressor).spatial, getattr(regressor, "verbose", 0)
        ends, transform, estimate = (
            profile_intervals(model, 0.999, verbose).intervals,
            model.transform,
            model.estimate,
        )
        if np.isnan(ends[0]).any():
            raise ValueError(
                "A fit that is exact, did not converge or has error_df has no surface to show."
            )
        low, high = (transform.stretch(rho) for rho in ends[0])
        if abs(estimate.x[0]) < 5:
            # Beyond this, rho is too near its bound to take up any room in the picture.
            low, high = max(low, -6), min(high, 6)
        a = np.linspace(low, high, grid_resolution)
        rho = np.array([transform.params(np.array([i, 0.0])).rho for i in a])
        theta, scale = np.array([np.inf]), model.problem.observations.weight_scale
        if model.problem.measurement_error:
            (eps_low, eps_high), (e_low, e_high) = ends[1:]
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
        self.figure_, (self.ax_,) = _axes(ax, 1, (6.4, 4.6))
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


class LeaveOneOutDisplay:
    """Observed responses against their leave-one-out predictions, and the residuals.

    Parameters
    ----------
    observed, predicted, std : ndarray of shape (n_observed,)
        std is each prediction's standard deviation, at the fitted parameters.

    Attributes
    ----------
    figure_, axes_ : matplotlib objects

    See Also
    --------
    PredictionMapDisplay : The predictions on a map.

    Examples
    --------
    >>> from sklearn_hsar import HSEMRegressor
    >>> from sklearn_hsar.datasets import make_hsar
    >>> d = make_hsar(12, missing=0.3, random_state=0)
    >>> model = HSEMRegressor(d.W).fit(d.data, d.target)
    >>> from sklearn_hsar.plotting import LeaveOneOutDisplay
    >>> LeaveOneOutDisplay.from_estimator(model).observed.shape
    (101,)
    """

    def __init__(self, observed: Array, predicted: Array, std: Array) -> None:
        self.observed, self.predicted, self.std = observed, predicted, std

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Take the observed responses of a fitted estimator, and draw on the three axes in ax."""
        held_out = fitted_model(_regressor(estimator)).held_out()
        return cls(held_out.y, held_out.mean, held_out.std).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on the three axes in ax."""
        self.figure_, self.axes_ = _axes(ax, 3, (12, 3.9))
        fit, spread, normal = self.axes_
        z, n = (self.observed - self.predicted) / self.std, self.observed.size
        dots = {"s": np.clip(6000 / n, 3, 25), "alpha": 0.5, "linewidths": 0}
        line = {"color": "k", "linewidth": 0.8}
        prediction, residual = "Leave-one-out prediction", "Standardised residual"
        fit.scatter(self.predicted, self.observed, **dots)
        fit.axline((self.predicted.mean(),) * 2, slope=1, **line)
        fit.set(xlabel=prediction, ylabel="Observed", title="Fit")
        spread.scatter(self.predicted, z, **dots)
        for height in (-1.96, 0, 1.96):
            spread.axhline(height, linestyle="--" if height else "-", **line)
        inside = f"{np.mean(np.abs(z) < 1.96):.1%} within the 95% band"
        spread.set(xlabel=prediction, ylabel=residual, title=inside)
        normal.scatter(stats.norm.ppf((np.arange(n) + 0.5) / n), np.sort(z), **dots)
        normal.axline((0, 0), slope=1, **line)
        normal.set(xlabel="Normal quantile", ylabel=residual, title="Normality")
        return self
