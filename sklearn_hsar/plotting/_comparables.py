"""One house among the sales that weigh most in its field."""

from typing import Any, Self

import numpy as np

from .._base import fitted_model, read_for
from .._typing import Array
from ._common import figure_and_axes, regressor_in

_IN_LEGEND, _LEAST_SHOWN = 12, 10


class ComparablesDisplay:
    """A map of one house and its comparables. Size shows the weight, and colour the residual.

    Parameters
    ----------
    place : ndarray of shape (2,)
        Of the house.
    coords : ndarray of shape (k, 2)
        Of the comparables.
    weight, residual : ndarray of shape (k,)
        As in the table from ``comparables``.
    parcels : ndarray of shape (n, 2)
        All places, for the background.
    geographic : bool, default=False
        Whether these are longitude and latitude.

    Attributes
    ----------
    figure_, ax_ : matplotlib objects

    See Also
    --------
    PredictionMapDisplay : All the values on a map.

    Examples
    --------
    >>> from sklearn_hsar import HSEMRegressor
    >>> from sklearn_hsar.datasets import load_ames
    >>> from sklearn_hsar.plotting import ComparablesDisplay
    >>> from sklearn_hsar.weights import KNNWeights
    >>> ames = load_ames(missing=0.8)
    >>> X = ames.data[["Gr_Liv_Area", "Longitude", "Latitude"]]
    >>> graph = KNNWeights(10, coords=["Longitude", "Latitude"], metric="haversine")
    >>> model = HSEMRegressor(graph).fit(X, ames.target)
    >>> ComparablesDisplay.from_estimator(model, X[:1]).coords.shape
    (5, 2)
    """

    def __init__(
        self,
        place: Array,
        coords: Array,
        weight: Array,
        residual: Array,
        parcels: Array,
        geographic: bool = False,
    ) -> None:
        self.place, self.coords, self.weight, self.residual = place, coords, weight, residual
        self.parcels, self.geographic = parcels, geographic

    @classmethod
    def from_estimator(cls, estimator: Any, X: Any, n: int = 5, *, ax: Any = None) -> Self:
        """Draw the n comparables of the one row of X on ax.

        The estimator is a fitted regressor with a builder as W. From a pipeline, pass its last
        step and the transformed row.
        """
        if regressor_in(estimator) is not estimator:
            raise TypeError(
                "Pass the regressor itself, such as a pipeline's last step or the estimator_ of a "
                "Transductive, and the row as it reaches that regressor."
            )
        fitted, table = fitted_model(estimator), read_for(estimator, X)
        if (graph := fitted.layout.graph).builder is None:
            raise ValueError("A fixed W has no coordinates to draw. Use comparables(X) instead.")
        if len(table) != 1:
            raise ValueError(f"X must have one row, and has {len(table):,}. Pass X[k : k + 1].")
        prediction = fitted.predict(table, fitted.locate(table))
        found = prediction.comparables(n, np.arange(1), None)
        if not found["sale"].size:
            raise ValueError("No sale has a weight in this row's field, so none can be drawn.")
        place = prediction.placement.features[0, fitted.layout.features.coordinates]
        coords = graph.places[fitted.layout.rows[found["sale"]]]
        geographic = graph.builder.metric == "haversine"
        values = found["weight"], found["residual"], graph.places, geographic
        return cls(place, coords, *values).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ax. Each sale bears its rank, and the legend has the first ones' figures."""
        self.figure_, (self.ax_,) = figure_and_axes(ax, 1, (8, 4.8))
        axes, shown = self.ax_, np.vstack([self.place, self.coords])
        aspect = 1 / np.cos(np.radians(self.place[1])) if self.geographic else 1.0
        middle, stretch = (shown.min(axis=0) + shown.max(axis=0)) / 2, np.array([aspect, 1])
        # Sales at one spot still get some streets around them.
        around = np.sort(np.abs((np.unique(self.parcels, axis=0) - middle) / stretch).max(axis=1))
        least = np.nanmax(around[:_LEAST_SHOWN], initial=0)
        reach = stretch * (max(0.65 * (np.ptp(shown, axis=0) / stretch).max(), least) or 1.0)
        nearby = self.parcels[(np.abs(self.parcels - middle) <= reach).all(axis=1)]
        axes.scatter(*nearby.T, s=12, color="0.7", linewidths=0, label="Other parcels")
        # Under the sales, since the house may be one of them.
        axes.scatter(*self.place, s=1100, marker="*", c="gold", edgecolors="k", label="The house")
        self._draw_sales()
        (left, bottom), (right, top) = middle - reach, middle + reach
        axes.set(xlim=(left, right), ylim=(bottom, top), title="Comparables")
        axes.set_aspect(aspect, adjustable="box", anchor="E")
        axes.ticklabel_format(useOffset=False, style="plain")
        axes.locator_params(nbins=4)
        axes.tick_params("y", labelrotation=90)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, markerscale=0.55)
        return self

    def _draw_sales(self) -> None:
        from matplotlib import patheffects

        # Beyond the largest residual, so that no circle is too dark for its number.
        most, ranks = 1.5 * np.abs(self.residual).max(), dict[tuple[float, ...], list[str]]()
        style = {"cmap": "RdBu_r", "vmin": -most, "vmax": most, "edgecolors": "k"}
        sizes = 130 + 270 * np.abs(self.weight) / np.abs(self.weight).max()
        digits = max(1 - int(np.floor(np.log10(most or 1.0))), 0)
        for k, spot in enumerate(self.coords):
            residual = f"{self.residual[k]:+,.{digits}f}"
            figures = f"{k + 1}: weight {self.weight[k]:.3f}, residual {residual}"
            label = figures if k < _IN_LEGEND else None
            self.ax_.scatter(*spot, s=sizes[k], c=[self.residual[k]], label=label, **style)
            ranks.setdefault(tuple(spot), []).append(str(k + 1))
        halo = [patheffects.withStroke(linewidth=2, foreground="w")]
        for spot, own in ranks.items():
            self.ax_.text(*spot, ",".join(own), ha="center", va="center", path_effects=halo)
