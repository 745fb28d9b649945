"""Where the rows of a later table fall on the graph."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from .._naming import row_names
from .._tables.table import Table
from .._typing import Array, Sparse
from .._warn import warn
from ..exceptions import UnitMatchWarning
from .features import Features
from .graph import Graph
from .places import check_one_place_each, is_placed, places_of, warn_of_far_rows


@dataclass
class Placement:
    """Among the units, -1 - k is new unit k. Among the nodes, it has row k of ``new_weights``."""

    features: Array  # Of each row, at its unit's place.
    units: Array
    nodes: Array
    new_weights: Sparse
    is_stranded: Array  # Whether it is a new location with no fitted neighbour.
    is_far: Array  # Whether it is any other new location that is far from all units.

    @classmethod
    def without_doubts(cls, features: Array, units: Array, nodes: Array, weights: Sparse) -> Self:
        return cls(features, units, nodes, weights, *np.zeros((2, units.size), dtype=bool))

    def take(self, rows: Array) -> "Placement":
        features, units, nodes = self.features[rows], self.units[rows], self.nodes[rows]
        doubts = self.is_stranded[rows], self.is_far[rows]
        return Placement(features, units, nodes, self.new_weights, *doubts)

    def new_places(self, coordinates: Array) -> Array:
        """Of the new nodes. ``coordinates`` are positions among the features."""
        places, is_new = np.zeros((self.new_weights.shape[0], 2)), self.nodes < 0
        if is_new.any():
            places[-1 - self.nodes[is_new]] = self.features[is_new][:, coordinates]
        return places

    def warn_of_places(self, index: Array | None) -> None:
        if self.is_stranded.any():
            warn(
                f"Rows {row_names(index, np.flatnonzero(self.is_stranded))} of X are new locations "
                "with no fitted neighbour, so they are predicted as islands, from their covariates "
                "alone. Check their coordinates, or use a larger radius or KNNWeights.",
                UnitMatchWarning,
            )
        warn_of_far_rows(index, self.is_far)


def place(
    table: Table, units: Array, id_column: int | None, features: Features, graph: Graph
) -> Placement:
    rows = features.of_rows(table, units)
    known, is_new = np.maximum(units, 0), units < 0
    nodes, weights = graph.nodes_of(known), graph.no_weights
    if graph.builder is None:
        # Only where W was left out can a unit be new.
        weights = sparse.csr_array((-units.min(initial=0), graph.size))
        return Placement.without_doubts(rows, units, units.copy(), weights)
    spots, places = rows[:, features.coordinates], graph.places[known]
    # A unit that had no place at fit is a new location, once some row gives it one.
    if (is_lost := ~is_new & ~is_placed(places)).any():
        is_new[is_lost] = np.isin(units[is_lost], units[is_lost & is_placed(spots)])
    if (is_distant := ~is_new).any():
        is_distant[~is_new] = graph.map.are_distant(places[~is_new], spots[~is_new])
    if is_new.any():
        distinct, new = np.unique(-units[is_new], return_inverse=True)
        found, is_distant[is_new] = places_of(
            new, spots[is_new], distinct.size, graph.builder, graph.map
        )
        new_nodes, weights = graph.attach(found)
        nodes[is_new], places[is_new] = new_nodes[new], found[new]
    check_one_place_each(table, id_column, is_distant)
    rows[:, features.coordinates] = places
    return Placement(
        rows, units, nodes, weights, *_off_the_map(places, is_new, nodes, weights, graph)
    )


def _off_the_map(
    spots: Array, is_new: Array, nodes: Array, weights: Sparse, graph: Graph
) -> tuple[Array, Array]:
    """The new units that have no fitted neighbour, and the others that are far from the map."""
    is_far = is_new & is_placed(spots)
    is_stranded = is_far & (nodes < 0)
    if is_far.any():
        is_stranded[is_stranded.copy()] = np.diff(weights.indptr)[-1 - nodes[is_stranded]] == 0
        is_far[is_far.copy()] = graph.map.are_far(spots[is_far])
    return is_stranded, is_far & ~is_stranded
