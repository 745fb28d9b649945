"""Reads format 2. Frozen: it uses nothing else in the package, and is never changed to suit it.

Format 2 saved the fields of private classes, and left their constants in the code. The numbers
here are those constants as they were.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from .format_2_columns import settle
from .format_2_stack import stack_entries

State = dict[str, Any]


def to_format_3(state: State) -> State:
    state, fitted = dict(state), dict[str, Any]()
    names = state.get("feature_names_in_")
    if "solver" in state or "spatial" in state:
        state["column_types"] = None
    if "solver" in state:
        state |= {"rho": None, "sigma2_eps": None}
    if "spatial" in state:
        state |= {"sale_date": "auto", "valuation_date": None, "pool_size": "auto"}
    if "_container" in state:
        fitted["response"] = _renamed(
            state.pop("_container"), "dtype shape name index", library="kind"
        )
    if "_layout" in state:
        fitted["units"] = _layout(state.pop("_layout"))
    if "_model" in state:
        fitted["model"] = _model(state.pop("_model"))
    encodings = None
    if "_stages" in state:
        fitted |= stack_entries(state, fitted["units"])
        encodings = fitted["encoding"]["columns"]
    if "units" in fitted:
        _add_schema(fitted["units"], names, encodings)
    if "_table" in state:
        table, roster = state.pop("_table"), state.pop("_roster")
        fitted["all_rows"] = _matrix(table) if isinstance(table, dict) else table
        fitted["fitted_rows"] = state.pop("_rows")
        fitted["matching"] = roster and _roster(roster)
        fitted["schema"] = roster and _wrappers_schema(fitted["matching"], names)
    return {**state, "_fitted_state": _flat(fitted)}


def _add_schema(units: State, names: Any, encodings: State | None) -> None:
    """``names`` are those that scikit-learn recorded. ``encodings`` are a stack's."""
    table, in_days, kinds = units["matching"]["table"], units.pop("dates_in_days"), []
    for j in range(table["columns"]["count"]):
        if j == units["matching"]["id_column"]:
            kinds.append("id")
        elif encodings is not None and encodings[str(j)]["levels"] is not None:
            kinds.append("category")
        elif j not in units["feature_columns"]:
            kinds.append("raw")
        else:
            kinds.append("ticks" if not in_days else "plain" if encodings is None else "amount")
    # It missed those of some libraries. Format 1 made names up, as did a stack for its spatial_.
    if names is None and in_days and table["names"] and table["names"][-1] != "trend":
        names = table["names"]
    names = None if names is None else list(names)
    units["schema"] = settle(table, names, kinds, units["place_columns"].tolist())


def _wrappers_schema(matching: State, names: Any) -> State:
    table = matching["table"]
    return settle(
        table, None if names is None else list(names), ["raw"] * table["columns"]["count"], []
    )


def _flat(tree: State, path: str = "") -> State:
    flat: State = {}
    for name, value in tree.items():
        flat |= _flat(value, f"{path}{name}/") if isinstance(value, dict) else {path + name: value}
    return flat


def _renamed(saved: State, same: str, **others: str) -> State:
    """The entries named in ``same``, and each of the others under its keyword."""
    return {name: saved[name] for name in same.split()} | {n: saved[o] for n, o in others.items()}


def _matrix(saved: State) -> Any:
    return sparse.csr_array(saved["arrays"], shape=saved["n"])


def _csr(saved: State) -> State:
    data, indices, indptr = saved["arrays"]
    return {"data": data, "indices": indices, "indptr": indptr, "shape": saved["n"]}


def _roster(saved: State) -> State:
    table = saved["table"]
    columns = {
        k: _renamed(column, "kind values crs")
        for k, column in table["columns"].items()
        if k.isdecimal()
    }
    if saved["id_column"] is not None and not saved["labels_from_W"]:
        # Unsigned ids from 2**63 were kept as the negative numbers that they wrap to.
        ids = columns[str(saved["id_column"])]["values"]
        if ids.dtype == np.uint64 and saved["labels"].min() < 0:
            saved = {**saved, "labels": saved["labels"].astype(np.uint64)}
    same = "n_units labels labels_from_W id_column fitted_on_array"
    return {
        "fitted_labels": _fitted_labels(saved),
        **_renamed(saved, same, table_units="owners", fitted_units="rows"),
        "table": {"columns": {"count": len(columns), **columns}, **_renamed(table, "names index")},
    }


