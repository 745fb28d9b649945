"""Reads format 1. Frozen: it uses nothing else in the package, and is never changed to suit it."""

from typing import Any

import numpy as np
from scipy import sparse

State = dict[str, Any]
_TAG = "sklearn_hsar record"


def to_format_2(state: State) -> State:
    state = dict(state)
    if "solver" in state:
        state |= {"unit_id": None, "warm_start": False, "criterion": "ml", "error_df": None}
    if "spatial" in state:
        state |= {"n_jobs": None, "verbose": 0}
    if "_layout" in state:
        layout = state["_layout"] = _layout(state["_layout"])
    if "_model" in state:
        state["_model"] = _model(state["_model"], layout["roster"]["rows"])
        names = [layout["names"][j] for j in layout["covariates"]]
        state["covariate_names_"] = np.array(names, dtype=object)
    if "spatial_" in state:
        state["_stages"] = None
    if "_table" in state:
        state["_roster"] = None
        # Every sparse table was mistaken for CSR, but the argument holds it too.
        if sparse.issparse(state["X_all"]):
            state["_table"] = sparse.csr_array(state["X_all"])
    return state


def _layout(saved: State) -> State:
    features, coordinates = saved["features"], saved["coordinates"]
    described = np.flatnonzero(~np.isnan(features[:, 0]))
    number = {"kind": "number", "ticks_per_day": 1.0, "crs": None, "geographic": None}
    columns = {str(j): {**number, "values": v} for j, v in enumerate(features[described].T.copy())}
    roster = {
        "n_units": len(features),
        "table": {"columns": {_TAG: "list", **columns}, "names": saved["names"], "index": None},
        "owners": described,
        "rows": saved["rows"],
        "labels": saved["labels"],
        "labels_from_W": saved["labels_from_W"],
        "id_column": None,
        "fitted_on_array": False,
    }
    return {
        **saved,
        "roster": roster,
        "sources": np.arange(features.shape[1]),
        "places": coordinates,
        # Dates from polars were taken in their own time unit.
        "dates_in_days": False,
        "departures": None,
        "varies": None,
        "allows_gaps": False,
    }


def _model(saved: State, units: np.ndarray) -> State:
    y = saved["problem"]["y"][units]
    rows = np.flatnonzero(~np.isnan(y))
    observations = {
        "units": units[rows],
        "y": y[rows],
        "rows": rows,
        "weights": None,
        "departures": None,
    }
    added = {"observations": observations, "restricted": False, "precision_share": 1.0}
    return {
        **saved,
        "problem": {**saved["problem"], **added},
        "estimate": {**saved["estimate"], "tails": None},
    }
