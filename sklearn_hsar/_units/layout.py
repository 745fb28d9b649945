"""All units, their graph and their covariates; and where the rows of any X fall among them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import clone

from .._inference.predictions import Query
from .._input import labels as identity
from .._input.graph import as_weights, labels_of
from .._input.tables import as_features, find_columns, index_of, names_of
from .._typing import Array, Sparse
from ..weights._builder import WeightsBuilder


@dataclass
class Placement:
    """Rows of features, each a unit or (-1) a new location with a row in ``new_weights``."""

    features: Array
    units: Array
    new_weights: Sparse


@dataclass
class Layout:
    W: Sparse
    features: Array  # The columns of X for all units, NaN for units never described.
    names: list[str]
    rows: Array  # The unit of each row given to fit.
    labels: Array | None
    labels_from_W: bool
    builder: WeightsBuilder | None
    coordinates: Array  # Positions among the features, like the next two.
    covariates: Array
    lagged: Array

    @classmethod
    def from_inputs(cls, X: Any, features: Array, W: Any, X_all: Any, durbin: Any) -> "Layout":
        """``features`` is X as an array."""
        columns, width = names_of(X), features.shape[1]
        coordinates, builder, own_labels = np.array([], dtype=int), None, labels_of(W)
        everyone = None if X_all is None else _as_all_features(X_all, columns, width)
        if isinstance(W, WeightsBuilder):
            builder = clone(W)
            coordinates = builder.coordinate_columns(columns, width)
            matrix = builder.weights((features if everyone is None else everyone)[:, coordinates])
        else:
            matrix = as_weights(W)
        if builder is not None and everyone is None:
            rows, labels, everyone = np.arange(len(features)), index_of(X), features
        else:
            n = matrix.shape[0]
            rows, labels, everyone = _identify(X, features, X_all, everyone, n, own_labels)

        covariates = np.setdiff1d(np.arange(width), coordinates)
        if isinstance(durbin, bool | np.bool_):
            lagged = covariates if durbin else covariates[:0]
        else:
            lagged = find_columns(durbin, columns, width, "durbin")
            if np.isin(lagged, coordinates).any():
                raise ValueError("durbin names a coordinate, which is not a covariate. Remove it.")
        names = [str(name) for name in columns or (f"x{j}" for j in range(width))]
        from_W = own_labels is not None
        return cls(
            matrix, everyone, names, rows, labels, from_W, builder, coordinates, covariates, lagged
        )

    @property
    def n_units(self) -> int:
        return self.W.shape[0]

    @property
    def design_names(self) -> list[str]:
        own = [self.names[j] for j in self.covariates]
        return own + [f"lag {self.names[j]}" for j in self.lagged]

    def require_all_features(self, user: str) -> None:
        if (absent := int(np.isnan(self.features[:, 0]).sum())) > 0:
            raise ValueError(
                f"{user} needs the covariates of all {self.n_units:,} units, and X leaves out "
                f"{absent:,}. Pass them as X_all, or fit on all rows with NaN in y where missing."
            )

    def on_all_units(self, y: Array) -> Array:
        full = np.full(self.n_units, np.nan)
        full[self.rows] = y
        return full

    def with_covariate(self, name: str, values: Array) -> "Layout":
        return replace(
            self,
            features=np.column_stack([self.features, values]),
            names=[*self.names, name],
            covariates=np.append(self.covariates, len(self.names)),
        )

    def design(self, features: Array) -> Array:
        """The covariates and the Durbin terms that go with these features of all units."""
        if not (self.lagged.size or self.coordinates.size):
            return features
        return np.hstack([features[:, self.covariates], self.W @ features[:, self.lagged]])

    def place(self, X: Any, features: Array) -> Placement:
        index = index_of(X)
        if self.builder is None:
            units = self._fixed_units(index, features)
            return Placement(features, units, sparse.csr_array((0, self.n_units)))
        units = self._equal_units(index, features)
        weights = self.builder.attach(
            self.features[:, self.coordinates], self.W, features[units < 0][:, self.coordinates]
        )
        identity.warn_if_stranded(np.flatnonzero(units < 0)[np.diff(weights.indptr) == 0])
        return Placement(features, units, weights)

    def _fixed_units(self, index: Array | None, features: Array) -> Array:
        n = self.n_units
        if index is not None and self.labels is not None:
            units = identity.match_labels(self.labels, index, "X")
            identity.check_not_reset(index, features, self.features[units], n)
        elif len(features) == n:
            identity.check_positions_are_clear(self.labels if self.labels_from_W else None, "X")
            units = np.arange(n)
        elif len(features) < n:
            return identity.match_values(self.features, features, "X_all or the X that was fitted")
        else:
            raise _too_many_rows(len(features), n)
        if len(features) == n:
            identity.warn_if_shuffled(features, self.features[units])
        return units

    def _equal_units(self, index: Array | None, features: Array) -> Array:
        """With a builder, a row equal to a fitted row is that unit."""
        for units in (self.rows, np.arange(self.n_units)):
            by_position = index is None and len(features) == units.size
            if by_position and np.array_equal(features, self.features[units]):
                return units
        units, count = identity.find_rows(self.features, features)
        # Identical flats in one building can only be told apart by label or by position.
        if index is not None and (count > 1).any():
            if self.labels is not None and len(set(self.labels.tolist())) == self.n_units:
                named = identity.find_labels(self.labels, index)
                agrees = (named >= 0) & (self.features[named] == features).all(axis=1)
                return np.where(agrees, named, units)
            return self._equal_units(None, features)
        return units

    def features_after(self, placement: Placement) -> Array | None:
        """All units' features with the placed rows put in, or None if that changes nothing."""
        fitted = placement.units >= 0
        units, rows = placement.units[fitted], placement.features[fitted]
        if np.array_equal(rows, self.features[units]):
            return None
        features = self.features.copy()
        features[units] = rows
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


