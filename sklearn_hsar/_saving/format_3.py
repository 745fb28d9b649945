"""Reads format 3. Frozen: it uses nothing else in the package, and is never changed to suit it."""

import re
from typing import Any

from .format_3_stack import with_trees_as_data

State = dict[str, Any]
_FIELD = re.compile(r"(.*schema/fields/\d+/)kind")
_TREND_TYPE = re.compile(r"(own_trend/types/\d+/)name")


def to_format_4(state: State) -> State:
    fitted = dict(state["_fitted_state"])
    for path in list(fitted):
        if field := _FIELD.fullmatch(path):
            fitted |= {field[1] + name: value for name, value in _field(fitted, field[1]).items()}
        elif trend_type := _TREND_TYPE.fullmatch(path):
            fitted[f"{trend_type[1]}stand_ins"] = None
        elif path.endswith("/feature_columns"):
            added = {
                "dummies/count": 0,
                "groups/count": 0,
                "library": "pandas",
                "averages_islands": False,
                "period": None,
                "error_graph": None,
            }
            fitted |= {path.replace("feature_columns", name): added[name] for name in added}
        elif path.endswith("/observations/members"):
            fitted[path.replace("members", "terms/count")] = 0
            fitted[path.replace("observations/members", "averages_islands")] = False
            fitted[path.replace("observations/members", "dependences/count")] = 0
        elif path.endswith("response/library"):
            fitted[path.replace("response/library", "copies")] = None
        elif path.endswith("/estimate/noise_share"):
            fitted[path.replace("noise_share", "term_ratios")] = ()
            fitted[path.replace("noise_share", "dependences")] = ()
    if "far_steps" in fitted:
        fitted = with_trees_as_data(state := dict(state), fitted)
    arguments = {"group_effects": None, "islands": "zero", "period": None, "persistence": None}
    return {**state, **(arguments if "solver" in state else {}), "_fitted_state": fitted}


def _field(fitted: State, path: str) -> State:
    """The entries that change. Format 3 took a decimal point if in doubt, and dates in UTC."""
    kind, number = fitted[f"{path}kind"], {"least": 0.0, "refuses_placeholders": False}
    if kind == "number":
        return {**number, "decimal": fitted[f"{path}decimal"] or "."}
    if kind == "date":
        return {"zone": "UTC"}
    if kind != "plain":
        return {}
    if fitted[f"{path}holds_dates"]:
        return {"kind": "date", "zone": "UTC", "order": "", "gaps": []}
    kind = "number or ticks" if fitted[f"{path}counts_ticks"] else "number"
    return {**number, "kind": kind, "decimal": ".", "unit": "", "gaps": []}
