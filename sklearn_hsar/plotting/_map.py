"""Predictions on a map."""

from typing import Any, Self

import numpy as np

from .._base import ConditionalRegressor, fitted_model
from .._tables.floats import as_coordinates
from .._tables.table import find_columns, is_pandas, read_table
from .._typing import Array
from ..weights._builder import are_latitude_and_longitude, geometry_column
from ._common import figure_and_axes, regressor_in


def _without_pale_end(name: str) -> Any:
    """That colour map from a quarter of the way, so that every point shows on white."""
    from matplotlib import colormaps, colors

    return colors.ListedColormap(colormaps[name](np.linspace(0.2, 1, 256)))


def _builders_coords(regressor: ConditionalRegressor, direct: bool) -> Any:
    layout = fitted_model(regressor).layout
    if layout.graph.builder is not None:
        if isinstance(layout.graph.builder.coords, str):
            return layout.graph.builder.coords
        # Positions refer to what reaches the regressor, which a pipeline may have changed.
        if direct:
            return layout.features.columns.places
        if all(isinstance(name, str) for name in layout.graph.builder.coords):
            return [name.rpartition("__")[2] for name in layout.graph.builder.coords]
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
        regressor = regressor_in(estimator)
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
        coords = as_coordinates(table, "coords", gaps=True)
        geographic = bool(table.columns[0].geographic) or (
            len(names) == 2 and are_latitude_and_longitude(*names[::-1])
        )
        if coords.shape != (mean.size, 2):
            raise ValueError(f"coords must have shape ({mean.size}, 2), not {coords.shape}.")
        geographic = (geographic or by_builder) and np.nanmax(np.abs(coords[:, 1])) <= 90
        return cls(coords, mean, std, geographic).plot(**options)

    def plot(self, ax: Any = None, *, name: str = "response", **scatter_options: Any) -> Self:
        """Draw on the two axes in ax. name labels the response; scatter_options go to scatter."""
        self.figure_, self.axes_ = figure_and_axes(ax, 2, (12, 4.2))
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
