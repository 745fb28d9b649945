"""From the saved state of an earlier format to that of the present one."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ._input.tables import read_table
from ._model.observations import Observations
from ._units.layout import Layout
from ._units.roster import Roster

State = dict[str, Any]


def from_format_1(state: State, defaults: State, load: Callable[[Any], Any]) -> State:
    """``defaults`` are those of the estimator's arguments, and ``load`` opens a saved record."""
    state = {**defaults, **state}
    if "_layout" in state:
        layout = state["_layout"] = _layout(state["_layout"], load)
        if "coef_" in state:
            names = layout.design_names[: layout.covariates.size]
            state["covariate_names_"] = np.array(names, dtype=object)
    if "_model" in state:
        problem, rows = dict(state["_model"]["problem"]), state["_layout"].rows
        problem["observations"] = Observations.of_rows(rows, problem.pop("y")[rows])
        state["_model"] = {**state["_model"], "problem": problem}
    if "_table" in state:
        # Format 1 mistook every sparse table for CSR, but also holds it as the argument.
        if sparse.issparse(state["X_all"]):
            state["_table"] = sparse.csr_array(state["X_all"])
        table, rows = read_table(state["_table"]), state["_rows"]
        state["_roster"] = Roster(len(table), table, np.arange(len(table)), rows, table.index)
    return state


def _layout(saved: State, load: Callable[[Any], Any]) -> Layout:
    features, coordinates = saved["features"], saved["coordinates"]
    described = np.flatnonzero(~np.isnan(features[:, 0]))
    table = replace(read_table(features[described]), names=saved["names"])
    labels = saved["labels"], saved["labels_from_W"]
    return Layout(
        W=load(saved["W"]),
        roster=Roster(len(features), table, described, saved["rows"], *labels),
        sources=np.arange(features.shape[1]),
        places=coordinates,
        dates_in_days=False,
        **{
            name: saved[name]
            for name in ("builder", "features", "names", "coordinates", "covariates", "lagged")
        },
    )
