"""Where the rows of a later table fall on the graph."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._naming import row_names
from .._typing import Array, Sparse
from .._warn import warn
from ..exceptions import UnitMatchWarning
from .features import Features
from .graph import Graph
from .places import is_placed, places_of, warn_of_distant_rows, warn_of_far_rows


@dataclass
class Placement:
    """Among the units, -1 - k is new unit k. Among the nodes, it has row k of ``new_weights``."""

    features: Array  # Of each row, at its unit's place.
    units: Array
    nodes: Array
    new_weights: Sparse
    is_distant: Array  # Whether the row's own coordinates are far from that place.

    def take(self, rows: Array) -> "Placement":
        features, units, nodes = self.features[rows], self.units[rows], self.nodes[rows]
        return Placement(features, units, nodes, self.new_weights, self.is_distant[rows])


def place(rows: Array, units: Array, features: Features, graph: Graph) -> Placement:
    """``rows`` has the features as they were given, and is overwritten."""
    known, is_new = np.maximum(units, 0), units < 0
    nodes, weights = graph.nodes_of(known), graph.no_weights
    if graph.builder is None:
        # Only where W was left out can a unit be new.
        weights = sparse.csr_array((-units.min(initial=0), graph.size))
        return Placement(rows, units, units.copy(), weights, np.zeros(units.size, dtype=bool))
    spots, places = rows[:, features.coordinates], graph.places[known]
    # A unit that had no place at fit is a new location, once some row gives it one.
    is_found = ~is_new & ~is_placed(places)
    is_found[is_found] = np.isin(units[is_found], units[is_found & is_placed(spots)])
    is_new |= is_found
    is_distant = ~is_new
    is_distant[~is_new] = graph.map.are_distant(places[~is_new], spots[~is_new])
    if is_new.any():
        distinct, new = np.unique(-units[is_new], return_inverse=True)
        found, is_distant[is_new] = places_of(
            new, spots[is_new], distinct.size, graph.builder, graph.map
        )
        new_nodes, weights = graph.attach(found)
        nodes[is_new], places[is_new] = new_nodes[new], found[new]
    rows[:, features.coordinates] = places
    return Placement(rows, units, nodes, weights, is_distant)


def off_the_map(placement: Placement, spots: Array, graph: Graph) -> tuple[Array, Array]:
    """The new locations that have no fitted neighbour, and the others that are far from all."""
    is_new = (placement.nodes < 0) & is_placed(spots)
    is_stranded, is_far = is_new.copy(), is_new.copy()
    if is_new.any():
        links = np.diff(placement.new_weights.indptr)
        is_stranded[is_new] = links[-1 - placement.nodes[is_new]] == 0
        is_far[is_new] = graph.map.are_far(spots[is_new])
    return is_stranded, is_far & ~is_stranded


def warn_of_places(placement: Placement, spots: Array, graph: Graph, index: Array | None) -> None:
    """``spots`` are the coordinates among the placement's features."""
    warn_of_distant_rows(index, placement.is_distant)
    is_stranded, is_far = off_the_map(placement, spots, graph)
    if is_stranded.any():
        warn(
            f"Rows {row_names(index, np.flatnonzero(is_stranded))} of X are new locations with no "
            "fitted neighbour, so they are predicted as islands, from their covariates alone. "
            "Check their coordinates, or use a larger radius or KNNWeights.",
            UnitMatchWarning,
        )
    warn_of_far_rows(index, is_far)
