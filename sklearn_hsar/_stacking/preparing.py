"""From the arguments of ``fit`` to the roll and its sales."""

from typing import Any

import numpy as np

from .._estimators import check_observations
from .._naming import few
from .._options import has_measurement_error
from .._tables.response import as_response, as_sample_weight
from .._tables.table import index_of
from .._typing import Array
from .._units.building import build_layout
from .._units.graph import Graph
from .._units.reading import Tables
from .columns import OwnColumns
from .market.finding import find_sale_dates
from .market.odd_dates import shares_in_crowds
from .rows import Roll
from .sale_only import only_sales_have, repeats_the_date
from .sales import Sales


def prepare(
    stack: Any, tables: Tables, X: Any, y: Any, sample_weight: Any
) -> tuple[Sales, Array, list[str]]:
    """The sales, where X's rows are in the table of units, and notes for the summary."""
    response = as_response(y, X, len(tables.table))
    weights = as_sample_weight(sample_weight, response.size, X, y)
    weights = np.ones(response.size) if weights is None else weights
    seen = ~np.isnan(response) & (weights > 0)
    if (count := int(seen.sum())) < 2:
        raise ValueError(
            f"y has too few observed values with a weight above zero: {count} sample(s). "
            "Observe more units."
        )
    dates, notes = find_sale_dates(tables, seen, stack.sale_date, stack.valuation_date)
    table, everyone = tables.table, tables.everyone or tables.table
    usable = [
        j
        for j, field in enumerate(tables.schema.fields)
        if field.kind not in ("id", "ignore", "geometry")
        and j not in (*tables.places, tables.sale_date)
    ]
    columns = OwnColumns.of(table, everyone, usable, seen)
    layout = build_layout(tables, response, index_of(y), stack.spatial, columns.prepared)
    unit_index = layout.unit_index
    unit_index.require_all_described("The trend")
    check_observations(layout.observations(response, weights), has_measurement_error(stack.spatial))
    own_rows = np.arange(len(table))
    if tables.everyone is not None:
        own_rows = unit_index.rows_like(table, layout.rows)

    sold, is_unsold = own_rows[seen], ~np.isin(unit_index.table_units, layout.rows[seen])
    days = dates.of_sales(table) if dates else np.zeros(seen.size)
    if dates:
        # A transfer whose price was screened out has a sale's cells, and its date shows it.
        is_idle = is_unsold & dates.are_undated(everyone)
        is_unsold = is_idle if 2 * is_idle.sum() >= is_unsold.sum() else is_unsold
    columns.sale_only = [j for j in usable if only_sales_have(everyone.columns[j], is_unsold, sold)]
    rest = [j for j in usable if dates and j not in columns.sale_only]
    columns.clocks = [j for j in rest if repeats_the_date(everyone.columns[j], sold, days[seen])]
    for found, why in (
        (columns.sale_only, "Only sales have"),
        (columns.clocks, "The date of sale settles"),
    ):
        if found:
            notes.append(
                f"{why} column {few([table.name(j) for j in found], 10)}, which is left out."
            )
    ranks = place_ranks(layout.graph)[layout.graph.nodes_of(layout.rows[seen])]
    columns = columns.in_order(table.take(np.flatnonzero(seen)), ranks)
    roll = Roll(layout, columns, dates, columns.prepared)
    rows = roll.rows(everyone.take(sold), layout.rows[seen])
    rows.days = days[seen]
    order = np.lexsort([response[seen], *rows.codes.T, *rows.numbers.T, rows.days, ranks])
    in_X = np.flatnonzero(seen)[order]
    rows = rows.take(order)
    sales = Sales(
        rows, response[in_X], in_X, weights[in_X], np.ones(count), shares_in_crowds(rows.days)
    )
    return sales, own_rows, notes


def place_ranks(graph: Graph) -> Array:
    """Of the nodes: by their coordinates, or else as in W."""
    if graph.builder is None:
        return np.arange(graph.size)
    x, y = np.nan_to_num(graph.on_nodes(graph.places), nan=np.inf).T
    order = np.lexsort([y, x])
    is_new = np.r_[True, (x[order][1:] != x[order][:-1]) | (y[order][1:] != y[order][:-1])]
    return np.cumsum(is_new)[np.argsort(order)]
