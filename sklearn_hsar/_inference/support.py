"""Predictions that the observed rows cannot support.

Either most of a row's variance comes from the coefficients, or it needs one that has no estimate.
"""

from typing import NamedTuple

import numpy as np

from .._model.redundancy import observed_design
from .._typing import Array
from .model import Model
from .predictions import Query

# The coefficients may add so many times the variance of the noise and the field's own shock.
_MOST_LEVERAGE = 10.0
# Many observations pin a slope down, but only over their range. So many times its width beyond
# that, the slope is in as much doubt.
_WIDTHS = 10.0
# A row breaks a relation among the columns by more than this share of the terms' ranges.
_BROKEN = 1e-5
# In H-SAM, the share of a failed test that must reach a neighbour to count there.
_REACHES = 0.05


class Failure(NamedTuple):
    rows: Array  # The worst first.
    column: int
    estimable: bool


class _Support:
    def __init__(self, model: Model) -> None:
        X, basis = model.problem.X, model.basis
        seen = model.problem.observed_rows(X)
        self.redundant = np.flatnonzero(basis.redundant)
        # H-SAM can estimate a column from the unobserved units alone.
        constant = (np.ptp(seen, axis=0) == 0) & ~basis.redundant
        low = np.where(constant, np.nanmin(X, axis=0), seen.min(axis=0))
        high = np.where(constant, np.nanmax(X, axis=0), seen.max(axis=0))
        self.low, self.high, self.center = low, high, seen.mean(axis=0) * basis.intercept
        self.reach = np.where(basis.redundant | (high == low), np.inf, _WIDTHS * (high - low))
        root = basis.to_original()[1:] @ model.beta_root()
        self.covariance = root @ root.T / model.estimate.sigma2 / _MOST_LEVERAGE
        self.relations, self.slack = np.zeros((X.shape[1] + 1, 0)), np.zeros(0)
        if self.redundant.size:
            self._find_relations(model)

    def _find_relations(self, model: Model) -> None:
        """Each redundant column, less what the others say of it where the likelihood looks."""
        X, basis = model.problem.X, model.basis
        seen = observed_design(model.problem, basis.center)
        Z = np.c_[seen[:, -1:][:, : int(basis.intercept)], seen[:, :-1] @ basis.rotation]
        slopes = np.linalg.lstsq(Z, seen[:, self.redundant], rcond=None)[0]
        self.relations = -basis.to_original() @ slopes
        self.relations[0] -= basis.center[self.redundant]
        self.relations[1 + self.redundant, np.arange(self.redundant.size)] = 1.0
        sizes = np.abs(self.relations[1:]).T
        spread = np.nanmax(X, axis=0) - np.nanmin(X, axis=0)
        rounding = 4e-7 * np.maximum(np.abs(self.low), np.abs(self.high))
        self.slack = sizes @ (_BROKEN * np.minimum(spread, self.high - self.low) + rounding)
        self.slack += 1e-9 * spread[self.redundant] + 1e-300

    def excess(self, X: Array) -> Array:
        """Above 1 where a column's coefficient is in doubt, and then where a relation is broken."""
        far = np.square(np.maximum(X - self.high, self.low - X).clip(0) / self.reach)
        if X.shape[1]:
            # A row's leverage is blamed on the column that adds most to it.
            centered = X - self.center
            parts = centered @ self.covariance * centered
            far[np.arange(len(X)), parts.argmax(axis=1)] += parts.sum(axis=1)
        broken = np.abs(self.relations[0] + X @ self.relations[1:])
        return np.hstack([np.where(far > 1, far, 0.0) ** 0.5, (broken > self.slack) / _REACHES])


def _on_units(model: Model, support: _Support, X: Array) -> tuple[Array, Array]:
    """The tests that some unit fails, and each unit's excess in them."""
    excess = support.excess(X)
    failed = np.flatnonzero(excess.any(axis=0))
    excess, workspace = excess[:, failed], model.workspace
    if not failed.size:
        return failed, excess
    scaled = excess / np.where(failed < support.low.size, _REACHES, 1.0)
    as_fitted = (X == model.problem.X).all(axis=1, keepdims=True)
    with workspace.in_use():
        old, new = (
            np.abs(workspace.mean.trend(workspace.solve_filter, model.estimate.rho, scaled * some))
            for some in (as_fitted, ~as_fitted)
        )
    # What spilled onto an observed unit at fit has been seen there.
    return failed, np.maximum(excess, new + old * ~workspace.is_observed[:, None])


def doubts(model: Model, query: Query) -> list[Failure]:
    support = model.remember("support", lambda: _Support(model))
    if query.changed_X is None:
        failed, excess = model.remember(
            "excess", lambda: _on_units(model, support, model.problem.X)
        )
    else:
        failed, excess = _on_units(model, support, query.changed_X)
    new, p, own = support.excess(query.new_X), support.low.size, None
    if query.offsets is not None:
        # Rows then have covariates of their own, and are judged by those.
        rows = query.gather(
            model.problem.X if query.changed_X is None else query.changed_X, query.new_X
        )
        rows[:, : query.offsets.shape[1]] += query.offsets
        own = support.excess(rows)
    found: list[Failure] = []
    if not (failed.size or new.any() or own is not None):
        return found
    for test in np.union1d(
        failed, np.flatnonzero((new if own is None else own).any(axis=0))
    ).tolist():
        values = query.gather(excess[:, failed == test].sum(axis=1), new[:, test])
        if own is not None:
            values = np.where(query.offsets.any(axis=1), own[:, test], values)  # type: ignore[union-attr]
        rows = np.argsort(-values, kind="stable")[: np.count_nonzero(values > 1)]
        found.append(Failure(rows, test if test < p else support.redundant[test - p], test < p))
    return [doubt for doubt in found if doubt.rows.size]
