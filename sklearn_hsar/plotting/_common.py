"""What the displays share."""

from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._base import ConditionalRegressor


def figure_and_axes(ax: Any, count: int, size: tuple[float, float]) -> tuple[Any, Any]:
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


def regressor_in(estimator: Any) -> ConditionalRegressor:
    """Ours, inside any searches, pipelines and ``Transductive``."""
    if isinstance(estimator, Pipeline):
        return regressor_in(estimator[-1])
    check_is_fitted(estimator)
    if isinstance(estimator, ConditionalRegressor):
        return estimator
    for name in ("best_estimator_", "estimator_", "regressor_"):
        if hasattr(estimator, name):
            return regressor_in(getattr(estimator, name))
    raise TypeError(f"estimator must be or end in a regressor of sklearn_hsar, not {estimator!r}.")