def _as_all_features(X_all: Any, columns: list[Any] | None, width: int) -> Array:
    everyone, own = as_features(X_all, "X_all"), names_of(X_all)
    if own and columns and own != columns and sorted(map(str, own)) == sorted(map(str, columns)):
        return everyone[:, [own.index(name) for name in columns]]
    if everyone.shape[1] != width or (own and columns and own != columns):
        raise ValueError(
            f"X_all and X disagree in their columns: {own or everyone.shape[1]} against "
            f"{columns or width}. Give both the same. If a transformer came between, drop X_all "
            "from the model and use Transductive(pipeline, X_all)."
        )
    return everyone


def _too_many_rows(m: int, n: int) -> ValueError:
    return ValueError(
        f"X has {m:,} rows but W has only {n:,} units. W must cover every unit, sold or not. To "
        "predict at new locations, give W as a builder such as KNNWeights."
    )


def _identify(
    X: Any, features: Array, X_all: Any, everyone: Array | None, n: int, own_labels: Array | None
) -> tuple[Array, Array | None, Array]:
    """Return the unit of each row of X, the units' labels and the features of all units."""
    index, labels, m = index_of(X), own_labels, len(features)
    if m > n:
        raise _too_many_rows(m, n)
    if everyone is not None:
        everyone, labels = _arrange(everyone, index_of(X_all), n, own_labels)
    if labels is None and m == n:
        labels = index

    if index is not None and labels is not None:
        rows = identity.match_labels(labels, index, "X")
    elif m == n:
        identity.check_positions_are_clear(own_labels, "X")
        rows = np.arange(n)
    elif everyone is not None:
        rows = identity.match_values(everyone, features, "X_all")
        identity.check_distinct(rows)
    else:
        raise ValueError(
            f"X has {m:,} rows but W has {n:,} units, and nothing says which units the rows are. "
            "Pass the covariates of all units as X_all, or fit on all rows with NaN in y where "
            "missing. If X has all the units, W is of the wrong size."
        )

    if everyone is None:
        everyone = np.full((n, features.shape[1]), np.nan)
    identity.check_agrees(features, everyone[rows])
    everyone[rows] = features
    return rows, labels, everyone


def _arrange(
    everyone: Array, index: Array | None, n: int, labels: Array | None
) -> tuple[Array, Array | None]:
    """Put X_all in the order of W, and return it with the units' labels."""
    if len(everyone) != n:
        raise ValueError(
            f"X_all has {len(everyone):,} rows but W has {n:,} units. Give one row for each unit."
        )
    if index is None:
        identity.check_positions_are_clear(labels, "X_all")
        return everyone, labels
    if labels is None:
        identity.check_unique(index, "X_all")
        return everyone, index
    return everyone[np.argsort(identity.match_labels(labels, index, "X_all"))], labels
