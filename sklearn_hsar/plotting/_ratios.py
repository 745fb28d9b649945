"""Whether cheap and dear houses are valued alike."""

from typing import Any, Self

import numpy as np

from .._typing import Array
from ..metrics._ratios import RANGES, as_sales, figures, market_values, median_interval
from ._common import figure_and_axes


class RatioStudyDisplay:
    """The ratios of value to price, by tenth of market value.

    A sale's market value is taken as half price and half value, as for the PRB.

    Parameters
    ----------
    price, value : ndarray of shape (n_sales,)
        In money.

    Attributes
    ----------
    figure_, ax_ : matplotlib objects
    medians_ : ndarray
        The median ratio of each tenth, from the cheapest.

    See Also
    --------
    sklearn_hsar.metrics.ratio_study : The figures.

    Examples
    --------
    >>> from sklearn_hsar.plotting import RatioStudyDisplay
    >>> price = [100 + 10 * k for k in range(40)]
    >>> RatioStudyDisplay.from_predictions(price, [x + 20 for x in price]).medians_.size
    10
    """

    def __init__(self, price: Array, value: Array) -> None:
        self.price, self.value = price, value

    @classmethod
    def from_predictions(cls, price: Any, value: Any, *, ax: Any = None) -> Self:
        """Take price and value as ``ratio_study`` does, and draw on ax."""
        return cls(*as_sales(price, value)[:2]).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ax."""
        self.figure_, (self.ax_,) = figure_and_axes(ax, 1, (8, 4.2))
        ratios, sizes = self.value / self.price, market_values(self.price, self.value)
        tenths = np.array_split(np.lexsort([ratios, sizes]), min(10, sizes.size))
        at, axes = np.arange(len(tenths)), self.ax_
        self.medians_ = np.array([np.median(ratios[own]) for own in tenths])
        quartiles = np.array([np.quantile(ratios[own], [0.25, 0.75]) for own in tenths]).T
        ends = np.array([median_interval(ratios[own], 0.95) for own in tenths]).T
        axes.axhspan(*RANGES["median_ratio"], color="0.92", label="The IAAO's range for the median")
        axes.axhline(1, color="k", linewidth=0.8)
        axes.vlines(at, *quartiles, linewidth=14, alpha=0.3, label="The middle half of the sales")
        errors = np.abs(ends - self.medians_)
        axes.errorbar(at, self.medians_, errors, fmt="o", label="Median, with its 95% interval")
        axes.set_xticks(at, [f"{np.median(sizes[own]):,.0f}" for own in tenths], size="small")
        found = figures(self.price, self.value, 0.95)
        title = "{n:,} sales: median ratio {median_ratio:.3f}, COD {cod:.1f}, PRD {prd:.3f}, "
        title = (title + "PRB {prb:.3f}").format(**found)
        axes.set(xlabel="Market value, by tenth", ylabel="Value over price", title=title)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=3, fontsize="small")
        return self