def _fitted_labels(roster: State) -> Any:
    """Those of X were kept only where it was the table of all units, or had that one's."""
    index, owners, rows = roster["table"]["index"], roster["owners"], roster["rows"]
    if index is None or np.array_equal(owners, rows):
        return index
    if roster["id_column"] is None and not roster["fitted_on_array"]:
        return np.asarray(index)[np.argsort(owners)[rows]]
    return None


def _layout(saved: State) -> State:
    renamed = _renamed(
        saved,
        "builder features coordinates covariates lagged dates_in_days",
        feature_columns="sources",
        place_columns="places",
        feature_names="names",
        row_offsets="departures",
        varies_in_unit="varies",
        allows_unplaced="allows_gaps",
    )
    return {**renamed, "W": _csr(saved["W"]), "nodes": None, "matching": _roster(saved["roster"])}


def _model(saved: State) -> State:
    problem, estimate = saved["problem"], saved["estimate"]
    observations, tails = problem["observations"], estimate["tails"]
    search = _Search(estimate["rho_min"], estimate["rho_max"], observations)
    to_search = np.linalg.inv(search.jacobian(*estimate["x"]))
    others = [[*search.parameters(a, v), value] for a, v, value in estimate["other_maxima"]]
    options = "kind X intercept measurement_error solver tol max_iter local_column precision_share"
    return {
        "backend": saved["backend"],
        "problem": {
            **_renamed(problem, options, reml="restricted"),
            "W": _csr(problem["W"]),
            "held": {"rho": None, "sigma2_eps": None},
            "observations": {
                **_renamed(observations, "units y rows weights", offsets="departures"),
                "members": None,
            },
        },
        "basis": _renamed(saved["basis"], "intercept center rotation redundant"),
        "estimate": {
            **_renamed(estimate, "rho rho_min rho_max beta gram trend field log_det"),
            **_renamed(estimate, "log_likelihood rounding n_iter converged exact"),
            "variance": estimate["sigma2"],
            "noise_share": estimate["noise"],
            "signal_share": estimate["signal"],
            "null_log_likelihood": estimate["ols_log_likelihood"],
        },
        "noise": _tails(tails) if tails else {"kind": "gaussian"},
        "information": to_search.T @ estimate["information"] @ to_search,
        "other_maxima": np.reshape(others, (-1, 4)),
    }


def _tails(saved: State) -> State:
    renamed = _renamed(saved, "df information_share given_weights", precisions="weights")
    nominal = {"nominal_rows": np.zeros(0, dtype=int), "nominal_y": np.zeros(0)}
    return {"kind": "student", **renamed, **nominal}


class _Search:
    """The coordinates a and v that the search ran in."""

    def __init__(self, rho_min: float, rho_max: float, observations: State) -> None:
        self.rho_min, self.rho_max = rho_min, rho_max
        logs = np.log(np.ones(1) if observations["weights"] is None else observations["weights"])
        room = 9.0 * (np.bincount(observations["units"]).max() > 1)
        self.widening = np.ptp(logs) + room
        self.knee = 0.25 * math.exp(logs.min() - logs.mean() - room)

    def _span(self, a: float) -> float:
        return 4 * math.log(math.cosh(a / 2)) - 2 * math.log(0.25) + self.widening

    def parameters(self, a: float, v: float) -> tuple[float, float, float]:
        """rho, and the shares of the noise and of the signal."""
        rho = math.expm1(a) / (math.exp(a) / self.rho_max - 1 / self.rho_min)
        signal = math.exp(-self._span(a)) * math.expm1(v * self._span(a)) / self.knee
        noise = 0.0 - math.expm1((v - 1) * self._span(a))
        return rho, noise / (noise + signal), signal / (noise + signal)

    def jacobian(self, a: float, v: float) -> np.ndarray:
        """Of rho and the signal's share, by a and v."""
        (rho, noise, signal), span = self.parameters(a, v), self._span(a)
        grow, floor, slope = math.exp((v - 1) * span), math.exp(-span), 2 * math.tanh(a / 2)
        of_grow = np.array([(v - 1) * slope, span]) * grow
        of_signal = (of_grow + np.array([floor * slope, 0.0])) / self.knee
        of_share = (noise * of_signal + signal * of_grow) / ((grow - floor) / self.knee + 1 - grow)
        return np.array([[1 / (1 / (rho - self.rho_min) + 1 / (self.rho_max - rho)), 0], of_share])
