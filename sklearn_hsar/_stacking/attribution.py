"""What each of a house's own columns adds to its value, by the parts of the model itself."""

import numpy as np
from scipy import sparse

from .._typing import Array, Sparse
from .additive import Additive
from .boosting import Booster, mean_of_unseen
from .rows import Rows
from .valuer import Valuer


def attributed(valuer: Valuer, rows: Rows) -> Array:
    """Of each number and then each category, up to a constant. It needs the default trend."""
    features, (linear, additive, corrected, trend) = valuer.features, valuer.shares
    design, n_numbers = features.design, len(features.design.knots)
    matrix, count = design.matrix(rows), n_numbers + len(design.n_levels)
    learnt = features.learnt(valuer.additive, rows, matrix)

    def of_terms(model: Additive, kept: Array | float = 1.0) -> Array:
        return _by_owner(matrix, model.effects * kept, design.owners, count)

    def of_trees(boosters: list[Booster], X: Array) -> Array:
        return mean_of_unseen(lambda k, at: boosters[k].contributions(X[at]), valuer.is_seen(rows))

    terms, numbers, first = of_terms(valuer.additive), slice(1, 1 + n_numbers), rows.own.shape[1]
    found = of_trees(valuer.corrections, features.for_correction(rows, learnt))
    correction = np.hstack([found[:, numbers], found[:, first + 3 :]])
    # These trees also read the additive model's sums. What they make of those is shared by size.
    of_place = learnt.value - valuer.additive.effects[0] - terms.sum(axis=1)
    correction += shared_by_size(found[:, first] + found[:, first + 2], np.c_[terms, of_place])[
        :, :-1
    ]
    total = linear * of_terms(valuer.linear) + additive * terms + corrected * (terms + correction)
    if trend:
        found = of_trees(valuer.trends, features.for_trend(rows, learnt))
        own = np.hstack([found[:, numbers], found[:, first : first + count - n_numbers]])
        total += trend * (own + of_terms(valuer.additive, design.is_drift))
    return np.where(rows.is_placed[:, None], total, of_terms(valuer.placeless))


def _by_owner(matrix: Sparse, effects: Array, owners: Array, count: int) -> Array:
    slots = np.flatnonzero(owners >= 0)
    spread = sparse.csr_array((effects[slots], (slots, owners[slots])), (owners.size, count))
    return (matrix @ spread).toarray()


def shared_by_size(amounts: Array, parts: Array) -> Array:
    sizes = np.abs(parts)
    return amounts[:, None] * sizes / np.maximum(sizes.sum(axis=1, keepdims=True), 1e-300)
