"""Noticing a panel that was fitted as repeats of one field."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from .._typing import Array
from .._units.features import group_means
from .plain import PlainModel

# In standard deviations. A unit's departures from its mean are dependent, which can double those.
_CLEAR = 5.0


def hidden_panel_message(fitted: PlainModel) -> str | None:
    """A unit's departures from its own mean should be noise, and not like its neighbours'."""
    problem, rows = fitted.model.problem, fitted.model.problem.observations.rows
    if fitted.layout.period is not None or not problem.observations.has_repeats:
        return None
    nodes, left = problem.observations.units, fitted.unexplained[:, None]
    departures = (left - group_means(nodes, left, len(problem.X))[0][nodes])[:, 0]
    for name, periods in _possible_periods(fitted):
        codes = np.unique(periods[rows], return_inverse=True)[1]
        cells = sparse.csr_array((departures, (nodes, codes)), (len(problem.X), codes.max() + 1))
        squares = cells.power(2)
        variance = 2 * squares.multiply(problem.W.power(2) @ squares).sum()
        if abs(cells.multiply(problem.W @ cells).sum()) > _CLEAR * np.sqrt(variance) > 0:
            return (
                "The repeats look like a panel: neighbours err alike within a period. Taken as "
                f"repeats of one field, they can put rho far off. Pass period={name}."
            )
    return None


def _possible_periods(fitted: PlainModel) -> Iterator[tuple[str, Array]]:
    """Columns with few values, each of which a unit has once; and then the order of its rows."""
    layout, table = fitted.layout, fitted.layout.unit_index.table
    nodes = layout.graph.nodes_of(layout.rows)
    for j, column in enumerate(table.columns if len(table) == nodes.size else ()):
        if (
            column.kind != "geometry"
            and 1 < (count := len(column.distinct.cells)) <= nodes.size / 10
        ):
            codes = column.distinct.of_rows
            if np.unique(nodes.astype(np.int64) * count + codes).size > 0.95 * nodes.size:
                yield repr(layout.schema.name(j)), codes
    yield "the column of years", pd.Series(nodes).groupby(nodes).cumcount().to_numpy()
