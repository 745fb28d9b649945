"""The units, their features and their graph, as the arrays that a model fits and predicts from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._inference.predictions import Query
from .._input.tables import Table, read_table
from .._model.observations import Observations
from .._naming import row_names
from .._typing import Array, Sparse
from .._warn import warn
from ..exceptions import UnitMatchWarning
from . import matcher
from .features import Features, group_means
from .graph import Graph, is_placed
from .unit_index import UnitIndex


@dataclass
class Placement:
    """Rows of features, each a unit or (-1 - k) a new location, with row k of ``new_weights``."""

    features: Array
    units: Array
    new_weights: Sparse


@dataclass
class Layout:
    unit_index: UnitIndex
    features: Features
    graph: Graph
    # Otherwise dates are counted in the time unit that they come in.
    dates_in_days: bool = True

    @property
    def n_units(self) -> int:
        return self.unit_index.n_units

    @property
    def rows(self) -> Array:
        """The unit of each row given to fit."""
        return self.unit_index.rows

    def observations(self, y: Array, weights: Array | None) -> Observations:
        return Observations.of_rows(self.rows, y, weights, self.fitted_query().offsets)

    def fitted_query(self) -> Query:
        """The rows given to fit."""
        features = self.features
        offsets = None if features.offsets is None else features.offsets[:, features.covariates]
        no_rows = np.empty((0, len(features.design_names)))
        return Query(self.rows, None, no_rows, sparse.csr_array((0, self.graph.size)), offsets)

    def design(self, values: Array) -> Array:
        """The covariates and the Durbin terms that go with these features of all units."""
        features = self.features
        if not (features.lagged.size or features.coordinates.size):
            return values
        lags = self.graph.W @ values[:, features.lagged]
        return np.hstack([values[:, features.covariates], lags])

    def read(self, X: Any) -> Table:
        table = read_table(X, crs=self.unit_index.table.crs)
        for column in table.columns:
            if column.kind == "date" and not self.dates_in_days:
                column.values *= column.ticks_per_day
        return table

    def locate(self, table: Table, unit_index: UnitIndex | None = None) -> Array:
        """A caller that knows other labels for the units may give an index with them."""
        places = None if self.graph.builder is None else self.features.columns.places
        return matcher.locate(unit_index or self.unit_index, table, places)

    def place(self, table: Table, units: Array) -> Placement:
        rows = self.features.of_rows(table, units)
        spots = _new_means(rows, units)[:, self.features.coordinates]
        weights = self.graph.attach(spots)
        is_stranded = (np.diff(weights.indptr) == 0) & is_placed(spots)
        if (stranded := np.flatnonzero(units < 0)[is_stranded[-1 - units[units < 0]]]).size:
            warn(
                f"Rows {row_names(table.index, stranded)} of X are new locations with no fitted "
                "neighbour, so they are predicted as islands, from their covariates alone. Use a "
                "larger radius or KNNWeights.",
                UnitMatchWarning,
            )
        return Placement(rows, units, weights)

    def features_after(self, placement: Placement) -> Array | None:
        return self.features.after(placement.features, placement.units, self.unit_index)

    def query(self, placement: Placement) -> Query:
        features, changed = self.features, self.features_after(placement)
        new = _new_means(placement.features, placement.units)
        lags = placement.new_weights @ features.values[:, features.lagged]
        design = None if changed is None else self.design(changed)
        new_design = np.hstack([new[:, features.covariates], lags])
        query = Query(placement.units, design, new_design, placement.new_weights)
        means = query.gather(features.values if changed is None else changed, new)
        offsets = (placement.features - means)[:, features.covariates]
        query.offsets = offsets if offsets.any() else None
        return query


def _new_means(rows: Array, units: Array) -> Array:
    """Of the rows of each new location."""
    return group_means(-1 - units[units < 0], rows[units < 0], max(-units.min(), 0))[0]
