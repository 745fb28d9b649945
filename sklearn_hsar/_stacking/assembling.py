"""From the sales to a fitted stack: its values, then their errors, then the checks on both."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import clone

from .._inference import gross
from .._naming import row_names
from .._options import as_generator
from .._tables.frames import Container
from .._tables.response import as_groups
from .._typing import Array
from .._units.places import is_placed
from .._units.reading import Tables
from .._warn import warn
from ..exceptions import DegenerateFitWarning
from .additive import Additive
from .calibration import Calibration
from .fitting import HeldOutValues, Training
from .folds import Folds, plan_folds
from .lasting import Lasting, proven_shares
from .market.index import market_at
from .model import Checks, StackedModel, warn_of_unplaced
from .pools import pools_for
from .preparing import place_ranks, prepare
from .sales import Sales
from .spatial import SpatialFit
from .support import kinds_never_sold
from .trend_columns import TrendColumns
from .twins import find_twins
from .uncertainty import LevelErrors, Uncertainty


def fit_stack(
    stack: Any, tables: Tables, X: Any, y: Any, weights: Any, groups: Any, tick: Callable[[], Any]
) -> tuple[StackedModel, Array]:
    """Also the trust in each row's price. ``stack`` is the estimator, and ``tables`` has X."""
    sales, own_rows, notes = prepare(stack, tables, X, y, weights)
    rows, roll, layout = sales.rows, sales.rows.roll, sales.rows.roll.layout
    warn_of_unplaced(tables.table.index, ~is_placed(layout.graph.places[layout.rows]))
    twins, of_twins = find_twins(sales)
    is_copy = sales.trust == 0
    codes = None if groups is None else as_groups(groups, own_rows.size, X, y)[sales.in_X]
    rng = as_generator(0 if stack.random_state is None else stack.random_state)
    folds = plan_folds(stack.cv, sales, codes, twins, rng)
    order = np.argsort(place_ranks(layout.graph), kind="stable")
    training = Training(
        stack, sales, pools_for(stack, layout.graph, order, rows.placement.nodes), folds, tick
    )
    everyone = tables.everyone or tables.table
    valuer, held_out = training.valuer(
        None if stack.trend is None else TrendColumns.of(roll, everyone)
    )
    if valuer.own_trend is not None:
        valuer.own_trend.values = valuer.trend(roll.rows(everyone, layout.unit_index.table_units))

    market, variances = market_at(valuer.index, rows.days), training.fit.variances
    errors = sales.y - held_out.stack
    uncertainty, calibration, std = _learn_errors(training, valuer.additive, held_out, market)
    if stack.spatial.sigma2_eps:
        latent = np.maximum(std**2 - variances.noise / sales.given, 0)
        values = valuer.parts(rows)["value"]
        valuer.lasting = Lasting.of(sales, values, errors, latent, variances.noise)
        valuer.lasting.rebase(sales, held_out.stack - market - values)
    elif variances.lasting:
        values = valuer.parts(rows)["value"]
        valuer.lasting = Lasting.of(
            sales, values, sales.y - market - values, variances.lasting, variances.noise
        )
    if training.market is not None and valuer.index is not None:
        precisions = sales.are_sound / np.maximum(std, 1e-100) ** 2
        valuer.index = training.market.with_surprise(
            valuer.index, rows.days, market + errors, precisions
        )

    notes += _notes(sales, is_copy, errors, tables.table.index) + of_twins
    found = {"rows": sales.in_X, "y": sales.y, "mean": held_out.stack, "std": std}
    found |= {"is_counted": sales.trust > 0, "trend": held_out.trend, "plain": held_out.linear}
    found = {name: values[np.argsort(sales.in_X)] for name, values in found.items()}
    checks = Checks(**found, folds=folds.description, notes=notes)
    deflated, given = np.full(own_rows.size, np.nan), np.ones(own_rows.size)
    deflated[sales.in_X] = np.where(rows.is_placed & sales.are_sound, sales.y - market, np.nan)
    given[sales.in_X] = sales.given
    never_sold = kinds_never_sold(roll, own_rows[sales.in_X[sales.are_sound]])
    parts = (
        valuer,
        never_sold,
        uncertainty,
        calibration,
        checks,
        SpatialFit(clone(stack.spatial), deflated, given),
    )
    model = StackedModel(layout, Container.of(y), roll, own_rows, *parts)
    return model, model.on_rows(sales.in_X[~is_copy], sales.trust[~is_copy])


def _notes(sales: Sales, is_copy: Array, errors: Array, labels: Array | None) -> list[str]:
    notes, is_kept = [], sales.trust > 0
    if np.ptp(sales.given) > 0:
        notes.append("Every sale counts alike in these figures, whatever its sample_weight.")
    if (rows := np.sort(sales.in_X[~is_kept & ~is_copy])).size:
        notes.append(f"Rows {row_names(labels, rows)} are gifts or gross errors, and are left out.")
    if message := gross.unresisted_message(sales.y[~is_copy], errors[~is_copy], 0):
        warn(message, DegenerateFitWarning)
        notes.append(message)
    return notes


def _learn_errors(
    training: Training, additive: Additive, held_out: HeldOutValues, market: Array
) -> tuple[Uncertainty, Calibration, Array]:
    """Also the standard deviation of each sale's held-out value."""
    sales, folds, fit, features = training.sales, training.folds, training.fit, training.features
    errors, weights = sales.y - held_out.stack, sales.weights * sales.rows.is_placed
    with_place = np.average(errors**2, weights=weights)
    gained = np.average((sales.y - held_out.placeless) ** 2, weights=weights) - with_place
    levels = LevelErrors.of(features.design, fit, additive)
    uncertainty = Uncertainty(
        sales.rows.roll,
        training.field,
        features.pools,
        levels,
        fit.variances.lasting,
        max(float(gained), 0.0),
        np.ones(sales.rows.roll.layout.n_units),
    )
    lost = levels.lost_in_folds(sales, folds, fit.variances.levels)
    return uncertainty, *calibrate(uncertainty, sales, folds, held_out.stack - market, errors, lost)


def calibrate(
    uncertainty: Uncertainty,
    sales: Sales,
    folds: Folds,
    values: Array,
    errors: Array,
    lost: Array | float = 0.0,
) -> tuple[Calibration, Array]:
    """From the held-out ``values`` without the market. It also sets ``uncertainty.proven``."""
    rows, is_counted = sales.rows, sales.trust > 0
    if folds.is_scattered:
        own = uncertainty.of_unit(rows, uncertainty.of_field(rows), is_held_out=True)
    else:
        own = uncertainty.of_field_in_folds(sales, folds) + uncertainty.lasting
    of_house = own + lost + uncertainty.of_levels(rows) + uncertainty.noise / sales.given
    variance = of_house + (of_place := uncertainty.of_place(rows))
    calibration, scales = Calibration.of(
        rows, values, own, errors / np.sqrt(variance), is_counted, folds
    )
    std = np.sqrt(scales**2 * of_house + of_place)
    if not uncertainty.field.problem.held.sigma2_eps:
        shares = own / variance, (own - uncertainty.lasting) / variance / 2
        uncertainty.proven = proven_shares(sales, errors, std, *shares)
    return calibration, std
