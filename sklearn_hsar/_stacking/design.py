"""The additive model's effects: which of them each row gets, and their priors.

All effects lie in one vector. A row's value is its row of a sparse matrix times that vector.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from .._typing import Array, Sparse
from .columns import OwnColumns
from .rows import Rows

# Neighbourhood means enter by so many principal components.
_COMPONENTS = 30
# A level drifts from the index if it has this share of the sales. Fewer could not show it.
_DRIFTING = 0.02
# The curves of all numbers have about so many knots between them.
_MOST_KNOTS = 600
# A category with more levels is solved for by sparse algebra, in the core.
_DENSE_LEVELS = 64


class Prior(NamedTuple):
    """The effects ``slots`` are ``root`` times normal draws, with one variance for each ``name``.

    The variances of one ``kind`` are alike.
    """

    slots: Array
    root: Array
    kind: str
    name: str


@dataclass
class Design:
    """The blocks of effects are the intercept, the curves, the levels, the drifts and the means."""

    knots: list[Array]  # Of each number's curve. One more effect is that of a gap.
    n_levels: list[int]  # One more effect is that of any level that the roll lacks.
    drifting: list[Array]  # The codes of each category that drift.
    times: tuple[float, float, float]  # The days of the first, the average and the last sale.
    center: Array  # Of the neighbourhood means.
    components: Array

    @classmethod
    def of(cls, columns: OwnColumns, sales: Rows) -> Self:
        step = 1 + 10 * len(columns.numbers) // _MOST_KNOTS
        knots = [np.union1d(own.knots[::step], own.knots[-1:]) for own in columns.numbers]
        days, drifting = sales.days[~np.isnan(sales.days)], []
        for codes in sales.codes.T:
            common = np.flatnonzero(np.bincount(codes) >= _DRIFTING * codes.size)
            drifting.append(common if common.size > 1 and np.ptp(days) else common[:0])
        center = sales.around.mean(axis=0)
        spreads = np.maximum(sales.around.std(axis=0), 1e-6)
        sizes, axes = np.linalg.svd((sales.around - center) / spreads, full_matrices=False)[1:]
        components = (axes[:_COMPONENTS][sizes[:_COMPONENTS] > 1e-3] / spreads).T
        n_levels = [len(category.levels) for category in columns.categories]
        return cls(
            knots, n_levels, drifting, (days.min(), days.mean(), days.max()), center, components
        )

    @cached_property
    def _blocks(self) -> list[Array]:
        sizes = [1, *(own.size + 1 for own in self.knots), *(count + 1 for count in self.n_levels)]
        sizes += [*(codes.size for codes in self.drifting), self.components.shape[1]]
        return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])

    @property
    def size(self) -> int:
        return sum(block.size for block in self._blocks)

    @property
    def curves(self) -> list[Array]:
        return self._blocks[1 : 1 + len(self.knots)]

    @property
    def levels(self) -> list[Array]:
        return self._blocks[1 + len(self.knots) :][: len(self.n_levels)]

    @property
    def drifts(self) -> list[Array]:
        return self._blocks[1 + len(self.knots) + len(self.n_levels) : -1]

    @cached_property
    def is_drift(self) -> Array:
        return np.isin(np.arange(self.size), np.concatenate([np.zeros(0, int), *self.drifts]))

    @cached_property
    def owners(self) -> Array:
        """Of each effect: its number, or after those its category. -1 for the rest."""
        own = np.arange(len(self.knots) + len(self.n_levels))
        blocks = np.r_[-1, own, own[len(self.knots) :], -1]
        return np.repeat(blocks, [block.size for block in self._blocks])

    @property
    def means(self) -> Array:
        return self._blocks[-1]

    @property
    def many_levelled(self) -> list[int]:
        return [k for k, count in enumerate(self.n_levels) if count > _DENSE_LEVELS]

    def level_slots(self, rows: Rows) -> Array:
        """A column for each category."""
        return rows.codes + np.array([block[0] for block in self.levels], dtype=int)

    @property
    def indicator_slots(self) -> Array:
        """Those of the gaps and the levels."""
        return np.concatenate(
            [np.zeros(0, int), *(block[-1:] for block in self.curves), *self.levels]
        )

    def indicators(self, rows: Rows) -> Sparse:
        """The part of ``matrix`` on those."""
        gaps = np.broadcast_to(self.indicator_slots[: len(self.curves)], rows.numbers.shape)
        slots = np.hstack([gaps, self.level_slots(rows)])
        marks = np.nonzero(np.hstack([np.isnan(rows.numbers), rows.codes >= 0]))
        return sparse.csr_array(
            (np.ones(marks[0].size), (marks[0], slots[marks])), (len(rows), self.size)
        )

    def matrix(self, rows: Rows) -> Sparse:
        n = len(rows)
        slots, weights = [np.zeros(n, dtype=int)], [np.ones(n)]
        for block, knots, values in zip(self.curves, self.knots, rows.numbers.T, strict=True):
            at = np.where(
                np.isnan(values), knots.size, np.interp(values, knots, block[:-1] - block[0])
            )
            slots += [block[np.floor(at).astype(int)], block[np.ceil(at).astype(int)]]
            weights += [1 - at % 1, at % 1]
        slots += list(self.level_slots(rows).T)
        weights += [np.ones(n)] * len(self.levels)
        first, usual, last = self.times
        time = np.nan_to_num(np.clip(rows.days, first, last) - usual) / (last - first or 1.0)
        for block, common, codes in zip(self.drifts, self.drifting, rows.codes.T, strict=True):
            if block.size:
                at = np.searchsorted(common[:-1], codes)
                slots.append(block[at])
                weights.append(time * (common[at] == codes))
        slots += [np.full(n, slot) for slot in self.means]
        weights += list(((rows.around - self.center) @ self.components).T)
        ends = len(slots) * np.arange(n + 1)
        entries = np.transpose(weights).ravel(), np.transpose(slots).ravel(), ends
        return sparse.csr_array(entries, (n, self.size))

    def priors(self, shares: Array) -> Iterator[Prior]:
        """Of all but the intercept and the many-levelled categories.

        ``shares`` are the sales' mean weights on the effects. Each block has a mean of 0 over the
        sales, so an effect that no sale has is that of an average house.
        """
        for k, (block, knots) in enumerate(zip(self.curves, self.knots, strict=True)):
            own, ranks = shares[block[:-1]], np.cumsum(shares[block[:-1]])
            yield Prior(block[-1:], np.ones((1, 1)), "level", "gaps")
            if knots.size > 1:
                lines = np.c_[ranks - own / 2, knots]
                lines = _centred(lines, own)
                lines /= np.sqrt(np.maximum(own @ lines**2, 1e-300))
                yield Prior(block[:-1], lines, "line", f"line {k}")
            if knots.size > 2:
                steps = np.tri(knots.size, knots.size - 1, -1)
                yield Prior(block[:-1], _centred(steps, own), "bend", f"bend {k}")
        for k, block in enumerate(self.levels):
            if k not in self.many_levelled:
                own = shares[block]
                root = np.eye(block.size) - np.outer(own > 0, own)
                yield Prior(block, root, "level", f"level {k}")
            if (drifts := self.drifts[k]).size:
                root = _centred(np.eye(drifts.size), shares[block[self.drifting[k]]])
                yield Prior(drifts, root, "drift", f"drift {k}")
        if self.means.size:
            yield Prior(self.means, np.eye(self.means.size), "means", "means")


def _centred(columns: Array, shares: Array) -> Array:
    return columns - shares @ columns / (shares.sum() or 1.0)
