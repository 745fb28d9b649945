"""A fitted additive model, as tables to look values up in. No constant of the fit is needed."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._saving.codecs import list_of, record
from .._typing import Array
from .inputs import Inputs


@dataclass
class Curve:
    """The effect of a number: straight between the knots, and level beyond them."""

    column: int  # Of ``Inputs.matrix``.
    knots: Array
    effects: Array
    gap: float  # The effect of NaN.
    ranks: Array | None = None  # Values and their ranks. The knots are then normal scores.

    def __call__(self, values: Array) -> Array:
        at = values if self.ranks is None else special.ndtri(np.interp(values, *self.ranks))
        return np.where(np.isnan(values), self.gap, np.interp(at, self.knots, self.effects))


@dataclass
class Levels:
    """The effect of each code of a category and, last, that of a level with no sale."""

    column: int
    effects: Array

    def __call__(self, codes: Array) -> Array:
        return self.effects[np.nan_to_num(codes, nan=-1).astype(int)]


@dataclass
class Effects:
    intercept: float
    curves: list[Curve]
    levels: list[Levels]

    def predict(self, inputs: Inputs) -> Array:
        total = np.full(len(inputs.own), self.intercept)
        columns = [*inputs.own.T, *inputs.near.T, *inputs.far.T]
        terms: list[Curve | Levels] = [*self.curves, *self.levels]
        for term in terms:
            total += term(columns[term.column])
        return total

    def by_column(self, inputs: Inputs) -> Array:
        """The effect of each of ``inputs.own``."""
        found = np.zeros(inputs.own.shape)
        terms: list[Curve | Levels] = [*self.curves, *self.levels]
        for term in terms:
            if term.column < inputs.own.shape[1]:
                found[:, term.column] = term(inputs.own[:, term.column])
        return found


_CURVE = record(Curve, column="column", knots="knots", effects="effects", gap="gap", ranks="ranks")
_LEVELS = record(Levels, column="column", effects="effects")
EFFECTS = record(
    Effects,
    intercept="intercept",
    curves=("curves", list_of(_CURVE)),
    levels=("levels", list_of(_LEVELS)),
)
