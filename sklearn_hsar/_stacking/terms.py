"""The columns of an additive model. Numbers enter by their ranks, so no value can run away."""

from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from .._typing import Array, Sparse
from .effects import Curve, Effects, Levels
from .inputs import Inputs

# The prior standard deviation of a coefficient, by kind of column, up to the penalty.
_SCORE, _RAMP, _DUMMY, _NEIGHBOURS = 0.5, 0.4, 0.7, 0.3
_RAMPS, _MOST_RANKS = 9, 200
# A category with more levels than this is sparse, and has a penalty of its own.
_MANY_LEVELS = 30


class Term(NamedTuple):
    """Columns of the design on the sales, and the effect that coefficients for them amount to."""

    columns: Array
    effect: Callable[[Array], Curve | Levels]


class Factor(NamedTuple):
    """A category with many levels."""

    column: int
    dummies: Sparse
    is_shared: Array  # The levels of several units, which alone show how much levels differ.


class Design:
    """Dense columns, scaled so that one penalty suits them all, and factors."""

    def __init__(self, terms: list[Term], factors: list[Factor], n_sales: int) -> None:
        self._effects = [(term.columns.shape[1], term.effect) for term in terms]
        self.dense = np.hstack([np.empty((n_sales, 0)), *(term.columns for term in terms)])
        self.factors = factors

    @classmethod
    def of(cls, inputs: Inputs, units: Array, with_neighbours: bool) -> "Design":
        terms, factors = [], []
        for j in np.flatnonzero(~inputs.is_coordinate & ~inputs.is_date).tolist():
            values = inputs.own[:, j]
            if not inputs.is_category[j]:
                terms += [] if np.isnan(values).all() else [_number(j, values)]
            elif values.max() < _MANY_LEVELS:
                terms.append(_category(j, values.astype(int)))
            elif (factor := _factor(j, values.astype(int), units)).is_shared.any():
                factors.append(factor)
        if with_neighbours:
            means = enumerate([*inputs.near.T, *inputs.far.T], inputs.own.shape[1])
            terms += [_neighbourhood(j, values) for j, values in means if values.std() > 0]
        return cls(terms, factors, units.size)

    def without_factors(self) -> "Design":
        design = copy(self)
        design.factors = []
        return design

    def effects(self, beta: Array) -> Effects:
        """``beta`` has the intercept, then the dense columns' coefficients, then the factors'."""
        found, start = [], 1
        for width, effect in self._effects:
            found.append(effect(beta[start : start + width]))
            start += width
        for factor in self.factors:
            width = factor.is_shared.size
            found.append(Levels(factor.column, np.append(beta[start : start + width], 0.0)))
            start += width
        curves = [effect for effect in found if isinstance(effect, Curve)]
        return Effects(float(beta[0]), curves, [e for e in found if isinstance(e, Levels)])


def _number(j: int, values: Array) -> Term:
    """A dummy for two values. Else the normal score, and ramps whose penalty is on roughness."""
    is_gap = np.isnan(values)
    distinct, counts = np.unique(values[~is_gap], return_counts=True)
    kept = np.unique(np.linspace(0, distinct.size - 1, _MOST_RANKS).astype(int))
    ranks = np.array([distinct, (np.cumsum(counts) - counts / 2) / counts.sum()])[:, kept]
    low, high = special.ndtri(ranks[1, [0, -1]])
    knots = np.linspace(low, high, min(_RAMPS, kept.size - 1) + 1)

    def shapes(scores: Array) -> Array:
        ramps = np.clip((scores[:, None] - knots[:-1]) / np.diff(knots), 0, 1)
        return ramps * _DUMMY if kept.size <= 2 else np.c_[scores * _SCORE, ramps * _RAMP]

    def effect(beta: Array) -> Curve:
        own, of_gap = (beta[:-1], beta[-1] * _DUMMY) if is_gap.any() else (beta, 0.0)
        gap = float(shapes(np.zeros(1))[0] @ own + of_gap)
        return Curve(j, knots, shapes(knots) @ own, gap, ranks)

    columns = shapes(np.nan_to_num(special.ndtri(np.interp(values, *ranks))) * ~is_gap)
    return Term(np.c_[columns, is_gap * _DUMMY] if is_gap.any() else columns, effect)


def _category(j: int, codes: Array) -> Term:
    columns = np.eye(codes.max() + 1)[codes] * _DUMMY
    return Term(columns, lambda beta: Levels(j, np.append(beta * _DUMMY, 0.0)))


def _factor(j: int, codes: Array, units: Array) -> Factor:
    dummies = sparse.csr_array((np.ones(codes.size), codes, np.arange(codes.size + 1)))
    pairs = np.unique(np.column_stack([codes, units]), axis=0)
    return Factor(j, dummies, np.bincount(pairs[:, 0]) > 1)


def _neighbourhood(j: int, values: Array) -> Term:
    """A straight line, up to three standard deviations from the mean."""
    knots = values.mean() + values.std() * np.array([-3.0, 3.0])
    heights = np.array([-3.0, 3.0]) * _NEIGHBOURS
    columns = np.interp(values, knots, heights)[:, None]
    return Term(columns, lambda beta: Curve(j, knots, heights * beta[0], 0.0))
