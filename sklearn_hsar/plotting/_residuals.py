"""Responses beside their held-out predictions."""

from typing import Any, Self

import numpy as np
from scipy import stats

from .._base import fitted_model
from .._typing import Array
from ._common import figure_and_axes, regressor_in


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
        held_out = fitted_model(regressor_in(estimator)).held_out()
        return cls(held_out.y, held_out.mean, held_out.std).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on the three axes in ax."""
        self.figure_, self.axes_ = figure_and_axes(ax, 3, (12, 3.9))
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
