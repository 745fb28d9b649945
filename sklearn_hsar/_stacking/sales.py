"""The observed rows of X, as the stages learn from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._model.observations import Observations
from .._typing import Array
from .inputs import Inputs
from .terms import Design


@dataclass
class Sales:
    """In the order of their units, so that the order of X's rows is immaterial."""

    inputs: Inputs
    units: Array
    nodes: Array  # Of the field: the graph's, or the pools.
    y: Array
    rows: Array  # Among those given to fit.
    given: Array  # sample_weight
    trust: Array  # From 1 down to 0, for gross errors and for copies of a sale.

    @property
    def weights(self) -> Array:
        return self.trust * self.given

    @property
    def is_usable(self) -> Array:
        """Whether a sale can inform a field."""
        return self.inputs.is_placed & (self.trust > 0)

    @cached_property
    def own_design(self) -> Design:
        """Without the neighbourhood's columns, so that it also serves rows with no place."""
        return Design.of(self.inputs, self.units, with_neighbours=False)

    def at_rows(self, rows: Array) -> Array:
        """The positions among the sales of these rows of X."""
        order = np.argsort(self.rows)
        return order[np.searchsorted(self.rows[order], rows)]

    def observations(self, y: Array, offsets: Array | None = None) -> Observations:
        """Of the usable sales, with these responses. ``offsets`` are for the rows of X."""
        usable = self.is_usable
        rows = self.rows[usable]
        offsets = None if offsets is None else offsets[rows]
        return Observations(self.nodes[usable], y[usable], rows, self.weights[usable], offsets)
