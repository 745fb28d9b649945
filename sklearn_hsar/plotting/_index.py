"""The price index, and the sales behind it."""

from typing import Any, Self

import numpy as np

from .._base import fitted_model
from .._options import check_level
from .._stacking.market.table import index_columns
from .._stacking.model import StackedModel
from .._typing import Array
from ._common import figure_and_axes, regressor_in


class PriceIndexDisplay:
    """The index with its band and its forecast, over the sales behind it.

    Parameters
    ----------
    date, index, lower, upper : ndarray of shape (k,)
        As in the table from ``price_index``.
    sale_dates, implied : ndarray of shape (n_sales,)
        Each sale's date, and its response less what its columns and its place explain.
    level : float, default=0.95
        Of the band.

    Attributes
    ----------
    figure_, ax_ : matplotlib objects

    See Also
    --------
    PredictionMapDisplay : The values on a map.

    Examples
    --------
    >>> from sklearn_hsar import HSEMRegressor, StackedTrendRegressor
    >>> from sklearn_hsar.datasets import load_ames
    >>> from sklearn_hsar.plotting import PriceIndexDisplay
    >>> from sklearn_hsar.weights import KNNWeights
    >>> ames = load_ames(missing=0.8)
    >>> X = ames.data[["Gr_Liv_Area", "Year_Sold", "Longitude", "Latitude"]]
    >>> graph = KNNWeights(10, coords=["Longitude", "Latitude"], metric="haversine")
    >>> model = StackedTrendRegressor(HSEMRegressor(graph), cv=2, sale_date="Year_Sold")
    >>> PriceIndexDisplay.from_estimator(model.fit(X, ames.target), freq="Y").date.size
    6
    """

    def __init__(
        self,
        date: Array,
        index: Array,
        lower: Array,
        upper: Array,
        sale_dates: Array,
        implied: Array,
        level: float = 0.95,
    ) -> None:
        self.date, self.index, self.lower, self.upper = date, index, lower, upper
        self.sale_dates, self.implied, self.level = sale_dates, implied, level

    @classmethod
    def from_estimator(
        cls, estimator: Any, freq: str = "M", until: Any = None, level: float = 0.95, **options: Any
    ) -> Self:
        """Plot a fitted stack's ``price_index(freq, until, level)`` with these options.

        By default, until is a year after the last sale.
        """
        check_level(level)
        if not isinstance(stack := fitted_model(regressor_in(estimator)), StackedModel):
            raise TypeError("Only a StackedTrendRegressor has a price index. Pass a fitted one.")
        index, dates = stack.dated()
        until = np.datetime64(int(dates.span[1]) + 366, "D") if until is None else until
        columns = index_columns(index, dates, freq, until, level)
        at_first = index(columns["date"][:1].astype("M8[D]").astype(float))
        days, implied = stack.implied_index()
        sales = {"sale_dates": days.astype("M8[D]"), "implied": implied - at_first}
        return cls(**columns, **sales, level=level).plot(**options)

    def plot(self, ax: Any = None, *, name: str = "response") -> Self:
        """Draw on ax. name labels the response."""
        self.figure_, (self.ax_,) = figure_and_axes(ax, 1, (8, 4.4))
        from matplotlib import dates

        axes, n_sales = self.ax_, self.implied.size
        dots = {"s": np.clip(8000 / n_sales, 2, 16), "color": "0.7", "linewidths": 0}
        axes.scatter(self.sale_dates, self.implied, label="Sales, less house and place", **dots)
        band = {"color": "tab:blue", "alpha": 0.3, "linewidth": 0}
        axes.fill_between(self.date, self.lower, self.upper, label=f"{self.level:.0%} band", **band)
        days, sale_days = dates.date2num(self.date), dates.date2num(self.sale_dates)
        last = min(sale_days.max(), days[-1])
        past, ahead = np.r_[days[days < last], last], np.r_[last, days[days > last]]
        axes.plot(past, np.interp(past, days, self.index), color="tab:blue", label="Index")
        if ahead.size > 1:
            forecast = np.interp(ahead, days, self.index)
            axes.plot(ahead, forecast, "--", color="tab:red", label="Forecast")
        # The sales scatter far more than the index moves, so the outer ones are cut off.
        scatter = np.quantile(np.abs(self.implied - np.interp(sale_days, days, self.index)), 0.85)
        low = min(self.index.min() - scatter, self.lower.min())
        high = max(self.index.max() + scatter, self.upper.max())
        axes.set_ylim(low - 0.03 * (high - low), high + 0.2 * (high - low))
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
        axes.set_ylabel(f"Change in {name} since {self.date[0].astype('M8[D]')}", parse_math=False)
        axes.set_title("Price index")
        axes.legend(loc="upper left", ncols=2, markerscale=2, framealpha=0.95, fontsize="small")
        return self
