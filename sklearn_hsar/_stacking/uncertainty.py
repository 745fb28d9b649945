"""The variances that the Gaussian model gives a row, before they are calibrated."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .._fitted.remoteness import Remoteness
from .._inference import predictions
from .._inference.model import Model
from .._linalg.patterns import invert_order
from .._typing import Array
from .additive import Additive, AdditiveFit
from .design import Design
from .folds import Folds
from .pools import Pools
from .rows import Roll, Rows
from .sales import Sales


@dataclass
class LevelErrors:
    """Of the effects of levels and gaps. Those in ``slots`` err together, as ``root`` does."""

    design: Design
    slots: Array
    root: Array
    variances: Array  # Of all effects, apart from that.

    @classmethod
    def of(cls, design: Design, fit: AdditiveFit, whole: Additive) -> Self:
        smoother, (noise, lasting, of_levels) = fit.smoother, fit.variances
        is_kept = np.isin(smoother.slots, design.indicator_slots)
        root = np.asarray(np.linalg.qr(smoother.root[is_kept].T, mode="r")).T
        variances = np.zeros(design.size)
        for k in design.many_levelled:
            totals = fit.totals[design.levels[k]]
            variances[design.levels[k]] = of_levels[k] / (
                1 + totals * of_levels[k] / (noise + lasting)
            )
        # A gap that no sale has may hide any number.
        for block in design.curves:
            if not fit.totals[block[-1]]:
                variances[block[-1]] = np.average(
                    whole.effects[block] ** 2, weights=fit.totals[block]
                )
        return cls(design, smoother.slots[is_kept], root, variances)

    def variance(self, rows: Rows) -> Array:
        marks = self.design.indicators(rows)
        return np.square(marks[:, self.slots] @ self.root).sum(axis=1) + marks @ self.variances

    def draws(self, rows: Rows, count: int, rng: np.random.Generator) -> Array:
        effects = np.sqrt(self.variances)[:, None] * rng.standard_normal(
            (self.variances.size, count)
        )
        effects[self.slots] += self.root @ rng.standard_normal((self.root.shape[1], count))
        return self.design.indicators(rows) @ effects

    def lost_in_folds(self, sales: Sales, folds: Folds, priors: Array) -> Array:
        """What each sale's variance gains from levels in which its fold has no sale."""
        slots, own = self.design.level_slots(sales.rows), self.variances.copy()
        own[self.slots] += np.square(self.root).sum(axis=1)
        gains = np.maximum(priors - own[slots], 0)
        return folds.held_out(
            (gains * ~np.isin(slots, slots[t])).sum(axis=1)[~t] for t in folds.trains
        )


@dataclass
class Uncertainty:
    roll: Roll
    field: Model  # Its responses are what the trend leaves of the sales.
    pools: Pools
    levels: LevelErrors | None
    lasting: float  # The variance of a house's own effect.
    placeless: float  # What a row gains for having no place, or no neighbour.
    proven: Array  # Of each unit: the share of its error that is known to last to its next sale.

    @cached_property
    def _sold(self) -> Array:
        """The unit of each response."""
        return self.roll.layout.rows[self.field.problem.observations.rows]

    @cached_property
    def _own_weights(self) -> Array:
        weights = self.field.problem.observations.weights
        return np.bincount(self._sold, weights, self.roll.layout.n_units).astype(float)

    @cached_property
    def _remoteness(self) -> Remoteness:
        graph = self.roll.layout.graph
        return Remoteness(graph, graph.nodes_of(self._sold), self.field.problem.observations.y)

    @property
    def noise(self) -> float:
        return max(self.field.sigma2_eps, 1e-6 * self.field.estimate.sigma2)

    def of_field(self, rows: Rows) -> Array:
        return predictions.field_variance(self.field, self.pools.query(rows.placement))

    def of_unit(self, rows: Rows, field: Array, is_held_out: bool = False) -> Array:
        """Of the field and the house's own effect.

        A value takes the share g of its own sales' error. If all of that error lasts, the variance
        falls by g. If none does, it rises by g.
        """
        units = np.maximum(rows.units, 0)
        weights = self._own_weights[units] * (rows.units >= 0)
        unsold = field / np.maximum(1 - weights * field / self.noise, 1e-6) + self.lasting
        # With rho at its bound, a part of the graph without a sale has a variance without limit.
        unsold = np.minimum(unsold, 100 * np.var(self.field.problem.observations.y))
        gain = 0.0 if is_held_out else weights * unsold / (weights * unsold + self.noise)
        return unsold * (1 + gain * (1 - 2 * self.proven[units]))

    def of_place(self, rows: Rows) -> Array:
        """What the graph overlooks: islands, and the distance to a new location."""
        graph, (nodes, weights) = (
            self.roll.layout.graph,
            (rows.placement.nodes, rows.placement.new_weights),
        )
        links, added, is_new = graph.n_links[np.maximum(nodes, 0)], np.zeros(len(rows)), nodes < 0
        if is_new.any():
            own = weights[-1 - nodes[is_new]]
            links[is_new] = np.diff(own.indptr)
            added[is_new] = self._remoteness.of_new_locations(
                np.nan_to_num(rows.places[is_new]), own
            )
        return np.where(links > 0, added, self.placeless)

    def of_levels(self, rows: Rows) -> Array:
        return np.zeros(len(rows)) if self.levels is None else rows.in_blocks(self.levels.variance)

    def of_field_in_folds(self, sales: Sales, folds: Folds) -> Array:
        """Where folds hold out whole districts, far more is lost than a unit's own sales."""
        model, pools = self.field, self.pools.of_nodes[sales.rows.placement.nodes]

        def held_out(train: Array) -> Array:
            kept = np.isin(model.problem.observations.rows, sales.in_X[train])
            covariance = model.workspace.covariance_of(kept)
            variances = covariance.conditional_variance(model.estimate.params)
            return variances[invert_order(covariance.units)][pools[~train]]

        with model.workspace.in_use():
            found = folds.held_out(map(held_out, folds.trains)) * model.parameters().sigma2_e
        return np.minimum(found, 100 * np.var(model.problem.observations.y))
