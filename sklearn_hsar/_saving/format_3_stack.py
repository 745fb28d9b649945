"""Reads a stack in format 3. Frozen, like the rest of that reader."""

import re
from typing import Any

import numpy as np

State = dict[str, Any]
_KEPT = ("units", "response", "fitted_rows")
_DROPPED = re.compile(
    r"support|intervals/(?!stage|unplaced_variance|lasting)|stages/market/(days|implied)"
)
_TREND = re.compile(r"stages/trend/models/\d+/")


def with_trees_as_data(state: State, fitted: State) -> State:
    """All that is particular to that stack goes under "earlier". It takes ``trend_values_`` too."""
    fitted["units/library"] = fitted.pop("table_library")
    found = {"earlier/trend_values": state.pop("trend_values_")}
    for path, value in fitted.items():
        if _TREND.match(path) and path.endswith("encoder") and value is not None:
            value = [*zip(value.categories_, value.encodings_, strict=True)], value.target_mean_
        elif _TREND.match(path) and path.endswith("regressor") and state["trend"] is None:
            value = _trees(value)
        elif path == "stages/correction/boosters":
            value = [_trees(booster) for booster in value]
        if not _DROPPED.match(path):
            found[path if path.startswith(_KEPT) else f"earlier/{path}"] = value
    return found


def _trees(booster: Any) -> tuple[Any, ...]:
    """The base value, each tree's first node, and the nodes' fields.

    scikit-learn has no public way to the trees of its histogram boosting.
    """
    trees = [tree.nodes for (tree,) in booster._predictors]
    sizes = [tree.size for tree in trees]
    roots, nodes = np.cumsum([0, *sizes[:-1]]), np.concatenate(trees)
    children = np.where(
        nodes["is_leaf"], -1, np.array([nodes["left"], nodes["right"]]) + np.repeat(roots, sizes)
    )
    fields = (
        nodes[name].copy()
        for name in ("feature_idx", "num_threshold", "missing_go_to_left", "value")
    )
    return float(booster._baseline_prediction.item()), roots, children, *fields
