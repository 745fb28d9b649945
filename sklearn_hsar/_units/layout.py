"""All units with their graph and their covariates, and where the rows of any X fall among them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._inference.predictions import Query
from .._input.graph import as_weights, labels_of
from .._input.labels import row_names
from .._input.numbers import as_numbers
from .._input.tables import Table, find_columns, read_table, with_columns_of
from .._typing import Array, Sparse
from .._warn import warn
from ..exceptions import UnitMatchWarning
from ..weights._builder import Attacher, WeightsBuilder
from . import by_id, matcher
from .roster import Roster


@dataclass
class Placement:
    """Rows of features, each a unit or (-1) a new location with a row in ``new_weights``."""

    features: Array
    units: Array
    new_weights: Sparse


@dataclass
class Layout:
    W: Sparse
    roster: Roster
    builder: WeightsBuilder | None
    sources: Array  # The columns of X that give the features. A geometry gives two.
    places: Array  # The columns of X that hold the builder's coordinates.
    features: Array  # Of all units, NaN for those never described.
    names: list[str]
    coordinates: Array  # Positions among the features, like the next two.
    covariates: Array
    lagged: Array
    # Models saved in format 1 took polars' dates in their own time unit.
    dates_in_days: bool = True

    @classmethod
    def from_inputs(cls, table: Table, y: Array, y_index: Array | None, model: Any) -> "Layout":
        """``model`` has the arguments W, X_all, unit_id and durbin."""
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
        sources, origins = _sources(table, places, id_column)
        numbers = _numbers(table, sources, places, "X")
        all_numbers = numbers if everyone is None else _numbers(everyone, sources, places, "X_all")
        roster = matcher.enrol(given)
        features = all_numbers
        if not np.array_equal(roster.owners, np.arange(roster.n_units)):
            features = np.full((roster.n_units, origins.size), np.nan)
            features[roster.owners] = all_numbers
        if everyone is not None:
            features[roster.rows] = numbers

        coordinates = np.array([k for j in places for k in np.flatnonzero(origins == j)], dtype=int)
        covariates = np.setdiff1d(np.arange(origins.size), coordinates)
        lagged = _lagged(model.durbin, table, origins, covariates)
        W = given.W if builder is None else builder.weights(features[:, coordinates])
        names = [f"x{j}" if table.names is None else str(table.names[j]) for j in origins]
        return cls(
            W, roster, builder, sources, places, features, names, coordinates, covariates, lagged
        )

    @property
    def n_units(self) -> int:
        return self.W.shape[0]

    @property
    def rows(self) -> Array:
        return self.roster.rows

    @property
    def covariate_columns(self) -> Array:
        """The columns of X that are covariates."""
        return np.setdiff1d(self.sources, self.places)

    @property
    def design_names(self) -> list[str]:
        own = [self.names[j] for j in self.covariates]
        return own + [f"lag {self.names[j]}" for j in self.lagged]

    def require_all_features(self, user: str) -> None:
        if (absent := int((self.roster.row_of < 0).sum())) > 0:
            raise ValueError(
                f"{user} needs the covariates of all {self.n_units:,} units, and X leaves out "
                f"{absent:,}. Pass them as X_all, or fit on all rows with NaN in y where missing."
            )

    def on_all_units(self, y: Array) -> Array:
        full = np.full(self.n_units, np.nan)
        full[self.rows] = y
        return full

    def with_covariate(self, name: str, values: Array) -> "Layout":
        """For a model whose X has these values as one more column."""
        table = self.roster.table
        more = read_table(values[self.roster.owners, None]).columns
        names = None if table.names is None else [*table.names, name]
        return replace(
            self,
            roster=replace(self.roster, table=Table(table.columns + more, names, table.index)),
            sources=np.append(self.sources, table.shape[1]),
            features=np.column_stack([self.features, values]),
            names=[*self.names, name],
            covariates=np.append(self.covariates, len(self.names)),
        )

    def design(self, features: Array) -> Array:
        """The covariates and the Durbin terms that go with these features of all units."""
        if not (self.lagged.size or self.coordinates.size):
            return features
        return np.hstack([features[:, self.covariates], self.W @ features[:, self.lagged]])

    def read(self, X: Any) -> Table:
        table = read_table(X, crs=self.roster.table.crs)
        for column in table.columns:
            if column.kind == "date" and not self.dates_in_days:
                column.values *= column.ticks_per_day
        return table

    @cached_property
    def _attacher(self) -> Attacher:
        assert self.builder is not None
        return self.builder.attacher(self.features[:, self.coordinates], self.W)

    def place(self, table: Table, units: Array | None = None, roster: Any = None) -> Placement:
        """A caller that knows more may give the ``units``, or a ``roster`` with other labels."""
        features = _numbers(table, self.sources, self.places, "X")
        if features.shape[1] != self.features.shape[1]:
            raise ValueError("X has its geometry in another column than at fit. Keep the columns.")
        if units is None:
            places = None if self.builder is None else self.places
            units = matcher.locate(roster or self.roster, table, places)
        # What is the fitted value but for single precision is no what-if, nor is another spot.
        known, fitted = (units >= 0)[:, None], self.features[units]
        with np.errstate(over="ignore"):
            restored = (features == fitted.astype(np.float32)) | (features.astype("f4") == fitted)
        restored[:, self.coordinates] = True
        features = np.where(known & restored, fitted, features)
        if known.all():
            return Placement(features, units, sparse.csr_array((0, self.n_units)))
        weights = self._attacher(features[units < 0][:, self.coordinates])
        if (stranded := np.flatnonzero(units < 0)[np.diff(weights.indptr) == 0]).size:
            warn(
                f"Rows {row_names(table.index, stranded)} of X are new locations with no fitted "
                "neighbour, so they are predicted as islands, from their covariates alone. Use a "
                "larger radius or KNNWeights.",
                UnitMatchWarning,
            )
        return Placement(features, units, weights)

    def features_after(self, placement: Placement) -> Array | None:
        """All units' features with the placed rows put in, or None if that changes nothing."""
        fitted = placement.units >= 0
        units, rows = placement.units[fitted], placement.features[fitted]
        if np.array_equal(rows, self.features[units]):
            return None
        features = self.features.copy()
        features[units] = rows
        if not np.array_equal(rows, features[units]):
            raise ValueError(
                "X gives one unit several different rows. Predict one what-if at a time."
            )
        return features

    def query(self, placement: Placement) -> Query:
        changed = self.features_after(placement)
        new = placement.features[placement.units < 0]
        lags = placement.new_weights @ self.features[:, self.lagged]
        return Query(
            placement.units,
            None if changed is None else self.design(changed),
            np.hstack([new[:, self.covariates], lags]),
            placement.new_weights,
        )


def _sources(table: Table, places: Array, id_column: int | None) -> tuple[Array, Array]:
    """The columns that give features, and the column that each feature comes from."""
    shapes = np.array([column.kind == "geometry" for column in table.columns])
    widths = np.where(shapes, 0, 1)
    widths[places] += 2 * shapes[places]
    if id_column is not None:
        widths[id_column] = 0
    return np.flatnonzero(widths), np.repeat(np.arange(widths.size), widths)


def _numbers(table: Table, sources: Array, places: Array, name: str) -> Array:
    if not sources.size:
        return np.empty((len(table), 0))
    named = replace(table, names=table.names or list(range(table.shape[1])))
    return as_numbers(named.select(sources), name, np.searchsorted(sources, places))


def _lagged(durbin: Any, table: Table, origins: Array, covariates: Array) -> Array:
    if isinstance(durbin, bool | np.bool_):
        return covariates if durbin else covariates[:0]
    columns = find_columns(durbin, table.names, table.shape[1], "durbin")
    if not np.isin(columns, origins[covariates]).all():
        raise ValueError("durbin names a coordinate or an id, which is not a covariate. Remove it.")
    return np.searchsorted(origins, columns)
