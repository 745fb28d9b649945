"""How a market may move, and what the sales say of it at some knots."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, optimize, special

from ..._tables.days import YEAR
from ..._typing import Array

# The standard deviation of log prices in a usual city, to which the usual sizes below refer.
_USUAL_SPREAD = 0.45
# How far the logarithm of each size may stray from the usual one, as a standard deviation.
_DOUBTS = {"slope": 0.7, "walk": 1.2, "season": 1.2, "noise": 1.5}
# The years of sales that it takes to find a season larger than the usual one.
_SEASON_SHOWS = 1.5


@dataclass(frozen=True)
class Movement:
    """Standard deviations on the scale of y, with time in years."""

    drift: float  # Of a slope that never changes.
    slope: float  # Of a slope that reverts to it.
    walk: float  # Of a random walk, after a year.
    season: float
    noise: float  # Shared by the sales around a knot, such as one deal. No part of the index.
    reversion: float = 2.0  # The years in which the slope does so.
    year: float = YEAR  # In days.

    @classmethod
    def usual(cls, spread: float) -> Self:
        """For a response with this standard deviation."""
        sizes = np.array([0.08, 0.06, 0.008, 0.008, 0.002]) * spread / _USUAL_SPREAD
        return cls(*sizes.tolist())

    def variogram(self, days: Array) -> Array:
        """The variance of the index's change over so many days."""
        years = np.abs(days) / self.year
        ages = years / self.reversion
        return (
            (self.drift * years) ** 2
            + 2 * (self.slope * self.reversion) ** 2 * (ages + np.expm1(-ages))
            + self.walk**2 * years
            + 2 * self.season**2 * (1 - np.cos(2 * np.pi * years))
        )

    def covariance(self, days: Array, others: Array) -> Array:
        """It holds for differences between dates. The level is the intercept's concern."""
        return -self.variogram(days[:, None] - others) / 2

    def at_knots(self, knots: Array) -> Array:
        """The same, with their noise."""
        return self.covariance(knots, knots) + self.noise**2 * np.eye(knots.size)


class Evidence(NamedTuple):
    """``values`` are ``contrasts`` times the index at the knots, plus standard normal errors."""

    knots: Array
    contrasts: Array
    values: Array

    @classmethod
    def of(cls, knots: Array, information: Array, score: Array) -> Self:
        """From normal equations that say nothing of the level."""
        sizes, axes = np.linalg.eigh(information)
        kept = sizes > 1e-9 * max(sizes.max(), 1e-300)
        roots, axes = np.sqrt(sizes[kept]), axes[:, kept].T
        contrasts = roots[:, None] * (axes - axes.mean(axis=1, keepdims=True))
        return cls(knots, contrasts, axes @ score / roots)

    def root(self, prior: Movement) -> Array:
        """The lower Cholesky factor of the values' covariance."""
        covariance = self.contrasts @ prior.at_knots(self.knots) @ self.contrasts.T
        floor = 1 + 1e-12 * np.trace(covariance)
        return np.linalg.cholesky(covariance + floor * np.eye(self.values.size))

    def fitted_prior(self, usual: Movement) -> Movement:
        """The sizes given the sales, under log-normal priors around the usual ones."""

        def prior_at(logs: Array) -> Movement:
            pairs = zip(_DOUBTS, np.exp(logs).tolist(), strict=True)
            return replace(usual, **{name: getattr(usual, name) * times for name, times in pairs})

        def loss(logs: Array) -> float:
            root = self.root(prior_at(logs))
            whitened = linalg.solve_triangular(root, self.values, lower=True)
            misfit = whitened @ whitened + np.sum((logs / [*_DOUBTS.values()]) ** 2)
            return float(misfit / 2 + np.log(root.diagonal()).sum())

        if not self.values.size:
            return usual
        # In a short span, a rise cannot be told from a season, and must not be forecast as one.
        is_short = np.ptp(self.knots) < _SEASON_SHOWS * YEAR
        bounds = [(-4, 0 if name == "season" and is_short else 4) for name in _DOUBTS]
        start = np.zeros(len(_DOUBTS))
        found = optimize.minimize(loss, start, bounds=bounds, options={"eps": 1e-5})
        # Rounded, so that rounding errors in y seldom reach the trees, which make steps of them.
        logs = np.round(found.x, 2)
        # Few sales leave these two open, and their modes would then make the band too narrow. So
        # take the posterior means of their variances.
        steps, means = np.linspace(-3, 3, 25), logs.copy()
        for name in ("slope", "walk"):
            axis = np.array([other == name for other in _DOUBTS])
            chances = special.softmax([-loss(logs + step * axis) for step in steps])
            means[axis] += np.round(np.log(chances @ np.exp(2 * steps)) / 2, 2)
        return prior_at(means)
