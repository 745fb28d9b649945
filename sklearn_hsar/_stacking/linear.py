"""The user's H-SEM or H-SAM with further columns, for the two stages that are such a model."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from .._fitted.plain import PlainModel
from .._inference import predictions
from .._inference.model import Model
from .._tables.numbers import NumberField
from .._tables.schema import Schema
from .._tables.table import Table, read_table
from .._typing import Array
from .._units.features import group_means
from .._units.layout import Layout
from .kriging import Kriging
from .least_squares import LeastSquares, solve_columns
from .reader import Rows
from .sales import Sales
from .stage import FieldStage, Parts

# Keeps a fold's equations solvable where none of its sales has some level.
_RIDGE = 1e-8
# A fold's trend is low where its own prices are high. Reading them back from that takes a slope of
# about 1 less the number of folds, so a trend with a slope below this is left out.
LEAST_SLOPE = -1.0


@dataclass
class LinearStage(FieldStage):
    """``multipliers`` has 1 for each feature, further ones included, or 0 to leave it out."""

    multipliers: Array

    @property
    def plain(self) -> PlainModel:
        raise NotImplementedError

    def further_columns(self, rows: Rows, earlier: dict[str, Parts]) -> Array:
        raise NotImplementedError

    @property
    def model(self) -> Model:
        return self.plain.model

    def query(self, rows: Rows, earlier: dict[str, Parts]) -> predictions.Query:
        features = np.column_stack([rows.placement.features, self.further_columns(rows, earlier)])
        placement = replace(rows.placement, features=features * self.multipliers)
        return self.plain.layout.query(placement)

    def predict(self, rows: Rows, earlier: dict[str, Parts]) -> Parts:
        return predictions.parts(self.model, self.query(rows, earlier))


def multipliers_for(layout: Layout, keeps_numbers: bool, further: list[bool]) -> Array:
    multipliers = np.r_[np.ones(len(layout.features.names)), further]
    multipliers[layout.features.covariates] = keeps_numbers
    return multipliers


def widened(
    layout: Layout, own_rows: Array, names: list[str], values: Array, multipliers: Array
) -> Layout:
    """The layout with further covariates. ``values`` has a row for each of the table of units."""
    table, added = layout.unit_index.table, np.arange(len(names))
    columns = table.columns + (read_table(values).detached().columns if names else [])
    wider = Table(columns, None if table.names is None else [*table.names, *names], table.index)
    means = group_means(layout.unit_index.table_units, values.astype(float), layout.n_units)[0]
    features, offsets, varies = layout.features, None, None
    if features.offsets is not None and features.varies is not None:
        own = values[own_rows] - means[layout.rows]
        offsets = np.hstack([features.offsets, own]) * multipliers
        varies = np.r_[features.varies, np.ones(added.size, dtype=bool)]
    sources = np.r_[features.columns.sources, table.shape[1] + added]
    features = replace(
        features,
        columns=replace(features.columns, sources=sources),
        values=np.hstack([features.values, means]) * multipliers,
        names=[*features.names, *names],
        covariates=np.r_[features.covariates, len(features.names) + added],
        offsets=offsets,
        varies=varies,
    )
    numbers = [NumberField("", None) for _ in names]
    schema = Schema([*layout.schema.fields, *numbers], None, [])
    return replace(
        layout, schema=schema, unit_index=replace(layout.unit_index, table=wider), features=features
    )


class FoldRegression:
    """Fits coefficients and a field on any fold, at a model's rho and variances."""

    @classmethod
    def of(cls, model: Model, layout: Layout, sales: Sales, without: int | None = None) -> Self:
        """On the model's own covariates, less one that ``parts`` will be given in each fold."""
        with model.workspace.in_use():
            return cls(model, orthonormal(_design(model, layout, sales, without)), sales)

    def __init__(self, model: Model, columns: Array, sales: Sales) -> None:
        """The ``columns`` are orthonormal, with a row for each sale."""
        self._model, self._y = model, sales.y
        with model.workspace.in_use():
            self._kriging = Kriging(model, sales)
            used = columns[self._kriging.used]
            gram = used.T @ solve_columns(self._kriging, used)
        penalty = _RIDGE * np.trace(gram) / max(len(gram), 1)
        inverse = np.linalg.inv(gram + penalty * np.eye(len(gram)))
        nothing = sparse.csr_array((self._y.size, 0))
        self._solver = LeastSquares(
            columns, nothing, np.full(len(gram), penalty), inverse, np.zeros(0)
        )
        # Where the columns can absorb it, the level of y is taken off so that it costs no digits.
        self._has_level = np.allclose(columns @ columns.sum(axis=0), 1)

    def parts(self, train: Array, trend: Array | None = None) -> Array:
        """The mean and the field at the sales held out. ``trend`` is a further covariate."""
        with self._model.workspace.in_use():
            errors = self._kriging.among(train)
            residuals = self._residuals(self._y, errors)
            if trend is not None:
                own = self._residuals(trend, errors)
                solved = errors.solve(own[errors.used])
                size, overlap = solved @ own[errors.used], solved @ residuals[errors.used]
                if overlap > LEAST_SLOPE * size and np.std(own) > 1e-5 * np.std(trend) > 0:
                    residuals = residuals - overlap / size * own
            field = errors.field_at_sales(residuals[errors.used])
        return np.array([self._y - residuals, field])[:, ~train]

    def _residuals(self, values: Array, errors: Kriging) -> Array:
        values = values - values[errors.used].mean() * self._has_level
        return values - self._solver.apply(self._solver.coefficients(values, errors))


def _design(model: Model, layout: Layout, sales: Sales, without: int | None) -> Array:
    """What each coefficient adds to the mean of each sale."""
    X, basis, workspace = model.problem.X.copy(), model.basis, model.workspace
    offsets = layout.fitted_query().offsets
    if without is not None:
        X[:, without] = basis.center[without]
    design = workspace.trend(model.estimate.rho, X, np.eye(basis.rank))
    design = design[sales.nodes]
    if offsets is not None:
        own = offsets[sales.rows]
        if without is not None:
            own[:, without] = 0.0
        design += basis.apply_to_changes(own)
    return design


def orthonormal(design: Array) -> Array:
    axes, sizes, _ = np.linalg.svd(design, full_matrices=False)
    return axes[:, sizes > 1e-9 * sizes.max(initial=0)]
