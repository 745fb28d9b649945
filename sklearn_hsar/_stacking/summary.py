"""The report on a stacked fit."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from .._inference.model import Model
from .._inference.summary import Report, Table, figure
from .._input.response import import_pandas
from .._typing import Array, DataFrame
from .stages import Stages


@dataclass(frozen=True, repr=False)
class StackedSummary(Report):
    """What ``StackedTrendRegressor.summary()`` returns. Print it, or read its attributes.

    Attributes
    ----------
    counts : dict
        Units, observed responses and, with ``error_df``, outliers.
    statistics : dict
        The held-out RMSE, R² and coverage, of the stack and of the trend alone.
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
    ['stack', 'trend alone']
    """

    title: str
    level: float
    counts: dict[str, int]
    rows: dict[str, dict[str, float]]
    flags: list[str]

    @property
    def statistics(self) -> dict[str, float]:
        return {
            f"{name}, {model}": x for model, row in self.rows.items() for name, x in row.items()
        }

    def to_frame(self) -> DataFrame:
        """Return a pandas DataFrame with a row for the stack and one for the trend alone."""
        return import_pandas().DataFrame(self.rows).T

    def _tables(self) -> list[Table]:
        header = ["Held out", "RMSE", "R2", f"{100 * self.level:g}% coverage"]
        counts = [[name, f"{count:,}"] for name, count in self.counts.items()]
        figures = [[model, *map(figure, row.values())] for model, row in self.rows.items()]
        return [[["Data", ""], *counts], [header, *figures]]

    def _notes(self) -> list[str]:
        return self.flags


def summarise(
    stages: Stages,
    model: Model,
    held_out: Array,
    trend: Array,
    outliers: Array | None,
    level: float,
) -> StackedSummary:
    counts = {"units": len(model.problem.X), "observed": stages.y.size}
    flags = ["The trend's intervals are normal, with one width."]
    kept = np.ones(trend.size, dtype=bool) if outliers is None else ~outliers
    if outliers is not None:
        counts["outliers"] = int(outliers.sum())
        flags.append("RMSE and R2 leave out the outliers, and the stack's coverage the gross ones.")
    y, rows = stages.y[kept], {}
    for name, predicted in (("stack", held_out), ("trend alone", trend)):
        errors = y - predicted[kept]
        rmse = float(np.sqrt(np.mean(errors**2)))
        coverage = float(np.mean(np.abs(errors) <= stats.norm.isf((1 - level) / 2) * rmse))
        r2 = 1 - rmse**2 / float(y.var()) if y.var() else np.nan
        rows[name] = {"held-out RMSE": rmse, "held-out R2": r2, "held-out coverage": coverage}
    if stages.calibration is not None:
        rows["stack"]["held-out coverage"] = stages.calibration.held_out_coverage(level)
    return StackedSummary(
        f"A stacked trend under {model.workspace.mean.name}", level, counts, rows, flags
    )
