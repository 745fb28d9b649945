"""Estimating the index together with the houses' columns and a field, and resisting odd sales."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._inference.gross import robust_scale
from ..._inference.model import Model
from ..._typing import Array, Sparse
from ..._units.features import group_means
from ..kriging import Errors, Independent, Kriging
from ..residual_field import fit_gaussian, residual_problem
from ..ridge import Ridge
from ..sales import Sales
from ..stage import Training
from ..terms import Design
from .history import surprise
from .index import PriceIndex
from .odd_dates import in_crowds
from .prior import Evidence, Prior

# Each knot costs one solve with the field.
_MOST_KNOTS, _LEAST_SPACING = 130, 14
# An error counts in full up to the first of these standard deviations, and as that size up to the
# second. From there it fades, to nothing at the third.
_CLIPPED, _FADING, _IGNORED = 1.5, 4.0, 7.0
_ROUNDS = 4
# With no more sales than this, the index is fitted without a field.
_FEW_SALES = 16
# A column is a clock if no more than this share of its variance lies within months.
_CLOCK = 0.01


@dataclass
class Estimate:
    """The index, and the dated sales as it saw them."""

    index: PriceIndex
    days: Array
    cleaned: Array  # The responses of all sales, with the odd ones drawn in.
    errors: Array  # What the other sales leave of each, or 0 if it was not used.
    adjusted: Array  # The index plus that error, clipped.
    precisions: Array  # Of the adjusted values, or 0.
    field: Model | None = None  # Of what the index and the own columns leave.

    @cached_property
    def _hats(self) -> Sparse:
        return _hats(self.days, self.index.knots)

    def smoothed(self, kept: Array) -> Array:
        """The index at all sales from the adjusted values of these, taken as independent."""
        hats, index, weights = self._hats, self.index, self.precisions * kept
        if not weights.any():
            return np.zeros(self.days.size)
        totals = hats.T @ weights
        information = (hats.T @ hats.multiply(weights[:, None])).toarray()
        information -= np.outer(totals, totals) / totals.sum()
        score = hats.T @ (weights * (self.adjusted - np.average(self.adjusted, weights=weights)))
        evidence = Evidence.of(index.knots, information, score)
        return PriceIndex.given(evidence, index.prior, index.shares)(self.days)


def estimate_index(training: Training, days: Array) -> Estimate:
    """First without a field, whose parameters are then fitted to what that leaves.

    ``days`` has NaN for a sale without a date, which tells nothing of the index. Most sales of a
    large deal are left out in the same way.
    """
    sales, is_dated = training.sales, ~np.isnan(days)
    if (is_counted := is_dated & (sales.weights > 0)).any():
        is_dated[is_counted] = ~in_crowds(days[is_counted], sales.y[is_counted])
    weights = sales.weights * is_dated
    if not weights.any():
        weights = sales.given * is_dated
    knots = _choose_knots(days[weights > 0])
    days = np.where(weights > 0, days, np.clip(np.nan_to_num(days), knots[0], knots[-1]))
    usual = Prior.usual(_spread(sales.y[weights > 0]) or 1.0)
    fit = _Fit(sales.y, days, knots, weights, usual)
    design = _hedonic(sales, days, weights > 0)
    independent = Independent(weights)
    ridge = Ridge(design, sales.y, independent, weights)
    found = fit.under(independent, ridge, None)
    left = found.cleaned - found.index(days)
    residuals = sales.observations(left - ridge.for_response(left).fit(independent).trend)
    residuals = residuals.among(is_dated[sales.is_usable])
    if residuals.y.size > _FEW_SALES:
        problem = residual_problem(residuals, training.W, training.spatial)
        model = fit_gaussian(problem, training.spatial)
        with model.workspace.in_use():
            kriging = Kriging(model, sales)
            ridge = Ridge(design, left, kriging, weights)
            found = replace(fit.under(kriging, ridge, found), field=model)
    return replace(found, index=replace(found.index, surprise=_surprise(found, usual)))


@dataclass
class _Fit:
    y: Array
    days: Array
    knots: Array
    weights: Array
    usual: Prior

    def under(self, errors: Errors, ridge: Ridge, start: Estimate | None) -> Estimate:
        """Generalised least squares with these errors, on responses that are cleaned in rounds."""
        used, days = errors.used, self.days[errors.used]
        cleaned = self.y.copy() if start is None else start.cleaned.copy()
        market = np.zeros(self.y.size) if start is None else start.index(self.days)
        hats = _hats(days, self.knots)
        shares = hats.T @ self.weights[used] / self.weights[used].sum()
        columns = hats.toarray() - shares
        solved, precisions = ridge.whitened(columns), ridge.precisions
        information, prior = columns.T @ solved, self.usual if start is None else start.index.prior
        for count in range(_ROUNDS):
            left = (cleaned - market)[used]
            whole = ridge.whitened(left - left.mean()) / precisions + (self.y - cleaned)[used]
            clipped, variance = _clipped(whole * np.sqrt(precisions))
            clipped /= np.sqrt(precisions)
            cleaned[used] = self.y[used] - whole + clipped
            variance = max(variance, 1e-4 * self.usual.walk**2 * np.median(precisions))
            score = solved.T @ (cleaned[used] - cleaned[used].mean())
            evidence = Evidence.of(self.knots, information / variance, score / variance)
            if count == _ROUNDS // 2:
                prior = evidence.fitted_prior(self.usual)
            index, before = PriceIndex.given(evidence, prior, shares), market
            market = index(self.days)
        on_sales = np.zeros((3, self.y.size))
        moved = (before - market)[used]
        on_sales[:, used] = whole + moved, before[used] + clipped, precisions / variance
        return Estimate(index, self.days, cleaned, *on_sales)


def _spread(values: Array) -> float:
    return robust_scale(values) or float(values.std())


def _clipped(errors: Array) -> tuple[Array, float]:
    """Hampel's function of the errors, and the variance of a mean that is estimated with it."""
    center, scale = np.median(errors), _spread(errors) or 1.0
    sizes = np.abs(errors - center) / scale
    kept = np.interp(sizes, [0, _CLIPPED, _FADING, _IGNORED], [0, _CLIPPED, _CLIPPED, 0])
    variance = np.mean((scale * kept) ** 2) / np.mean(sizes <= _CLIPPED) ** 2
    return center + np.sign(errors - center) * scale * kept, float(variance)


