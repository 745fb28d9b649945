"""What a study found."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._inference.summary import as_text, figure
from .._typing import Array, DataFrame
from ._replication import Protocol, Scenario

_SETTING = (*Scenario._fields, "method")
_COUNTS = (
    "n_replications",
    "n_failed",
    "n_unconverged",
    "n_unconverged_profile",
    "n_boundary",
    "seconds",
)


@dataclass(frozen=True, repr=False)
class Study:
    """What ``run_study`` returns. Print it, or read its attributes.

    Attributes
    ----------
    table : list of dict
        A row for each scenario, method and parameter. ``mean``, ``mse`` and ``mean_mc_error``
        (the Monte Carlo error of the mean) are over all fits that gave estimates, at a boundary
        or unconverged too. ``mean_std_error`` leaves out the ``n_no_std_error`` fits that have
        none. In ``coverage_wald`` and ``coverage_profile``, a fit with no interval is a miss.
        ``coverage_prediction`` is the share of the hidden responses inside their intervals.
        ``n_failed`` fits raised an error, and ``n_unconverged_profile`` have a profile interval
        that may be too short. ``seconds`` is the mean time of ``fit``.
    records : list of dict
        Every replication, with its estimates or its ``error``.
    seed : int
        As ``random_state``, it repeats the study.

    See Also
    --------
    run_study : Makes one.

    Examples
    --------
    >>> from sklearn_hsar.simulation import run_study
    >>> study = run_study("sam", 8, missing=0.2, n_replications=2, progress=False, random_state=0)
    >>> study.table[2]["parameter"], study.table[2]["true"]
    ('rho', 0.8)
    """

    table: list[dict[str, Any]]
    records: list[dict[str, Any]]
    seed: int

    def to_frame(self) -> DataFrame:
        """Return ``table`` as a pandas DataFrame."""
        return pd.DataFrame(self.table)

    def __repr__(self) -> str:
        blocks = []
        for rows in _grouped(self.table):
            shown = [name for name in rows[0] if name not in (*_SETTING, *_COUNTS, "parameter")]
            body = [[row["parameter"], *(figure(row[name]) for name in shown)] for row in rows]
            blocks += [
                ", ".join(f"{name}={rows[0][name]}" for name in _SETTING),
                ", ".join(f"{name}={figure(rows[0][name])}" for name in _COUNTS),
                as_text([["parameter", *shown], *body]) + "\n",
            ]
        return "\n".join(blocks)


def _grouped(rows: list[dict[str, Any]]) -> list[list[dict[str, Any]]]:
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[name] for name in _SETTING)].append(row)
    return list(groups.values())


def _mean(values: Array) -> float:
    return float(np.mean(values)) if values.size else np.nan


def _covers(fit: dict[str, Any], kind: str, j: int, true: float) -> float:
    return fit[kind] if kind == "prediction" else fit[kind][j][0] <= true <= fit[kind][j][1]


def tabulate(records: list[dict[str, Any]], protocol: Protocol) -> Study:
    table = [row for group in _grouped(records) for row in _rows(group, protocol)]
    return Study(table, records, protocol.seed)


def _rows(group: list[dict[str, Any]], protocol: Protocol) -> list[dict[str, Any]]:
    fits = [record for record in group if record["error"] is None]
    truth = {
        "intercept": protocol.intercept,
        **{f"x{j}": value for j, value in enumerate(protocol.coef)},
        **{name: group[0][name] for name in ("rho", "sigma2_eps", "sigma2_e")},
    }
    counts = (
        len(group),
        len(group) - len(fits),
        sum(not fit["converged"] for fit in fits),
        # A checkpoint need not hold this.
        sum(not fit.get("profile_converged", True) for fit in fits),
        sum(fit["boundary"] for fit in fits),
        _mean(np.array([fit["seconds"] for fit in fits])),
    )
    rows = []
    for j, (parameter, true) in enumerate(truth.items()):
        estimates, errors = (
            np.array([fit[k][j] for fit in fits]) for k in ("estimate", "std_error")
        )
        coverage = {
            f"coverage_{kind}": _mean(np.array([_covers(fit, kind, j, true) for fit in fits]))
            for kind in protocol.intervals
        }
        spread = estimates.std(ddof=1) / np.sqrt(len(fits)) if len(fits) > 1 else np.nan
        rows.append(
            {
                **{name: group[0][name] for name in _SETTING},
                "parameter": parameter,
                "true": true,
                "mean": _mean(estimates),
                "mean_mc_error": float(spread),
                "mse": _mean((estimates - true) ** 2),
                "mean_std_error": _mean(errors[~np.isnan(errors)]),
                "n_no_std_error": int(np.isnan(errors).sum()),
                **coverage,
                **dict(zip(_COUNTS, counts, strict=True)),
            }
        )
    return rows
