"""Reads a stack in format 2. Frozen, like the rest of that reader."""

from typing import Any

import numpy as np
from scipy import special

from .format_2_columns import trend_type

State = dict[str, Any]
_SCORE, _RAMP, _DUMMY, _NEIGHBOURS, _RAMPS = 0.5, 0.4, 0.7, 0.3, 9


def stack_entries(state: State, units: State) -> State:
    """Takes the stack's own attributes out of ``state``. ``units`` are in format 3 already."""
    if state["_stages"] is None:
        _fill_in_format_1(state, units["matching"])
    old, encoder = state.pop("_stages"), state.pop("_encoder")
    multipliers = np.ones(len(units["feature_names"]) + 1)
    multipliers[units["covariates"]] = state.pop("_is_linear")
    trend = {
        "n_folds": len(state["trends_"]),
        "models": _list([_trend(model) for model in state.pop("trends_")]),
        "trained_on": state.pop("_trains"),
        "values": state.pop("_values"),
    }
    spatial = {"multipliers": multipliers, "estimator": state.pop("spatial_")}
    encodings = [e for k, e in encoder["encodings"].items() if k.isdecimal()]
    columns, as_frame = units["matching"]["table"]["columns"], state.pop("_gets_frame")
    types = [
        trend_type(e["dtype"], columns[str(j)]) if as_frame else None
        for j, e in enumerate(encodings)
    ]
    types = [found and {**found, "patterns": None} for found in types]
    entries = {
        "encoding": {
            "columns": _list([_encoding(e, encoder["rounds_places"]) for e in encodings]),
            "clipped": encoder["clipped"],
            "sale_dates": None,
        },
        "far_steps": 3,
        "pools": None,
        "unit_effects": None,
        "pending_spatial": None,
        "own_trend": None if encoder["clipped"] else {"as_frame": as_frame, "types": _list(types)},
        "fitted_rows": state.pop("_own_rows"),
        "stages": {"trend": trend, "spatial": spatial},
        "shares": {"spatial": 1.0},
        "bounds": None,
        "support": None,
        "table_library": "pandas",
        "intervals": None,
        "held_out": None,
    }
    if old["calibration"] is not None:
        _add_later_stages(entries, old, units, encodings, state.get("outliers_"))
    return entries


def _fill_in_format_1(state: State, matching: State) -> None:
    """Format 1 had numeric columns, a trend and the spatial model, and nothing else."""
    everything = (-np.inf, np.inf)
    number: State = {"levels": None, "step": 0.0, "middle": 0.0, "dtype": None}
    number |= {"observed": everything, "plausible": everything}
    encodings = {str(j): number for j in range(matching["table"]["columns"]["count"])}
    state |= {
        "_stages": {"calibration": None},
        "_encoder": {"encodings": encodings, "clipped": False, "rounds_places": False},
        "_gets_frame": False,
        "_is_linear": True,
        "_values": None,
        "_own_rows": np.searchsorted(matching["table_units"], matching["fitted_units"]),
    }


def _list(items: list[Any]) -> State:
    return {"count": len(items), **{str(k): item for k, item in enumerate(items)}}


def _trend(model: Any) -> State:
    if (type(model).__module__.split(".")[0], type(model).__name__) != (
        "sklearn_hsar",
        "EncodedRegressor",
    ):
        return {"regressor": model, "encoder": None, "columns": None}
    return {"regressor": model.regressor_, "encoder": model.encoder_, "columns": model.columns}


def _encoding(saved: State, rounds_places: bool) -> State:
    same = {n: saved[n] for n in ("levels", "step", "middle", "observed", "plausible")}
    return {**same, "place_step": saved["step"] / 16 * rounds_places, "step_offset": 0.382}


