"""A stack of today around an old valuer. Its intervals are learnt anew from its held-out errors."""

from dataclasses import replace

import numpy as np
from sklearn.base import clone

from ..._inference.model import Model
from ..._model.problem import Workspace
from ..._stacking.additive import doubted
from ..._stacking.assembling import calibrate
from ..._stacking.columns import OwnColumns
from ..._stacking.folds import plan_folds
from ..._stacking.model import Checks, StackedModel
from ..._stacking.pools import POOLS, Pools
from ..._stacking.rows import Roll
from ..._stacking.sales import Sales
from ..._stacking.spatial import SpatialFit
from ..._stacking.uncertainty import Uncertainty
from ..._tables.frames import Container
from ..._typing import Array
from ..schema import MODEL
from .valuer import OldValuer

# So many sales are valued to look for a leak, with the trend moved by this share of the RMSE.
_SAMPLE, _NUDGE = 2000, 0.05


def upgraded(valuer: OldValuer, container: Container, own_rows: Array) -> StackedModel:
    saved, layout, dates = valuer.saved, valuer.reader.layout, valuer.dates
    checks, table = _checks(valuer), layout.unit_index.table
    sold, skipped = own_rows[checks.rows], (*layout.features.columns.places, dates and dates.column)
    columns = OwnColumns.of(
        table, table, [j for j in valuer.reader.columns if j not in skipped], sold
    )
    roll = Roll(layout, columns, dates, valuer.reader.prepared)
    rows = roll.fitted_rows(sold)
    rows.days = dates.of_sales(rows.table) if dates else rows.days
    market = np.zeros(sold.size) if valuer.index is None else valuer.index(rows.days)

    pools, intervals = POOLS.load(saved["pools"]), saved.pop("intervals") or {"stage": "spatial"}
    if intervals["stage"] == "spatial":
        field, residuals = (
            valuer.linear_models["spatial"].model,
            valuer.linear_models["spatial"].residuals,
        )
    else:
        field, left = MODEL.read(valuer.stages["additive"].pop("model")), np.zeros(own_rows.size)
        left[checks.rows] = checks.y - market - valuer.stages_at(rows).effects("additive")
        residuals = left[field.problem.observations.rows]
    observations, given = replace(field.problem.observations, y=residuals), np.ones(own_rows.size)
    if observations.weights is not None and not field.noise.is_approximate:
        given[observations.rows] = observations.weights
    workspace = Workspace(
        replace(field.problem, observations=observations), field.basis, field.workspace.backend
    )
    pools = pools or Pools(np.arange(layout.graph.size), layout.graph.W)
    placeless = intervals.get("unplaced_variance", float(field.estimate.field.var()))
    passing = max((intervals.get("lasting") or {}).get("passing_share", 1.0), 0.01)
    uncertainty = Uncertainty(
        roll,
        doubted(Model(workspace, field.estimate, field.noise), np.zeros(0)),
        pools,
        None,
        field.sigma2_eps * (1 / passing - 1),
        placeless,
        np.ones(layout.n_units),
    )
    sales = Sales(rows, checks.y, checks.rows, given[checks.rows], 1.0 * checks.is_counted)
    folds = plan_folds(5, sales, None, [], np.random.default_rng(0))
    calibration, checks.std = calibrate(
        uncertainty, sales, folds, checks.mean - market, checks.y - checks.mean
    )

    if (pending := saved.pop("pending_spatial")) is None:
        stored = valuer.stages["spatial"]["estimator"]
        spatial_fit = SpatialFit(clone(stored), np.zeros(0), np.zeros(0))
    else:
        stored, spatial_fit = (
            None,
            SpatialFit(pending["estimator"], pending["y"], pending["weights"]),
        )
    saved["leak"] = _leak(valuer, sales, checks) if checks.folds == _ONE_BY_ONE else None
    checks.notes = [saved["leak"], *checks.notes] if saved["leak"] else checks.notes
    return StackedModel(
        layout,
        container,
        roll,
        own_rows,
        valuer,
        [],
        uncertainty,
        calibration,
        checks,
        spatial_fit,
        stored,
    )


_ONE_BY_ONE = "one sale at a time, by an earlier release: refit to check them on shared folds"


def _checks(valuer: OldValuer) -> Checks:
    trend, saved = valuer.saved.pop("trend_values"), valuer.saved.pop("held_out")
    if saved is None:
        rows, y, mean, std = valuer.linear_models["spatial"].held_out()
        return Checks(
            rows, y, mean, std, np.ones(y.size, dtype=bool), trend[rows], None, _ONE_BY_ONE, []
        )
    values = (saved[name] for name in ("rows", "y", "mean", "std", "counted"))
    return Checks(
        *values, trend[saved["rows"]], saved["plain"], saved["folds"] or _ONE_BY_ONE, saved["notes"]
    )  # type: ignore[call-arg]


def _leak(valuer: OldValuer, sales: Sales, checks: Checks) -> str | None:
    """A leave-one-out trend is low where the price is high, so a leak lowers values as it rises."""
    if "correction" not in valuer.stages:
        return None
    claimed = float(np.sqrt(np.mean((checks.y - checks.mean)[checks.is_counted] ** 2)))
    stages = valuer.stages_at(
        sales.rows.take(np.arange(0, sales.y.size, 1 + sales.y.size // _SAMPLE))
    )
    trend, step = stages.effects("additive"), _NUDGE * claimed
    fall = np.mean(stages.corrected(trend - step) - stages.corrected(trend + step))
    if valuer.saved["shares"]["correction"] * fall <= 2 * step:
        return None
    return (
        "This stack was fitted by release 0.2.0, and its correction read each sale's price back. "
        f"So its held-out RMSE of {claimed:.3g} is too low, its intervals are too short, and its "
        "values may be far off. Refit it."
    )
