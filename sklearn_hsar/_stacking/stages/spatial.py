"""``spatial_``: the user's model, with the trend as one more covariate."""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from sklearn.base import clone

from ..._base import fitted_model
from ..._estimators import HSARRegressor, adopt, estimate, problem_for
from ..._fitted.plain import PlainModel
from ..._inference.diagnosis import bound_message, redundant_message
from ..._saving.codecs import Codec, record
from ..._typing import Array
from ..linear import LEAST_SLOPE, LinearStage, Refitter, multipliers_for, widened
from ..reader import Rows
from ..stage import OutOfFold, Parts, Training


@dataclass
class SpatialStage(LinearStage):
    name = "spatial"
    needs = ("trend",)

    estimator: HSARRegressor

    @classmethod
    def fit(cls, training: Training, earlier: dict[str, OutOfFold]) -> tuple[Self, OutOfFold]:
        layout, folds, trend = training.reader.layout, training.folds, earlier["trend"]
        count, estimator = layout.features.covariates.size, clone(training.spatial)
        keeps_numbers = count <= max(10, training.sales.y.size / 10)
        assert trend.on_table is not None
        for keeps_trend in (True, False):
            multipliers = multipliers_for(layout, keeps_numbers, [keeps_trend])
            fitted = _fit(estimator, training, trend.on_table, multipliers)
            if fitted.model.parameters().coef[count] >= LEAST_SLOPE:
                break
        unsaid = [redundant_message(fitted.model, fitted.layout.features.design_names)]
        if training.trend is None:
            # The default blend does not use this model, so its rho moves no value.
            unsaid.append(bound_message(fitted.model))
        adopt(estimator, fitted, unsaid)
        estimator.n_features_in_ = fitted.layout.unit_index.table.shape[1]

        @cache
        def refitter() -> Refitter:
            return Refitter(fitted.model, fitted.layout, training, without=count)

        def outer(fold: int) -> Array:
            return refitter().parts(folds.trains[fold], trend.within(fold)[0])

        return cls(multipliers, estimator), OutOfFold(folds, outer)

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


def _fit(
    spatial: HSARRegressor, training: Training, trend: Array, multipliers: Array
) -> PlainModel:
    """On gross errors too, since with ``error_df`` it finds the outliers for itself."""
    sales = training.sales
    layout = widened(training, ["trend"], trend[:, None], multipliers)
    y, weights = np.full(layout.rows.size, np.nan), np.ones(layout.rows.size)
    y[sales.rows] = np.where(sales.inputs.is_placed, sales.y, np.nan)
    y[sales.rows[training.copies]] = np.nan
    weights[sales.rows] = sales.given
    # Were the trend to spill over, neighbours would hand each response back to its unit.
    local = layout.features.covariates.size - 1
    problem = problem_for(spatial, layout, layout.observations(y, weights), local)
    return PlainModel(layout, training.container, estimate(spatial, problem))
