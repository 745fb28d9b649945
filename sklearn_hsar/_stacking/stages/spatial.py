"""``spatial_``: the user's model, with the trend as one more covariate."""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from sklearn.base import clone

from ..._base import fitted_model
from ..._estimators import HSARRegressor, adopt, estimate, problem_for
from ..._fitted.plain import PlainModel
from ..._inference.diagnosis import (
    bound_message,
    degenerate_message,
    merging_failed,
    redundant_message,
)
from ..._saving.codecs import Codec, record
from ..._tables.frames import Container
from ..._typing import Array
from ..._units.layout import Layout
from ..linear import LEAST_SLOPE, FoldRegression, LinearStage, multipliers_for, widened
from ..reader import Rows
from ..stage import OutOfFold, Parts, Training


@dataclass
class SpatialStage(LinearStage):
    name = "spatial"
    needs = ("trend",)

    estimator: HSARRegressor

    @classmethod
    def fit(
        cls, training: Training, earlier: dict[str, OutOfFold]
    ) -> tuple["SpatialStage", OutOfFold]:
        layout, folds, trend = training.reader.layout, training.folds, earlier["trend"]
        assert trend.on_table is not None
        stage = SpatialFit.of(training).run(
            layout, training.own_rows, training.container, trend.on_table
        )

        @cache
        def regression() -> FoldRegression:
            without = layout.features.covariates.size
            return FoldRegression.of(stage.model, stage.plain.layout, training.sales, without)

        def outer(fold: int) -> Array:
            return regression().parts(folds.trains[fold], trend.within(fold)[0])

        return stage, OutOfFold(folds, outer)

    @property
    def plain(self) -> PlainModel:
        plain = fitted_model(self.estimator)
        assert isinstance(plain, PlainModel)
        return plain

    def further_columns(self, rows: Rows, earlier: dict[str, Parts]) -> Array:
        return earlier["trend"]["trend"]

    @classmethod
    def codec(cls) -> Codec:
        return record(cls, multipliers="multipliers", estimator="estimator")


@dataclass
class SpatialFit:
    """What that stage is fitted from. A pooled stack keeps it until ``spatial_`` is asked for."""

    estimator: HSARRegressor  # Unfitted.
    y: Array  # Of the rows given to fit, like the next.
    weights: Array
    keeps_numbers: bool
    is_used: bool  # Whether the stack's values come from it.

    @classmethod
    def of(cls, training: Training) -> Self:
        """With gross errors too, since with ``error_df`` it finds the outliers for itself."""
        sales, layout = training.sales, training.reader.layout
        y, weights = np.full(layout.rows.size, np.nan), np.ones(layout.rows.size)
        y[sales.rows] = np.where(sales.inputs.is_placed, sales.y, np.nan)
        y[sales.rows[training.copies]] = np.nan
        weights[sales.rows] = sales.given
        keeps_numbers = layout.features.covariates.size <= max(10, sales.y.size / 10)
        return cls(clone(training.spatial), y, weights, keeps_numbers, training.trend is not None)

    def run(
        self, layout: Layout, own_rows: Array, container: Container, trend: Array
    ) -> SpatialStage:
        """``trend`` is on the table of units."""
        estimator, column = clone(self.estimator), layout.features.covariates.size
        for keeps_trend in (True, False):
            multipliers = multipliers_for(layout, self.keeps_numbers, [keeps_trend])
            wider = widened(layout, own_rows, ["trend"], trend[:, None], multipliers)
            # Were the trend to spill over, neighbours would hand each response back to its unit.
            observations = wider.observations(self.y, self.weights)
            problem = problem_for(estimator, wider, observations, local_column=column)
            fitted = PlainModel(wider, container, estimate(estimator, problem))
            if fitted.model.parameters().coef[column] >= LEAST_SLOPE:
                break
        unsaid = [redundant_message(fitted.model, wider.features.design_names)]
        if not self.is_used:
            unsaid.append(bound_message(fitted.model))
        if merging_failed(fitted.spatial) and estimator.W.shared_spots == "auto":
            unsaid.append(degenerate_message(fitted.spatial))
        adopt(estimator, fitted, unsaid)
        estimator.n_features_in_ = wider.unit_index.table.shape[1]
        return SpatialStage(multipliers, estimator)


SPATIAL_FIT = record(
    SpatialFit,
    estimator="estimator",
    y="y",
    weights="weights",
    keeps_numbers="keeps_numbers",
    is_used="is_used",
)
