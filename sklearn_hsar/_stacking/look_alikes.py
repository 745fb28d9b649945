"""The sales most like a house, each adjusted to it line by line."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from .._fitted.comparables import heaviest
from .._fitted.interface import Prediction
from .._linalg.memory import require_memory
from .._typing import Array
from .attribution import shared_by_size
from .folds import connected
from .model import StackedModel, StackedPrediction
from .rows import Rows

# Look-alikes are chosen among so many of the nearest sales, or twice as many as are asked for.
_NEAREST = 200
# A sale that missed its held-out value by more standard deviations was not at market value.
_AT_MARKET = 3.5
# The furthest of those sales, or the whole period, is as unlike as adjustments of so many RMSEs.
_FAR, _OLD = 1.5, 0.5
# Numbers in one block of adjustments.
_BLOCK = 10_000_000


class LookAlikes:
    """Sales are numbered in an order that X's own does not affect, and the earlier wins a tie."""

    def __init__(self, model: StackedModel) -> None:
        self._model, checks, layout = model, model.checks, model.layout
        in_field = model.uncertainty.field.problem.observations.rows
        sales = np.searchsorted(checks.rows, in_field)
        units, y, errors = layout.rows[in_field], checks.y[sales], (checks.y - checks.mean)[sales]
        self._rmse = float(np.sqrt(np.mean(errors[checks.is_counted[sales]] ** 2)))
        # One price at one spot may be one sale under two ids.
        spots = layout.graph.places[units] @ [1.0, np.pi] if layout.graph.builder else units
        order = np.lexsort([y, spots])
        is_new = np.r_[True, (np.diff(spots[order]) != 0) | (np.diff(y[order]) != 0)]
        deeds = np.cumsum(is_new)[np.argsort(order)]
        self._houses = np.full(layout.n_units, -1)
        self._houses[units] = connected(units, deeds)
        is_kept = is_new[np.argsort(order)] & checks.is_counted[sales]
        is_kept &= np.abs(errors) <= _AT_MARKET * checks.std[sales]
        self._days = np.zeros(y.size)
        if dates := model.roll.dates:
            self._days = dates.of_sales(layout.unit_index.table)[model.own_rows[in_field]]
        self._is_kept = is_kept & ~np.isnan(self._days)
        self._rows, self._units, self._y = in_field, units, y

    @cached_property
    def _tree(self) -> KDTree:
        graph = self._model.layout.graph
        assert graph.builder is not None
        return KDTree(graph.builder.embed(graph.places[self._units[self._is_kept]]))

    def _nearest(self, asked: StackedPrediction, rows: Array, count: int) -> tuple[Array, Array]:
        """Sales and their distances, which a fixed W lacks. There the field's weights choose."""
        if (builder := self._model.layout.graph.builder) is None:
            field = asked.field()
            sales, weights = heaviest(field, field.query.units[rows], count)
            return np.where(weights != 0, sales, -1), np.full(sales.shape, np.nan)
        points = builder.embed(asked.rows.places[rows])
        chords, found = self._tree.query(points, range(1, min(count, self._tree.n) + 1))
        return np.flatnonzero(self._is_kept)[found], builder.distance(chords)

    def grid(self, asked: StackedPrediction, count: int) -> tuple[Array, dict[str, Array]]:
        """The asked row of each line, and the other columns. Sales are positions in fit's X."""
        names, own = _parts(asked)
        rows = np.flatnonzero(asked.rows.is_placed & ~np.isnan(asked.mean))
        count = min(count, self._y.size)
        job, width = f"A grid of {rows.size * count:,} lines", len(names) + 5
        require_memory(24 * width * rows.size * count, job, "Lower n, pass fewer rows")
        nearest = max(_NEAREST, 2 * count)
        blocks = np.array_split(rows, 1 + rows.size // max(_BLOCK // (nearest * width), 1))
        # Each sale's parts are found when it is first needed. The last row is that of no sale.
        parts, lines = np.full((self._y.size + 1, len(names)), np.nan), []
        for block in blocks:
            sales, distances = self._nearest(asked, block, nearest)
            if (new := np.unique(sales[(sales >= 0) & np.isnan(parts[sales, 0])])).size:
                parts[new] = _parts(StackedPrediction(self._model, self._sold(new)))[1]
            gaps = own[block, None] - parts[sales]
            costs = self._costs(asked, block, sales, distances, gaps)
            best = np.lexsort([sales, costs := self._once_each(sales, costs)])[:, :count]
            at, rank = np.nonzero(np.isfinite(np.take_along_axis(costs, best, axis=1)))
            line = at, best[at, rank]
            lines.append((block[at], sales[line], distances[line], gaps[line]))
        rows, sales, distances, gaps = map(np.concatenate, zip(*lines, strict=True))
        if rows.size:
            is_same = self._same_cells(asked, rows, sales)[:, self._model.reference.own]
            moved, gaps[:, 2:][is_same] = np.sum(gaps[:, 2:] * is_same, axis=1), 0.0
            gaps[:, 1:] += shared_by_size(moved, gaps[:, 1:] + 1e-12 * np.eye(1, len(names) - 1))
        columns = {"sale": self._rows[sales], "distance": distances, "response": self._y[sales]}
        columns |= dict(zip(names, gaps.T, strict=True))
        return rows, columns | {"adjusted": self._y[sales] + gaps.sum(axis=1)}

    def _costs(
        self, asked: StackedPrediction, rows: Array, sales: Array, distances: Array, gaps: Array
    ) -> Array:
        """The squared adjustments, more for a far or an old sale, and infinity if it won't do."""
        days, units, roll = (
            asked.rows.days[rows, None],
            asked.rows.units[rows, None],
            asked.rows.roll,
        )
        far = np.nan_to_num(distances / distances.max(axis=1, keepdims=True).clip(1e-300))
        old = (days - self._days[sales]) / max(np.ptp(roll.dates.span), 1) if roll.dates else 0.0
        costs = np.square(gaps).sum(axis=2) + self._rmse**2 * (
            (_FAR * far) ** 2 + (_OLD * old) ** 2
        )
        is_own = (units >= 0) & (self._houses[units.clip(0)] == self._houses[self._units[sales]])
        if roll.layout.unit_index.id_column is None:
            # Then a sale with all the row's cells, and its spot or its label, is the house itself.
            is_near, labels = distances == 0, roll.layout.unit_index.row_labels
            if labels is not None and asked.rows.table.index is not None:
                is_near |= (
                    asked.rows.table.index[rows, None].astype(object) == labels[self._rows[sales]]
                )
            if (at := np.nonzero(is_near))[0].size:
                is_own[at] |= self._same_cells(asked, rows[at[0]], sales[at]).all(axis=1)
        is_usable = self._is_kept[sales] & ~is_own & ~np.isnan(costs)
        # Rounded, so that ties do not depend on rounding errors.
        return np.where(is_usable, costs.astype(np.float32), np.inf)

    def _once_each(self, sales: Array, costs: Array) -> Array:
        """With infinity for all but the best sale of each house."""
        order = np.lexsort([sales, costs, houses := self._houses[self._units[sales]]])
        rows, ranks = np.nonzero(np.diff(np.take_along_axis(houses, order, axis=1)) == 0)
        costs[rows, order[rows, ranks + 1]] = np.inf
        return costs

    def _sold(self, sales: Array) -> Rows:
        return self._model.roll.fitted_rows(self._model.own_rows[self._rows[sales]])

    def _same_cells(self, asked: StackedPrediction, rows: Array, sales: Array) -> Array:
        """For each number and then each category."""
        distinct, at = np.unique(sales, return_inverse=True)
        own, other = (
            np.nan_to_num(np.c_[some.numbers, some.codes], nan=np.inf)
            for some in (asked.rows, self._sold(distinct))
        )
        return own[rows] == other[at]


def _parts(prediction: Prediction) -> tuple[list[str], Array]:
    """All but the base. The grid's own names are kept free."""
    parts = prediction.by_column(("row", "sale", "distance", "response", "adjusted"))
    del parts["base"]
    return list(parts), np.column_stack(list(parts.values()))
