"""From the arguments of ``fit`` to what the stages are trained on."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._estimators import check_observations
from .._noise.student import Student
from .._options import has_measurement_error
from .._tables.frames import Container
from .._tables.response import as_groups, as_response, as_sample_weight
from .._tables.table import Table, index_of
from .._units.building import build_layout
from .._units.reading import Tables
from .cross_fitting import CrossFitter
from .encoding import Encoder
from .folds import plan_folds
from .market.dates import find_sale_dates
from .model import warn_of_unplaced
from .own_trend import TrendColumns
from .pools import pools_for
from .reader import Reader
from .sale_only import warn_of_sale_only_columns
from .sales import Sales
from .stage import Training
from .trust import robust_trust
from .twins import find_twins

_FAR_STEPS = 3


def prepare(
    stack: Any, fitter: CrossFitter, tables: Tables, X: Any, y: Any, sample_weight: Any, groups: Any
) -> tuple[Training, list[str]]:
    """``stack`` has the estimator's arguments, and ``tables`` has X. Also notes for the summary."""
    table, spatial, all_rows = tables.table, stack.spatial, tables.everyone or tables.table
    response = as_response(y, X, len(table))
    weights = as_sample_weight(sample_weight, len(table), X, y)
    codes = None if groups is None else as_groups(groups, len(table), X, y)
    seen = ~np.isnan(response) & (True if weights is None else weights > 0)
    if (count := int(seen.sum())) < 2:
        raise ValueError(
            f"y has too few observed values with a weight above zero: {count} sample(s). "
            "Observe more units."
        )
    dates, notes = find_sale_dates(tables, seen, stack.sale_date, stack.valuation_date)
    encoder = Encoder.of(tables, seen, stack.trend is None, dates)
    layout = build_layout(tables, response, index_of(y), spatial, encoder.prepared)
    layout.unit_index.require_all_described("The trend")
    check_observations(layout.observations(response, weights), has_measurement_error(spatial))
    pools = pools_for(stack, layout.graph, layout.graph.nodes_of(layout.rows[seen]))
    reader = Reader(layout, encoder, _FAR_STEPS, None, pools)
    if stack.trend is not None:
        reader.trend_columns = TrendColumns.of(
            layout, all_rows.columns, _gives_frames(table, encoder), dates
        )
    known = reader.inputs(all_rows, layout.unit_index.table_units)[0]
    own = np.arange(len(table))
    if tables.everyone is not None:
        own = layout.unit_index.rows_like(table, layout.rows)
    warn_of_unplaced(table.index, ~known.is_placed[own])

    rows = np.flatnonzero(seen)[np.argsort(layout.rows[seen], kind="stable")]
    given = np.ones(rows.size) if weights is None else weights[rows]
    units = layout.rows[rows]
    nodes = layout.graph.nodes_of(units)
    nodes = nodes if pools is None else pools.of_nodes[nodes]
    sales = Sales(
        known.take(own[rows]), units, nodes, response[rows], rows, given, np.ones(rows.size)
    )
    is_unsold = ~np.isin(layout.unit_index.table_units, units)
    notes += warn_of_sale_only_columns(known, is_unsold, own[rows])
    # These two checks come before the market, so they need the dates themselves.
    dated = replace(sales, inputs=sales.inputs.with_exact_dates())
    twins = find_twins(dated)
    sales.trust[twins.copies] = 0.0
    codes = None if codes is None else codes[rows]
    folds = plan_folds(stack.cv, layout, sales.units, sales.y, codes, twins.labellings, fitter.rng)
    training = Training(
        sales,
        twins.copies,
        folds,
        fitter,
        reader,
        known,
        own,
        Container.of(y),
        spatial,
        stack.trend,
    )
    _check_folds(training)
    if noise := Student.asked_by(spatial):
        sales.trust = robust_trust(replace(training, sales=dated), noise)
        _check_folds(training)
    return training, notes + twins.notes


def _gives_frames(table: Table, encoder: Encoder) -> bool:
    """scikit-learn takes columns that are named by numbers for unnamed."""
    if table.names is None:
        return False
    has_categories = any(encoding.levels is not None for encoding in encoder.encodings)
    return has_categories or any(isinstance(name, str) for name in table.names)


def _check_folds(training: Training) -> None:
    if not training.folds.trains[:, training.sales.is_usable].any(axis=1).all():
        raise ValueError(
            "y has too few observed values: a fold is left with no sale to train on, other than "
            "gross errors and rows without coordinates. Observe more units, or change cv or groups."
        )
