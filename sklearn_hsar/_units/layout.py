"""All units with their graph and their covariates, and where the rows of any X fall among them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._inference.predictions import Query
from .._input.graph import as_weights, compact, labels_of
from .._input.labels import LabelIndex, are_unique, repeated
from .._input.numbers import as_numbers
from .._input.tables import Table, find_columns, read_table, with_columns_of
from .._model.observations import Observations
from .._naming import few, row_names
from .._typing import Array, Sparse
from .._warn import warn
from ..exceptions import UnitMatchWarning
from ..weights._builder import Attacher, WeightsBuilder
from . import by_id, matcher
from .cells import n_distinct
from .unit_index import UnitIndex

# From a table, and its columns of coordinates and of ids, the table to take numbers from.
Prepare = Callable[[Table, Array, int | None], Table]


@dataclass
class Placement:
    """Rows of features, each a unit or (-1 - k) a new location, with row k of ``new_weights``."""

    features: Array
    units: Array
    new_weights: Sparse


@dataclass
class Layout:
    W: Sparse
    unit_index: UnitIndex
    builder: WeightsBuilder | None
    sources: Array  # The columns of X that give the features. A geometry gives two.
    places: Array  # The columns of X that hold the builder's coordinates.
    features: Array  # Of all units: the means of their rows, or NaN where there are none.
    names: list[str]
    coordinates: Array  # Positions among the features, like the next two.
    covariates: Array
    lagged: Array
    # Otherwise dates are counted in the time unit that they come in.
    dates_in_days: bool = True
    offsets: Array | None = None  # Of the rows given to fit from their units' features.
    varies: Array | None = None  # With several rows for a unit: which features differ among them.
    allows_unplaced: bool = False  # In the coordinates. Such a unit is an island.

    @classmethod
    def from_inputs(
        cls,
        table: Table,
        y: Array,
        y_index: Array | None,
        model: Any,
        prepare: Prepare | None = None,
    ) -> "Layout":
        """``model`` has the arguments W, X_all, unit_id and durbin.

        Rows are matched as given. The features come from the tables after ``prepare``, if any, and
        coordinates may then have gaps.
        """
        everyone, id_column = None, by_id.id_column(model.unit_id, table)
        if model.X_all is not None:
            everyone = with_columns_of(table, read_table(model.X_all, "X_all"))
        given = matcher.Given(table, y, y_index, everyone, id_column=id_column)
        builder, places = None, np.array([], dtype=int)
        if isinstance(model.W, WeightsBuilder):
            builder, places = model.W.bind(table)
        else:
            given.W, given.labels = as_weights(model.W), labels_of(model.W)
        if id_column in places.tolist():
            raise ValueError("unit_id names a coordinate. Name a column of ids.")
        if prepare is not None:
            table = prepare(table, places, id_column)
            everyone = everyone and prepare(everyone, places, id_column)
        sources, origins = _sources(table, places, id_column)
        gaps = prepare is not None
        numbers = _numbers(table, sources, places, "X", gaps)
        all_numbers = (
            numbers if everyone is None else _numbers(everyone, sources, places, "X_all", gaps)
        )
        unit_index = matcher.index_units(given)
        features, varies = unit_means(unit_index.table_units, all_numbers, unit_index.n_units)
        offsets = None
        if varies is not None:
            offsets = numbers - features[unit_index.rows]
        elif everyone is not None:
            features[unit_index.rows] = numbers

        coordinates = np.array([k for j in places for k in np.flatnonzero(origins == j)], dtype=int)
        covariates = np.setdiff1d(np.arange(origins.size), coordinates)
        lagged = _lagged(model.durbin, table, origins, covariates)
        W = given.W if builder is None else _graph(builder, features[:, coordinates])
        names = [f"x{j}" if table.names is None else str(table.names[j]) for j in origins]
        if builder is not None and id_column is None:
            _warn_of_repeated_labels(table.index, numbers[:, coordinates])
        parts = (
            W,
            unit_index,
            builder,
            sources,
            places,
            features,
            names,
            coordinates,
            covariates,
            lagged,
        )
        return cls(*parts, offsets=offsets, varies=varies, allows_unplaced=gaps)

    @property
    def n_units(self) -> int:
        return self.W.shape[0]

    @property
    def rows(self) -> Array:
        return self.unit_index.rows

    @property
    def covariate_columns(self) -> Array:
        """The columns of X that are covariates."""
        return np.setdiff1d(self.sources, self.places)

    @property
    def design_names(self) -> list[str]:
        own = [self.names[j] for j in self.covariates]
        return own + [f"lag {self.names[j]}" for j in self.lagged]

    def require_all_features(self, user: str) -> None:
        if (absent := int((self.unit_index.row_of < 0).sum())) > 0:
            raise ValueError(
                f"{user} needs the covariates of all {self.n_units:,} units, and X leaves out "
                f"{absent:,}. Pass them as X_all, or fit on all rows with NaN in y where missing."
            )

    def observations(self, y: Array, weights: Array | None) -> Observations:
        return Observations.of_rows(self.rows, y, weights, self.fitted_query().offsets)

    def fitted_query(self) -> Query:
        """The rows given to fit."""
        offsets = None if self.offsets is None else self.offsets[:, self.covariates]
        width, nowhere = (
            self.covariates.size + self.lagged.size,
            sparse.csr_array((0, self.n_units)),
        )
        return Query(self.rows, None, np.empty((0, width)), nowhere, offsets)

    def design(self, features: Array) -> Array:
        """The covariates and the Durbin terms that go with these features of all units."""
        if not (self.lagged.size or self.coordinates.size):
            return features
        return np.hstack([features[:, self.covariates], self.W @ features[:, self.lagged]])

    def read(self, X: Any) -> Table:
        table = read_table(X, crs=self.unit_index.table.crs)
        for column in table.columns:
            if column.kind == "date" and not self.dates_in_days:
                column.values *= column.ticks_per_day
        return table

    @cached_property
    def _kept(self) -> dict[str, Any]:
        return {}

    def remember(self, key: str, compute: Callable[[], Any]) -> Any:
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    def _attach(self, new: Array) -> Sparse:
        """The weights that new spots give to the units."""

        def index() -> tuple[Array, Attacher]:
            spots = self.features[:, self.coordinates]
            placed = np.flatnonzero(~np.isnan(spots.sum(axis=1)))
            W = self.W if placed.size == self.n_units else self.W[placed][:, placed]
            assert self.builder is not None
            return placed, self.builder.attacher(spots[placed], W)

        (placed, attach), rows = (
            self.remember("index", index),
            np.flatnonzero(~np.isnan(new.sum(axis=1))),
        )
        if rows.size == len(new) and placed.size == self.n_units:
            return attach(new)
        weights = attach(new[rows]) if rows.size else sparse.csr_array((0, placed.size))
        return _spread_out(weights, rows, placed, (len(new), self.n_units))

    def locate(self, table: Table, unit_index: UnitIndex | None = None) -> Array:
        """A caller that knows other labels for the units may give an index with them."""
        places = None if self.builder is None else self.places
        return matcher.locate(unit_index or self.unit_index, table, places)

    def place(self, table: Table, units: Array) -> Placement:
        features = _numbers(table, self.sources, self.places, "X", self.allows_unplaced)
        if features.shape[1] != self.features.shape[1]:
            raise ValueError("X has its geometry in another column than at fit. Keep the columns.")
        # What is the fitted value but for single precision is no what-if, nor is another spot.
        if (known := (units >= 0)[:, None]).any():
            fitted = self.features[np.maximum(units, 0)]
            with np.errstate(over="ignore"):
                restored = (features == fitted.astype("f4")) | (features.astype("f4") == fitted)
            restored[:, self.coordinates] = True
            features = np.where(known & restored, fitted, features)
        if known.all():
            return Placement(features, units, sparse.csr_array((0, self.n_units)))
        spots = self._new_features(features, units)[:, self.coordinates]
        weights = self._attach(spots)
        is_stranded = (np.diff(weights.indptr) == 0) & ~np.isnan(spots.sum(axis=1))
        if (stranded := np.flatnonzero(units < 0)[is_stranded[-1 - units[units < 0]]]).size:
            warn(
                f"Rows {row_names(table.index, stranded)} of X are new locations with no fitted "
                "neighbour, so they are predicted as islands, from their covariates alone. Use a "
                "larger radius or KNNWeights.",
                UnitMatchWarning,
            )
        return Placement(features, units, weights)

    @staticmethod
    def _new_features(features: Array, units: Array) -> Array:
        return unit_means(-1 - units[units < 0], features[units < 0], max(-units.min(), 0))[0]

    def features_after(self, placement: Placement) -> Array | None:
        """All units' features with the placed rows put in, or None if that changes nothing."""
        if not (fitted := placement.units >= 0).any():
            return None
        units, rows = placement.units[fitted], placement.features[fitted]
        if np.array_equal(rows, self.features[units], equal_nan=self.allows_unplaced):
            return None
        means = unit_means(units, rows, self.n_units)[0]
        keep = np.isnan(means)
        if self.varies is not None:
            # A further sale of a unit, or one among several, does not stand for all its rows.
            given, own = (
                np.bincount(u, minlength=self.n_units) for u in (units, self.unit_index.table_units)
            )
            stands = (own == 0) | ((given == own) & ((own > 1) | np.array_equal(given, own)))
            keep |= ~stands[:, None] & self.varies
            keep |= np.isclose(means, self.features, rtol=1e-13, atol=0)
        features = np.where(keep, self.features, means)
        return None if np.array_equal(features, self.features, equal_nan=True) else features

    def query(self, placement: Placement) -> Query:
        changed = self.features_after(placement)
        features = self.features if changed is None else changed
        new = self._new_features(placement.features, placement.units)
        lags = placement.new_weights @ self.features[:, self.lagged]
        design = None if changed is None else self.design(changed)
        new_design = np.hstack([new[:, self.covariates], lags])
        query = Query(placement.units, design, new_design, placement.new_weights)
        offsets = (placement.features - query.gather(features, new))[:, self.covariates]
        query.offsets = offsets if offsets.any() else None
        return query


