"""The market. It is fitted first, and the other stages learn what it leaves of the prices."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._saving.codecs import Codec, record
from ..._typing import Array
from ..market.estimation import estimate_index
from ..market.index import PRICE_INDEX, PriceIndex
from ..reader import Rows
from ..stage import OutOfFold, Parts, Stage, Training


@dataclass
class MarketStage(Stage):
    name = "market"

    index: PriceIndex
    # For pictures: the sales' dates, and the index that each implies by itself.
    days: Array
    implied: Array
    # By period, what the other stages add to all houses alike. The index alone sets the level.
    levels: Array

    @classmethod
    def fit(cls, training: Training, earlier: dict[str, OutOfFold]) -> tuple[Self, OutOfFold]:
        sales, folds, dates = training.sales, training.folds, training.reader.dates
        assert dates is not None
        days = dates.of_sales(sales.inputs.table)
        found, is_dated = estimate_index(training, days), ~np.isnan(days)
        at_sales, is_used = found.index(np.nan_to_num(days)), found.precisions > 0
        with_all = found.smoothed(is_used)

        def outer(fold: int) -> Array:
            train = folds.trains[fold]
            return ((at_sales + found.smoothed(train) - with_all) * is_dated)[None, ~train]

        implied = (at_sales + found.errors)[is_used]
        stage = cls(found.index, days[is_used], implied, np.zeros(dates.starts.size + 1))
        is_whole = found.field is not None and found.field.n_observed == sales.is_usable.sum()
        return stage, OutOfFold(folds, outer, field=found.field if is_whole else None)

    def at(self, days: Array) -> Array:
        """A sale without a date is taken to be from an average time."""
        return np.where(np.isnan(days), 0.0, self.index(np.nan_to_num(days)))

    def taken_off(self, training: Training) -> Training:
        sales, dates = training.sales, training.reader.dates
        assert dates is not None
        y = sales.y - self.at(dates.of_sales(sales.inputs.table))
        return replace(training, sales=replace(sales, y=y))

    def predict(self, rows: Rows, earlier: dict[str, Parts]) -> Parts:
        return {"market": self.index(rows.days)}

    @classmethod
    def codec(cls) -> Codec:
        index = ("index", PRICE_INDEX)
        return record(cls, index=index, days="days", implied="implied", levels="levels")
