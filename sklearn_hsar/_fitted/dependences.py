"""The dependences among the field's shocks that a layout calls for."""

from dataclasses import replace

import numpy as np

from .._inference.model import Model
from .._linalg.filter import Filter
from .._linalg.spectrum import RhoRange
from .._model.problem import Workspace
from .._model.shocks import Dependence, ErrorLag, Persistence
from .._typing import Array, Sparse
from .._units.layout import Layout
from .._units.panel import over_periods


def error_lag(layout: Layout, n_periods: int, backend: str) -> ErrorLag:
    W = _error_weights(layout)
    ends = RhoRange(W, lambda: Filter(W, backend))
    return ErrorLag(ends.lower, ends.upper, None, over_periods(W, n_periods), backend)


def _error_weights(layout: Layout) -> Sparse:
    return (layout.error_graph or layout.graph).W


def over_more_periods(model: Model, layout: Layout, cells: Layout, periods: Array) -> Model:
    """The same fit, on the ``cells`` of these periods."""

    def longer(own: Dependence) -> Dependence:
        if isinstance(own, ErrorLag):
            return replace(own, W=over_periods(_error_weights(layout), periods.size))
        assert isinstance(own, Persistence)
        # Held, since further periods could change the range that is searched.
        return replace(own, periods=periods, held=model.estimate.shocks[-1])

    problem, observations = model.problem, model.problem.observations
    problem = replace(
        problem,
        W=cells.graph.W,
        X=cells.design(cells.node_features),
        observations=replace(
            observations, units=cells.graph.nodes_of(cells.rows[observations.rows])
        ),
        dependences=tuple(map(longer, problem.dependences)),
    )
    workspace = Workspace(problem, model.basis, model.workspace.backend)
    extended = Model(workspace, model.estimate, model.noise)
    with workspace.in_use():
        return extended.moved_to(extended.likelihood.at(np.array(model.estimate.x)))