def unit_means(units: Array, rows: Array, n_units: int) -> tuple[Array, Array | None]:
    """The mean of each unit's rows, or NaN. If some unit has several: which columns vary in one."""
    if units.size == n_units and np.array_equal(units, np.arange(n_units)):
        return rows, None
    means, counts = np.full((n_units, rows.shape[1]), np.nan), np.bincount(units, minlength=n_units)
    means[units] = rows
    if counts.max(initial=0) <= 1:
        return means, None
    # As one row plus the mean difference, so that equal values stay equal to the bit.
    differences = rows - means[units]
    shares = sparse.csr_array(
        (1 / counts[units], (units, np.arange(units.size))), (n_units, units.size)
    )
    return means + shares @ differences, differences.any(axis=0)


def _warn_of_repeated_labels(index: Array | None, spots: Array) -> None:
    if index is None or are_unique(index):
        return
    codes = LabelIndex(by_id.in_order_of_appearance(index)).find(index)
    if n_distinct(np.c_[codes, spots]) < index.size:
        warn(
            f"X has repeated labels at the same spot: {few(repeated(index))}. Each row is fitted "
            "as a unit of its own. If they are repeat sales, put the labels in a column and name "
            "it as unit_id.",
            UnitMatchWarning,
        )


def _graph(builder: WeightsBuilder, spots: Array) -> Sparse:
    if (placed := np.flatnonzero(~np.isnan(spots.sum(axis=1)))).size == len(spots):
        return builder.weights(spots)
    return _spread_out(builder.weights(spots[placed]), placed, placed, (len(spots),) * 2)


