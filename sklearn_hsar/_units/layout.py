"""The units, their features and their graph, as the arrays that a model fits and predicts from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._inference.predictions import Query
from .._model.observations import Observations
from .._model.terms import Group
from .._tables.schema import Schema
from .._tables.table import Table
from .._typing import Array
from . import matcher
from .features import Features, group_means
from .graph import Graph
from .groups import Grouping
from .placement import Placement, place
from .unit_index import UnitIndex

# Among flats, an unsold one shares its spot with a sale as often as a sold one does. Below this
# share of that, such sales are resales.
_RESALES = 0.25


@dataclass
class Layout:
    schema: Schema
    unit_index: UnitIndex
    features: Features
    graph: Graph
    groups: list[Grouping]
    library: str  # Of the X given to fit.
    period: int | None = None  # Its column, in a panel.
    error_graph: Graph | None = None  # Where the errors have one of their own.

    @property
    def n_units(self) -> int:
        return self.unit_index.n_units

    @property
    def rows(self) -> Array:
        """The unit of each row given to fit."""
        return self.unit_index.rows

    @property
    def sizes(self) -> dict[str, int]:
        """For summaries."""
        spots = {} if self.graph.nodes is None else {"spots": self.graph.size}
        return {"units": self.n_units, **spots}

    @cached_property
    def node_features(self) -> Array:
        return self.graph.on_nodes(self.features.values)

    def observations(self, y: Array, weights: Array | None) -> Observations:
        query = self.fitted_query()
        members = None if self.graph.nodes is None else self.rows
        terms = tuple(Group(str(g.name), g.labels.size, g.of_fitted) for g in self.groups)
        return Observations.of_rows(query.units, y, weights, query.offsets, members, terms)

    def houses(self, sold: Array) -> Array:
        """A label for each of these rows given to fit, which the sales of one house share.

        Without ids, sales at one spot are flats or resales. Flats have unsold neighbours there.
        """
        units, nodes = self.rows[sold], self.graph.nodes
        if nodes is None or self.unit_index.id_column is not None or units.size == self.n_units:
            return units
        counts = np.bincount(nodes[units], minlength=self.graph.size)
        of_unsold = np.mean(counts[np.delete(nodes, units)] > 0)
        are_resales = of_unsold < _RESALES * np.mean(counts[nodes[units]] > 1)
        return nodes[units] if are_resales else units

    def fitted_query(self) -> Query:
        """The rows given to fit."""
        features, nodes = self.features, self.graph.nodes_of(self.rows)
        offsets = features.offsets
        if self.graph.nodes is not None:
            within = features.values[self.rows] - self.node_features[nodes]
            offsets = within if offsets is None else offsets + within
        offsets = None if offsets is None else offsets[:, features.covariates]
        no_rows = np.empty((0, len(features.design_names)))
        levels = [grouping.of_fitted for grouping in self.groups]
        return Query(nodes, None, no_rows, self.graph.no_weights, offsets, levels)

    def design(self, values: Array) -> Array:
        """The covariates and the Durbin terms that go with these features of all nodes."""
        features = self.features
        if features.covariates.size == values.shape[1] and not features.lagged.size:
            return values
        fitted = self.node_features[:, features.lagged]
        lags = self.graph.lags(self.graph.W, values[:, features.lagged], fitted)
        return np.hstack([values[:, features.covariates], lags])

    def locate(self, table: Table, unit_index: UnitIndex | None = None) -> Array:
        """A caller that knows other labels for the units may give an index with them."""
        places = None if self.graph.builder is None else self.features.columns.places
        return matcher.locate(unit_index or self.unit_index, table, places, self.graph.is_unlinked)

    def place(self, table: Table, units: Array) -> Placement:
        return place(table, units, self.unit_index.id_column, self.features, self.graph)

    def fitted_placement(self) -> Placement:
        """Of the rows given to fit, with their units' features."""
        rows, graph = self.rows, self.graph
        values = self.features.values[rows]
        return Placement.without_doubts(values, rows, graph.nodes_of(rows), graph.no_weights)

    def features_after(self, placement: Placement) -> Array | None:
        """All nodes' features with the placed rows put in, or None if that changes nothing."""
        if not (is_known := (placement.units >= 0) & (placement.nodes >= 0)).any():
            return None
        rows, units = placement.features[is_known], placement.units[is_known]
        changed = self.features.after(rows, units, self.unit_index)
        return None if changed is None else self.graph.on_nodes(changed)

    def query(self, placement: Placement) -> Query:
        features, changed, nodes = self.features, self.features_after(placement), placement.nodes
        n_new = placement.new_weights.shape[0]
        new = group_means(-1 - nodes[nodes < 0], placement.features[nodes < 0], n_new)[0]
        design = None if changed is None else self.design(changed)
        new_design = new[:, features.covariates]
        if features.lagged.size:
            fitted = self.node_features[:, features.lagged]
            lags = self.graph.lags(placement.new_weights, fitted, fitted)
            new_design = np.hstack([new_design, lags])
        query = Query(nodes, design, new_design, placement.new_weights)
        means = query.gather(self.node_features if changed is None else changed, new)
        offsets = (placement.features - means)[:, features.covariates]
        query.offsets = offsets if offsets.any() else None
        return query
