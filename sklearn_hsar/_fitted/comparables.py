"""The sales that weigh most in each row's field."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._inference.model import Model
from .._inference.predictions import Query
from .._typing import Array

# Numbers in one block of solves.
_BLOCK = 2_000_000


class Field(NamedTuple):
    """A field at some rows: a weighted sum of the residuals of the model's observations."""

    model: Model
    query: Query
    residuals: Array


def heaviest(field: Field, nodes: Array, count: int) -> tuple[Array, Array]:
    """For each of these nodes, observations and their kriging weights, largest first."""
    model, (nodes, of_rows) = field.model, np.unique(nodes, return_inverse=True)
    n, count = model.estimate.field.size, min(count, model.n_observed)
    # The field at a new location is rho times a weighted sum over its neighbours.
    new = model.estimate.rho * field.query.new_weights[-1 - nodes[nodes < 0]]
    known = nodes[nodes >= 0]
    own = sparse.csr_array((np.ones(known.size), known, np.arange(known.size + 1)), (known.size, n))
    sums, step = sparse.csr_array(sparse.vstack([new, own])), max(_BLOCK // n, 1)
    chosen, weights = np.zeros((nodes.size, count), dtype=int), np.zeros((nodes.size, count))
    for start in range(0, nodes.size, step):
        block = slice(start, start + step)
        with model.workspace.in_use():
            every = model.workspace.kriging_weights(model.estimate.params, sums[block])
        # A sale that no path of the graph leads to is no comparable, even beside a negative weight.
        # Equal weights must not change places by rounding, so they are ranked as float32.
        keys = np.where(every == 0, np.inf, -every.astype(np.float32))
        top = np.sort(np.argpartition(keys, count - 1, axis=1)[:, :count], axis=1)
        order = np.argsort(np.take_along_axis(keys, top, axis=1), axis=1, kind="stable")
        chosen[block] = np.take_along_axis(top, order, axis=1)
        weights[block] = np.take_along_axis(every, chosen[block], axis=1)
    return chosen[of_rows], weights[of_rows]