def _spread_out(matrix: Sparse, rows: Array, columns: Array, shape: tuple[int, ...]) -> Sparse:
    """Within a larger matrix, at those rows and columns."""
    part = matrix.tocoo()
    whole = sparse.csr_array((part.data, (rows[part.row], columns[part.col])), shape=shape)
    return compact(whole, whole.data)


def _sources(table: Table, places: Array, id_column: int | None) -> tuple[Array, Array]:
    """The columns that give features, and the column that each feature comes from."""
    shapes = np.array([column.kind == "geometry" for column in table.columns])
    widths = np.where(shapes, 0, 1)
    widths[[column.kind == "left out" for column in table.columns]] = 0
    widths[places] += 2 * shapes[places]
    if id_column is not None:
        widths[id_column] = 0
    return np.flatnonzero(widths), np.repeat(np.arange(widths.size), widths)


def _numbers(table: Table, sources: Array, places: Array, name: str, gaps: bool) -> Array:
    if not sources.size:
        return np.empty((len(table), 0))
    named = replace(table, names=table.names or list(range(table.shape[1])))
    return as_numbers(named.select(sources), name, np.searchsorted(sources, places), gaps)


def _lagged(durbin: Any, table: Table, origins: Array, covariates: Array) -> Array:
    if isinstance(durbin, bool | np.bool_):
        return covariates if durbin else covariates[:0]
    columns = find_columns(durbin, table.names, table.shape[1], "durbin")
    if not np.isin(columns, origins[covariates]).all():
        raise ValueError("durbin names a column that is not a numeric covariate. Remove it.")
    return np.searchsorted(origins, columns)
