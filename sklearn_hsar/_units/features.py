"""The numbers of all units: their covariates and coordinates, as fitted and after a what-if."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._tables.floats import floats, side_by_side
from .._tables.table import Table
from .._typing import Array
from .dummies import Dummies
from .unit_index import UnitIndex


@dataclass
class FeatureColumns:
    """Which columns of X give features. A geometry gives two if it is the place, or else none."""

    sources: Array
    places: Array  # Those that hold the builder's coordinates.
    allows_unplaced: bool  # Whether coordinates may have gaps. Such a unit is an island.
    dummies: list[Dummies]

    def numbers(self, table: Table, name: str = "X") -> Array:
        places, blocks = self.places.tolist(), []
        coded = {dummies.column: dummies for dummies in self.dummies}
        for j in self.sources.tolist():
            if j in coded:
                blocks.append(coded[j].values(table.columns[j]))
            else:
                blocks.append(floats(table, j, name, j in places, self.allows_unplaced))
        return side_by_side(blocks, len(table))


@dataclass
class Features:
    columns: FeatureColumns
    values: Array  # Of all units: the means of their rows, or NaN where there are none.
    names: list[str]
    coordinates: Array  # Positions among the features, like the next two.
    covariates: Array
    lagged: Array
    # Only where a unit has several rows:
    offsets: Array | None  # Each row given to fit, less its unit's values.
    varies: Array | None  # The features that differ among some unit's rows.

    @property
    def covariate_columns(self) -> Array:
        """The columns of X that are covariates."""
        return np.setdiff1d(self.columns.sources, self.columns.places)

    @property
    def covariate_sources(self) -> Array:
        """The column of X that each covariate comes from."""
        widths = {dummies.column: len(dummies.levels) - 1 for dummies in self.columns.dummies}
        return np.repeat(own := self.covariate_columns, [widths.get(j, 1) for j in own.tolist()])

    @property
    def covariate_names(self) -> list[str]:
        return [self.names[j] for j in self.covariates]

    @property
    def lagged_covariates(self) -> Array:
        """The positions, among the covariates, of those with Durbin terms."""
        return np.searchsorted(self.covariates, self.lagged)

    @property
    def design_names(self) -> list[str]:
        return self.covariate_names + [f"lag {self.names[j]}" for j in self.lagged]

    def of_rows(self, table: Table, units: Array) -> Array:
        """What is the fitted value but for single precision is no what-if."""
        rows = self.columns.numbers(table)
        if not (is_known := (units >= 0)[:, None]).any():
            return rows
        fitted = self.values[np.maximum(units, 0)]
        with np.errstate(over="ignore"):
            is_restored = (rows == fitted.astype("f4")) | (rows.astype("f4") == fitted)
        return np.where(is_known & is_restored, fitted, rows)

    def after(self, rows: Array, units: Array, unit_index: UnitIndex) -> Array | None:
        """All units' values with these rows of theirs put in, or None if that changes nothing."""
        n_units = unit_index.n_units
        if np.array_equal(rows, self.values[units], equal_nan=self.columns.allows_unplaced):
            return None
        means = group_means(units, rows, n_units)[0]
        keep = np.isnan(means)
        if self.varies is not None:
            # A further sale of a unit, or one among several, does not stand for all its rows.
            given = np.bincount(units, minlength=n_units)
            own = np.bincount(unit_index.table_units, minlength=n_units)
            stands = (own == 0) | ((given == own) & ((own > 1) | np.array_equal(given, own)))
            keep |= ~stands[:, None] & self.varies
            keep |= np.isclose(means, self.values, rtol=1e-13, atol=0)
        values = np.where(keep, self.values, means)
        return None if np.array_equal(values, self.values, equal_nan=True) else values


def group_means(groups: Array, rows: Array, n_groups: int) -> tuple[Array, Array | None]:
    """The mean of each group's rows, or NaN. If some have several: the columns that vary in one."""
    if groups.size == n_groups and (groups == np.arange(n_groups)).all():
        return rows, None
    means = np.full((n_groups, rows.shape[1]), np.nan)
    counts = np.bincount(groups, minlength=n_groups)
    means[groups] = rows
    if counts.max(initial=0) <= 1:
        return means, None
    # As one row plus the mean difference, so that equal values stay equal to the bit.
    differences = rows - means[groups]
    shares = sparse.csr_array(
        (1 / counts[groups], (groups, np.arange(groups.size))), (n_groups, groups.size)
    )
    return means + shares @ differences, differences.any(axis=0)
