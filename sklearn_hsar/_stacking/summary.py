"""The report on a stacked fit."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._inference.summary import Report, Table, figure
from .._model.mean import MEANS
from .._typing import Array, DataFrame
from .model import StackedModel


@dataclass(frozen=True, repr=False)
class StackedSummary(Report):
    """What ``StackedTrendRegressor.summary()`` returns. Print it, or read its attributes.

    Attributes
    ----------
    counts : dict
        Units, observed responses, any pools and, with ``error_df``, outliers.
    statistics : dict
        The held-out RMSE, R² and coverage: of the stack, the trend alone and the plain model.
    checked_on : dict
        What each kind of figure was checked on.
    columns : dict
        For each column of X, the type that it was read as and a note on how.
    flags : list of str
        Anything that qualifies the figures.

    See Also
    --------
    Summary : The report of a plain model.

    Examples
    --------
    >>> from sklearn_hsar import HSEMRegressor, StackedTrendRegressor
    >>> from sklearn_hsar.datasets import make_hsar
    >>> d = make_hsar(12, missing=0.3, random_state=0)
    >>> model = StackedTrendRegressor(HSEMRegressor(d.W), cv=2).fit(d.data, d.target)
    >>> model.summary().to_frame().index.tolist()
    ['stack', 'trend alone', 'plain model']
    """

    title: str
    level: float
    counts: dict[str, int]
    rows: dict[str, dict[str, float]]
    flags: list[str]
    checked_on: dict[str, str] = field(default_factory=dict)
    columns: dict[Any, tuple[str, str]] = field(default_factory=dict)

    @property
    def statistics(self) -> dict[str, float]:
        return {
            f"{name}, {model}": x for model, row in self.rows.items() for name, x in row.items()
        }

    def to_frame(self) -> DataFrame:
        """Return a pandas DataFrame with a row for the stack and for each of its rivals."""
        return pd.DataFrame(self.rows).T

    def _tables(self) -> list[Table]:
        header = ["Held out", "RMSE", "R2", f"{100 * self.level:g}% coverage"]
        counts = [[name, f"{count:,}"] for name, count in self.counts.items()]
        figures = [[model, *map(figure, row.values())] for model, row in self.rows.items()]
        # A summary saved by release 0.2.0 has no columns.
        columns = [[str(name), *how] for name, how in getattr(self, "columns", {}).items()]
        read = [[["Column", "Read as", "Note"], *columns]] if columns else []
        return [[["Data", ""], *counts], *read, [header, *figures]]

    def _notes(self) -> list[str]:
        # A summary saved by release 0.2.0 has no such attribute.
        checked_on = getattr(self, "checked_on", {})
        return [*(f"{name}: {what}" for name, what in checked_on.items()), *self.flags]


def summarise(model: StackedModel, outliers: Array | None, level: float) -> StackedSummary:
    """``outliers`` are on the rows given to fit."""
    checks, counted = model.checks, model.checks.is_counted
    counts = {**model.layout.sizes, "observed": checks.y.size}
    if (n_pools := model.uncertainty.pools.W.shape[0]) < model.layout.graph.size:
        counts["pools"] = n_pools
    if outliers is not None:
        counts["outliers"] = int(outliers.sum())
    values = {"stack": checks.mean, "trend alone": checks.trend, "plain model": checks.plain}
    rows = {
        name: _figures(checks.y[counted], own[counted], level)
        for name, own in values.items()
        if own is not None
    }
    rows["stack"]["held-out coverage"] = model.calibration.held_out_coverage(level)
    title = f"A stacked trend under {MEANS[model.spatial_fit.estimator._kind].name}"
    return StackedSummary(
        title, level, counts, rows, checks.notes, _checked_on(model), model.layout.schema.described
    )


def _figures(y: Array, predicted: Array, level: float) -> dict[str, float]:
    rmse = float(np.sqrt(np.mean((y - predicted) ** 2)))
    coverage = float(np.mean(np.abs(y - predicted) <= stats.norm.isf((1 - level) / 2) * rmse))
    r2 = 1 - rmse**2 / float(y.var()) if y.var() else np.nan
    return {"held-out RMSE": rmse, "held-out R2": r2, "held-out coverage": coverage}


def _checked_on(model: StackedModel) -> dict[str, str]:
    counted = model.checks.is_counted
    sales = f"{counted.sum():,} sales"
    if not counted.all():
        sales += f" ({np.sum(~counted):,} gross errors or copies are left out)"
    return {
        "RMSE and R2": f"checked on {sales}, each valued by models fitted without its fold "
        f"({model.checks.folds}). They hold for houses like those sold, in the same period.",
        "Coverage": "checked on the same sales. The stack's intervals are set from the other "
        "folds' errors, so their coverage is near the level by design, and is no test of the "
        "model. Other rows have normal intervals of one width.",
    }
