"""An additive model under a spatial field, by ridge regression with a leave-one-out penalty."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from sklearn.preprocessing import OneHotEncoder

from .._inference.model import Model
from .._linalg.patterns import invert_order
from .._typing import Array
from .inputs import Inputs

# Limits on the dummies: of one column, and of all.
_MOST_LEVELS, _MOST_DUMMIES = 100, 600
# Rows, and columns, in one block of work.
_ROWS, _COLUMNS = 20_000, 32
# The prior standard deviation of a coefficient, by kind of column, up to the penalty.
_SCORE, _RAMP, _DUMMY, _NEIGHBOURS = 0.5, 0.4, 0.7, 0.3
_RAMPS = 9


@dataclass
class Terms:
    """The columns of the design. Numbers enter by their ranks, so no value can run away."""

    knots: list[Array]  # For each number: distinct observed values, and their mean ranks.
    numbers: Array
    with_gaps: Array
    dummies: Any
    moments: Array  # The mean and deviation of the neighbourhood means.

    @classmethod
    def of(cls, inputs: Inputs) -> "Terms":
        knots, numbers = [], []
        for j in np.flatnonzero(~inputs.is_category & ~inputs.is_coordinate):
            values = np.sort(inputs.own[np.isfinite(inputs.own[:, j]), j])
            distinct, first, counts = np.unique(values, return_index=True, return_counts=True)
            if distinct.size:
                kept = np.unique(np.linspace(0, distinct.size - 1, 200).astype(int))
                knots.append(np.array([distinct, (first + counts / 2) / values.size])[:, kept])
                numbers.append(j)
        dummies, count = None, int(inputs.is_category.sum())
        if count:
            most = min(_MOST_LEVELS, max(_MOST_DUMMIES // count, 30))
            dummies = OneHotEncoder(handle_unknown="infrequent_if_exist", max_categories=most)
            dummies.set_output(transform="default").fit(inputs.own[:, inputs.is_category])
        around = np.hstack([inputs.near, inputs.far])
        with_gaps = np.flatnonzero(
            np.isnan(inputs.own).any(axis=0) & ~inputs.is_category & ~inputs.is_coordinate
        )
        moments = np.array(
            [around.mean(axis=0), np.where(around.std(axis=0) > 0, around.std(axis=0), np.inf)]
        )
        return cls(knots, np.array(numbers, dtype=int), with_gaps, dummies, moments)

    def design(self, inputs: Inputs, with_neighbours: bool = True) -> Array:
        """The columns are scaled so that one penalty suits them all."""
        parts = [np.isnan(inputs.own[:, self.with_gaps]) * _DUMMY]
        for j, (values, ranks) in zip(self.numbers, self.knots, strict=True):
            rank = np.nan_to_num(np.interp(inputs.own[:, j], values, ranks), nan=0.5)
            parts.append(_shapes(rank, ranks))
        if self.dummies is not None:
            parts.append(
                self.dummies.transform(inputs.own[:, inputs.is_category]).toarray() * _DUMMY
            )
        if with_neighbours:
            around = (np.hstack([inputs.near, inputs.far]) - self.moments[0]) / self.moments[1]
            parts.append(np.clip(around, -3, 3) * _NEIGHBOURS)
        return np.hstack(parts)

    def predict(self, inputs: Inputs, beta: Array, with_neighbours: bool = True) -> Array:
        rows = np.arange(len(inputs.own))
        blocks = np.split(rows, rows[_ROWS::_ROWS])
        parts = [self.design(inputs.take(block), with_neighbours) @ beta[1:] for block in blocks]
        return beta[0] + np.concatenate(parts)


def _shapes(rank: Array, ranks: Array) -> Array:
    """A dummy for two values. Else the normal score, and ramps whose penalty is on roughness."""
    if ranks.size <= 2:
        return ((rank - ranks[0]) / (np.ptp(ranks) or 1.0) * _DUMMY)[:, None]
    score, (low, high) = special.ndtri(rank), special.ndtri(ranks[[0, -1]])
    edges = np.linspace(low, high, min(_RAMPS, ranks.size - 1) + 1)
    ramps = np.clip((score[:, None] - edges[:-1]) / np.diff(edges), 0, 1)
    return np.column_stack([score * _SCORE, ramps * _RAMP])


class Ridge(NamedTuple):
    """The arrays after ``beta`` are for each observation, from a fit without it."""

    beta: Array  # The intercept first.
    trend: Array
    errors: Array


def fit_ridge(
    design: Array, y: Array, solve: Callable[[Array], Array], diagonal: Array, weights: Array
) -> Ridge:
    """``solve`` applies the inverse covariance of y, and ``diagonal`` is that inverse's."""
    center, level = design.mean(axis=0), y.mean()
    columns = np.column_stack([np.ones(y.size), design - center])
    solved = np.hstack(
        [solve(columns[:, j : j + _COLUMNS]) for j in range(0, columns.shape[1], _COLUMNS)]
    )
    # A column this long is as good as free of the penalty.
    columns[:, 0], solved[:, 0] = 30 * columns[:, 0], 30 * solved[:, 0]
    sizes, axes = np.linalg.eigh(columns.T @ solved)
    columns, solved, residual = columns @ axes, solved @ axes, solve(y[:, None] - level)[:, 0]
    penalties = np.geomspace(1e-2, 1e4, 19) * diagonal.mean()
    shrunk = 1 / (np.maximum(sizes, 0)[:, None] + penalties)
    betas = shrunk * (solved.T @ (y - level))[:, None]
    precisions = np.maximum(diagonal[:, None] - solved**2 @ shrunk, 1e-12 * diagonal[:, None])
    errors = (residual[:, None] - solved @ betas) / precisions
    best = int(np.argmin(weights @ errors**2))
    beta, errors = betas[:, best], errors[:, best]
    trend = level + columns @ beta - (columns * solved) @ shrunk[:, best] * errors
    beta = axes @ beta
    return Ridge(np.r_[level + 30 * beta[0] - center @ beta[1:], beta[1:]], trend, errors)


def plain_ridge(design: Array, y: Array, weights: Array) -> Ridge:
    return fit_ridge(design, y, lambda b: b * weights[:, None], weights, weights)


def ridge_under_field(design: Array, model: Model, weights: Array) -> tuple[Ridge, Array]:
    """With the covariance of that model, on its observations. Also the field on all units."""
    y, params = model.problem.observations.y, model.estimate.params
    with model.workspace.in_use():
        covariance, incidence = model.likelihood.covariance, model.likelihood.incidence
        back = invert_order(incidence.order)

        def solve(b: Array) -> Array:
            return incidence.scale(
                covariance.solve(params, incidence.scale(b[incidence.order]))[0]
            )[back]

        diagonal = incidence.scale(covariance.precision_diagonal(params), 2)[back]
        ridge = fit_ridge(design, y, solve, diagonal, weights)
        return ridge, model.workspace.smooth(params, y - ridge.beta[0] - design @ ridge.beta[1:])