def _add_later_stages(
    entries: State, old: State, units: State, encodings: list[State], outliers: Any
) -> None:
    stages, calibration = entries["stages"], old["calibration"]
    is_category = _are_categories(units, encodings)
    stages["placeless"] = {"effects": _effects(old["terms"], old["unplaced_beta"], is_category)}
    if (additive := old["additive"]) is not None:
        stages["additive"] = {
            "effects": _effects(old["terms"], additive["beta"], is_category),
            "rho": additive["rho"],
            "field": additive["field"],
            "model": None,
        }
        stages["correction"] = {"boosters": additive["boosters"], "trained_on": None}
        names = "spatial", "additive", "correction", "trend"
        entries["shares"] = dict(zip(names, old["shares"].tolist(), strict=True))
    errors, means, trains = calibration["held_out"]
    entries["bounds"] = np.array([old["y"].min(), old["y"].max()])
    entries["intervals"] = {
        "stage": "spatial",
        "calibration": {
            "boosters": calibration["scales"],
            "quantiles": {
                "scores": np.linspace(-5, 5, 101),
                "centers": calibration["centers"],
                "values": calibration["quantiles"],
                "normal_shares": None,
            },
            "errors": errors,
            "means": means,
            "trained_on": trains,
        },
        "added_variance": np.zeros(units["matching"]["n_units"]),
        "latent_slope": 1.0,
        "latent_level": 0.0,
        "unplaced_latent": old["usual_latent"],
        "unplaced_variance": old["unplaced_variance"],
        "variogram": None,
        "island_variance": None,
        "lasting": None,
    }
    rows = old["rows"]
    entries["held_out"] = {
        "rows": rows,
        "y": old["y"],
        "mean": old["held_out"],
        "std": old["held_out_std"],
        "counted": np.ones(rows.size, dtype=bool) if outliers is None else ~outliers[rows],
        "plain": None,
        "folds": None,
        "notes": [],
    }


def _are_categories(units: State, encodings: list[State]) -> np.ndarray:
    """For each of a row's own inputs. The id gives none, and geometry two if it is the place."""
    columns, found = units["matching"]["table"]["columns"], []
    for j, encoding in enumerate(encodings):
        if columns[str(j)]["kind"] == "geometry":
            found += [False, False] * int(j in units["place_columns"])
        elif j != units["matching"]["id_column"]:
            found.append(encoding["levels"] is not None)
    return np.array(found, dtype=bool)


def _effects(terms: State, beta: np.ndarray, is_category: np.ndarray) -> State:
    """The coefficients came in this order: intercept, gaps, numbers, dummies, neighbourhoods."""
    start = 1 + terms["with_gaps"].size
    gaps = dict(zip(terms["with_gaps"].tolist(), beta[1:start] * _DUMMY, strict=True))
    curves, levels = [], []
    for j, ranks in zip(terms["numbers"].tolist(), terms["knots"], strict=True):
        width = 1 if ranks.shape[1] <= 2 else 1 + min(_RAMPS, ranks.shape[1] - 1)
        curve = _curve(ranks, beta[start : start + width])
        curves.append({**curve, "column": j, "gap": curve["gap"] + gaps.pop(j, 0.0)})
        start += width
    for j, gap in gaps.items():
        curves.append(_line(j, [0.0], [0.0], gap))
    if (dummies := terms["dummies"]) is not None:
        counts = [codes.size for codes in dummies.categories_]
        codes = np.arange(max(counts) + 1.0)[:, None]
        coded, first = dummies.transform(np.where(codes < counts, codes, np.nan)), start
        for j, count, rare in zip(
            np.flatnonzero(is_category), counts, dummies.infrequent_categories_, strict=True
        ):
            end = start + count - (0 if rare is None else rare.size - 1)
            effects = coded[: count + 1, start - first : end - first] @ beta[start:end] * _DUMMY
            levels.append({"column": int(j), "effects": effects})
            start = end
    for k, (slope, mean, deviation) in enumerate(
        zip(beta[start:], *terms["moments"], strict=False)
    ):
        if np.isfinite(deviation):
            ends = np.array([-3.0, 3.0])
            heights = ends * _NEIGHBOURS * slope
            curves.append(_line(is_category.size + k, mean + deviation * ends, heights, 0.0))
    return {"intercept": float(beta[0]), "curves": _list(curves), "levels": _list(levels)}


def _line(column: int, knots: Any, effects: Any, gap: float) -> State:
    arrays = {"knots": np.array(knots), "effects": np.array(effects)}
    return {"column": column, **arrays, "gap": gap, "ranks": None}


def _curve(ranks: np.ndarray, beta: np.ndarray) -> State:
    """A gap had the rank of one half."""
    if ranks.shape[1] <= 2:
        effects = np.arange(ranks.shape[1]) * _DUMMY * beta[0]
        return _line(0, ranks[0], effects, float(np.interp(0.5, ranks[1], effects)))
    low, high = special.ndtri(ranks[1, [0, -1]])
    knots = np.linspace(low, high, beta.size)
    effects = knots * _SCORE * beta[0] + np.r_[0.0, np.cumsum(beta[1:])] * _RAMP
    return {**_line(0, knots, effects, float(np.interp(0.0, knots, effects))), "ranks": ranks}
