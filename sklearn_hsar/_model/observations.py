"""Observed responses: which unit each belongs to, and its weight."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._typing import Array, Sparse
from .terms import Term


@dataclass
class Observations:
    """One entry for each observed response, with error variance ``sigma2_eps / weights``."""

    units: Array
    y: Array
    rows: Array  # Among those given to fit.
    weights: Array | None = None
    offsets: Array | None = None  # Of the rows' covariates from their units' means.
    # Where the model's units are spots: the user's unit that each response belongs to.
    members: Array | None = None
    terms: tuple[Term, ...] = ()  # Beside the field.

    @classmethod
    def of_rows(
        cls,
        units: Array,
        y: Array,
        weights: Array | None = None,
        offsets: Array | None = None,
        members: Array | None = None,
        terms: tuple[Term, ...] = (),
    ) -> "Observations":
        """A row with NaN in y, or a weight of 0, is no observation."""
        is_seen = ~np.isnan(y) & (True if weights is None else weights > 0)
        return cls(units, y, np.arange(y.size), weights, offsets, members, terms).among(is_seen)

    def among(self, kept: Array) -> "Observations":
        optional = (self.weights, self.offsets, self.members)
        weights, offsets, members = (None if given is None else given[kept] for given in optional)
        required = self.units[kept], self.y[kept], self.rows[kept]
        terms = tuple(term.among(kept) for term in self.terms)
        return Observations(*required, weights, offsets, members, terms)

    @property
    def weights_or_ones(self) -> Array:
        return np.ones(self.y.size) if self.weights is None else self.weights

    @cached_property
    def weight_scale(self) -> float:
        """The geometric mean. The solvers see weights over this, so their scale is immaterial."""
        if self.weights is None or np.ptp(self.weights) == 0:
            return 1.0 if self.weights is None else float(self.weights[0])
        return float(np.exp(np.log(self.weights).mean()))

    @cached_property
    def relative_weights(self) -> Array | None:
        """None where all are equal."""
        is_plain = self.weights is None or np.ptp(self.weights) == 0
        return None if self.weights is None or is_plain else self.weights / self.weight_scale

    @cached_property
    def has_repeats(self) -> bool:
        return bool(np.bincount(self.units).max() > 1)

    @property
    def is_plain(self) -> bool:
        """Whether each observed unit has one response, and all have the same weight."""
        return self.relative_weights is None and not self.has_repeats

    @cached_property
    def has_term_for_units(self) -> bool:
        """Whether some term has an effect for each unit, as the field has at rho = 0."""
        units = np.unique(self.units, return_inverse=True)[1]
        return any(
            np.unique(term.levels).size
            == np.unique(units * term.size + term.levels).size
            == units.max() + 1
            for term in self.terms
        )


class Incidence:
    """The matrix G from units to observations, with the root of each observation's weight.

    Scaled by those roots, the observations have equal error variances. They are sorted by unit:
    observation k here is ``order[k]`` of those given.
    """

    def __init__(self, units: Array, n_units: int, weights: Array | None = None) -> None:
        self.order, self.n_units, self.size = np.argsort(units, kind="stable"), n_units, units.size
        self.units = units[self.order]
        self.weights = None if weights is None else weights[self.order]
        self._roots = None if self.weights is None else np.sqrt(self.weights)
        self._starts = np.flatnonzero(np.diff(self.units, prepend=-1))
        self.observed = self.units[self._starts]
        self.n_repeats = self.size - self.observed.size
        self.totals = np.bincount(self.units, self.weights, n_units).astype(float)  # diag G'G
        self.is_plain = self.weights is None and not self.n_repeats
        self.is_identity = self.is_plain and self.size == n_units

    def scale(self, values: Array, power: int = 1) -> Array:
        """Values on the observations, times that power of the roots of their weights."""
        return values if self._roots is None else (values.T * self._roots**power).T

    def scaled_rows(self, columns: Array, width: int) -> Sparse:
        """A row for each observation, with the root of its weight in its column."""
        roots, ends = self.scale(np.ones(self.size)), np.arange(self.size + 1)
        return sparse.csr_array((roots, columns, ends), (self.size, width))

    def take(self, values: Array) -> Array:
        """G values."""
        return values if self.is_identity else self.scale(values[self.units])

    def pad(self, r: Array) -> Array:
        """G' r."""
        if self.is_identity:
            return r
        padded, r = np.zeros((self.n_units, *r.shape[1:]), order="F"), self.scale(r)
        padded[self.observed] = np.add.reduceat(r, self._starts) if self.n_repeats else r
        return padded

    def per_weight(self, values: Array) -> Array:
        """inv(G'G) values, on the observed units."""
        if self.is_plain:
            return values
        return (values.T / np.where(self.totals > 0, self.totals, 1.0)).T

    def within(self, r: Array) -> Array:
        """What r differs by within units, which no field can explain."""
        shares = self.totals[self.units] > (1.0 if self.weights is None else self.weights)
        return ((r - self.take(self.per_weight(self.pad(r)))).T * shares).T

    def unweighted(self) -> "Incidence":
        return self if self.weights is None else Incidence(self.units, self.n_units)
