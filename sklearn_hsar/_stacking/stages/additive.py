"""An additive model under a field. It does well where sales are few and columns many."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._inference.model import Model
from ..._inference.predictions import Query, field_at
from ..._saving.codecs import Codec, record
from ..._saving.schema import MODEL
from ..._typing import Array
from ..effects import EFFECTS, Effects
from ..kriging import Kriging
from ..reader import Rows
from ..residual_field import field_under, trend_without_field
from ..ridge import Ridge
from ..stage import FieldStage, OutOfFold, Parts, Training
from ..terms import Design


@dataclass
class AdditiveStage(FieldStage):
    name = "additive"
    usual_share = 0.15

    effects: Effects
    rho: float
    field: Array
    residual_model: Model | None  # Only where the stack takes its variances from this stage.

    @classmethod
    def fit(cls, training: Training, earlier: dict[str, OutOfFold]) -> tuple[Self, OutOfFold]:
        sales, folds = training.sales, training.folds
        design = Design.of(sales.inputs, sales.units, with_neighbours=True)
        model = training.field
        if model is None or not design.factors:
            trend = trend_without_field(sales.own_design, sales.y, sales.weights, folds)
            model = field_under(trend, training, model)
        if design.factors:
            # The first field took the factors' effects for noise.
            trend = _Fit(training, design, model).out_of_fold().parts[0]
            model = field_under(trend, training, model)
        fit = _Fit(training, design, model)
        with fit.model.workspace.in_use():
            whole = fit.ridge.fit(fit.kriging)
            field = fit.kriging.field(whole.residuals)
        return cls(whole.effects, fit.model.estimate.rho, field, fit.model), fit.out_of_fold()

    @property
    def model(self) -> Model:
        assert self.residual_model is not None
        return self.residual_model

    def query(self, rows: Rows, earlier: dict[str, Parts]) -> Query:
        weights = rows.in_field.new_weights
        return Query(rows.in_field.nodes, None, np.zeros((weights.shape[0], 1)), weights)

    def predict(self, rows: Rows, earlier: dict[str, Parts]) -> Parts:
        field = field_at(self.query(rows, earlier), self.rho, self.field)
        return {"trend": self.effects.predict(rows.inputs), "field": field}

    @classmethod
    def codec(cls) -> Codec:
        effects, model = ("effects", EFFECTS), ("residual_model", MODEL)
        return record(cls, effects=effects, rho="rho", field="field", model=model)


class _Fit:
    """The penalties, at a model's rho and variances."""

    def __init__(self, training: Training, design: Design, model: Model) -> None:
        sales, self._folds, self.model = training.sales, training.folds, model
        self._is_usable = sales.is_usable
        with self.model.workspace.in_use():
            self.kriging = Kriging(self.model, sales)
            self.ridge = Ridge(design, sales.y, self.kriging, sales.weights)

    def _left_out(self, train: Array) -> Array:
        """The trend and the field at the sales outside that set."""
        with self.model.workspace.in_use():
            errors = self.kriging.among(train)
            fit = self.ridge.fit(errors)
            return np.array([fit.trend, errors.field_at_sales(fit.residuals)])[:, ~train]

    def out_of_fold(self) -> OutOfFold:
        folds = self._folds

        def inner() -> list[Array | None]:
            return [self._left_out(t) if self._is_usable[t].any() else None for t in folds.inner]

        return OutOfFold(folds, lambda fold: self._left_out(folds.trains[fold]), inner)