def _choose_knots(days: Array) -> Array:
    """Evenly spaced, but only where there are sales, so that a stray date costs no detail."""
    days, spacing = np.unique(days), float(_LEAST_SPACING)
    while True:
        steps = (days[-1] - days) / spacing
        knots = days[-1] - spacing * np.union1d(np.floor(steps), np.ceil(steps))[::-1]
        if days.size <= min(knots.size, _MOST_KNOTS):
            return days
        if knots.size <= _MOST_KNOTS:
            return knots
        spacing *= 1.1


def _hats(days: Array, knots: Array) -> Sparse:
    """From values at the knots to those on straight lines between them."""
    at = np.interp(days, knots, np.arange(knots.size))
    lower, rows = np.floor(at).astype(int), np.tile(np.arange(days.size), 2)
    columns = np.r_[lower, np.minimum(lower + 1, knots.size - 1)]
    shares = np.r_[1 - (at - lower), at - lower]
    return sparse.csr_array((shares, (rows, columns)), shape=(days.size, knots.size))


def _hedonic(sales: Sales, days: Array, is_used: Array) -> Design:
    """Of the houses' own columns. One such as the year of sale would compete with the index."""
    months = days[is_used].astype("M8[D]").astype("M8[M]")
    distinct, of_sales = np.unique(months, return_inverse=True)
    own, spare = sales.inputs.own.copy(), months.size - distinct.size
    if spare >= 10:
        values = np.nan_to_num(own[is_used])
        within = values - group_means(of_sales, values, distinct.size)[0][of_sales]
        own[:, np.sum(within**2, axis=0) / spare <= _CLOCK * values.var(axis=0)] = 0.0
    inputs = replace(sales.inputs, own=own)
    return Design.of(inputs, sales.units, with_neighbours=False).without_factors()


def _surprise(found: Estimate, usual: Prior) -> Prior:
    knots = found.index.knots
    nearest = np.interp(found.days, knots, np.arange(knots.size)).round().astype(int)
    totals = np.bincount(nearest, found.precisions, knots.size)
    sums = np.bincount(nearest, found.precisions * found.adjusted, knots.size)
    has_sales = totals > 0
    means, variances = sums[has_sales] / totals[has_sales], 1 / totals[has_sales]
    return surprise(found.index, usual, knots[has_sales], means, variances)
