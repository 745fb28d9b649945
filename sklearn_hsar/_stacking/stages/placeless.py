"""An additive model of a row's own columns. It values the rows that have no coordinates."""

from dataclasses import dataclass
from typing import Self

from ..._saving.codecs import Codec, record
from ..._typing import Array
from ..effects import EFFECTS, Effects
from ..kriging import Independent
from ..reader import Rows
from ..ridge import Ridge
from ..stage import OutOfFold, Parts, Stage, Training


@dataclass
class PlacelessStage(Stage):
    name = "placeless"

    effects: Effects

    @classmethod
    def fit(cls, training: Training, earlier: dict[str, OutOfFold]) -> tuple[Self, OutOfFold]:
        sales, folds = training.sales, training.folds
        errors = Independent(sales.weights)
        ridge = Ridge(sales.own_design, sales.y, errors, sales.weights)

        def outer(fold: int) -> Array:
            train = folds.trains[fold]
            return ridge.fit(errors.among(train)).trend[None, ~train]

        return cls(ridge.fit(errors).effects), OutOfFold(folds, outer)

    def predict(self, rows: Rows, earlier: dict[str, Parts]) -> Parts:
        return {"trend": self.effects.predict(rows.inputs)}

    @classmethod
    def codec(cls) -> Codec:
        return record(cls, effects=("effects", EFFECTS))
