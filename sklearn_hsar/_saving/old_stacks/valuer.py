"""The blend of stages that valued a row, straight from their saved entries."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special

from ..._inference import predictions
from ..._linalg.patterns import major_indices
from ..._stacking.boosting import mean_of_unseen
from ..._stacking.market.dates import SALE_DATES
from ..._stacking.market.index import PRICE_INDEX
from ..._stacking.own_trend import predict_rows
from ..._stacking.rows import Rows
from ..._stacking.trend_columns import TREND_COLUMNS
from ..._typing import Array
from ..._units.layout import Layout
from ..codecs import Tree
from ..schema import PLAIN_MODEL
from .inputs import Inputs, Reader, listed
from .trees import Trees, trend_model


class OldValuer:
    def __init__(self, saved: Tree, layout: Layout) -> None:
        self.saved, self.stages, encoding = saved, saved["stages"], saved["encoding"]
        dates = encoding["sale_dates"]
        self.dates = dates and SALE_DATES.read({**dates, "redates_unsold": False})
        self.reader = Reader(
            layout, self.dates, listed(encoding["columns"]), encoding["clipped"], saved["far_steps"]
        )
        self.index = PRICE_INDEX.load(self.stages.get("market", {}).get("index"))
        own = saved["own_trend"]
        self.trend_columns = own and TREND_COLUMNS.read({**own, "columns": self.reader.columns})
        self.models = [trend_model(model) for model in listed(self.stages["trend"]["models"])]
        self.trend_models = [
            self.models[k % len(self.models)] for k in range(self.stages["trend"]["n_folds"])
        ]

    @cached_property
    def linear_models(self) -> dict[str, Any]:
        found = (
            {"spatial": self.stages["spatial"]["estimator"]._fitted}
            if "spatial" in self.stages
            else {}
        )
        return found | (
            {"plain": PLAIN_MODEL.read(self.stages["plain"]["plain"])}
            if "plain" in self.stages
            else {}
        )

    def stages_at(self, rows: Rows) -> "Stages":
        return Stages(self, rows, self.reader.inputs(rows))

    def trend(self, rows: Rows) -> Array:
        return self.stages_at(rows).trend

    def parts(self, rows: Rows) -> dict[str, Array]:
        at, market = self.stages_at(rows), np.zeros(len(rows))
        value: Any = sum(
            share * getattr(at, name) for name, share in self.saved["shares"].items() if share
        )
        if self.index is not None:
            market = self.index(rows.days)
            value -= self.stages["market"]["levels"][self.dates.periods(rows.days)]
        if not rows.is_placed.all():
            value = np.where(rows.is_placed, value, at.effects("placeless"))
        if (bounds := self.saved["bounds"]) is not None:
            value = np.where(at.inputs.is_wild, np.clip(value, *bounds), value)
        return {"market": market, "value": value, "unit": self._own_sales(rows.units, value)}

    def _own_sales(self, units: Array, values: Array) -> Array:
        if (saved := self.saved["unit_effects"]) is None:
            return np.zeros(units.size)
        k = np.maximum(units, 0)
        change = np.abs(values - saved["as_sold"][k]) / max(saved["tolerance"], 1e-300)
        kept = saved["relevance"][k] * np.clip(2 - change, 0, 1)
        return (units >= 0) * (kept * saved["values"][k] - (1 - kept) * saved["in_field"][k])


@dataclass
class Stages:
    """Each stage's values at some rows, under the stage's name."""

    valuer: OldValuer
    rows: Rows
    inputs: Inputs

    def _unseen(self, stage: str, models: list[Any], X: Any) -> Array:
        units, trains = self.rows.units, self.valuer.stages[stage]["trained_on"]
        is_seen = np.zeros((len(models), units.size), dtype=bool)
        if trains is not None:
            is_seen = trains[:, np.maximum(units, 0)] & (units >= 0)
        return mean_of_unseen(lambda fold, some: predict_rows(models[fold], X, some), is_seen)

    @cached_property
    def trend(self) -> Array:
        valuer, rows, (own, near, far, _) = self.valuer, self.rows, self.inputs
        if (values := valuer.stages["trend"]["values"]) is not None and rows.positions is not None:
            return values[rows.positions]
        if valuer.trend_columns is None:
            return self._unseen("trend", valuer.models, np.hstack([own, near, far]))
        names = rows.roll.layout.features.covariate_names
        means = {
            f"{name} ({reach})": some[:, k]
            for reach, some in (("near", near), ("far", far))
            for k, name in enumerate(names)
        }
        return self._unseen("trend", valuer.models, valuer.trend_columns.table(rows, means))

    def _linear(self, stage: str, further: Array) -> Array:
        plain, placement = self.valuer.linear_models[stage], self.rows.placement
        features = (
            np.column_stack([placement.features, further])
            * self.valuer.stages[stage]["multipliers"]
        )
        query = plain.layout.query(replace(placement, features=features))
        return np.sum([*predictions.parts(plain.model, query).values()], axis=0)

    @property
    def spatial(self) -> Array:
        return self._linear("spatial", self.trend)

    @property
    def plain(self) -> Array:
        columns, codes = self.valuer.stages["plain"]["dummies"].T
        return self._linear("plain", self.inputs.own[:, columns] == codes)

    def effects(self, stage: str) -> Array:
        saved, columns = self.valuer.stages[stage]["effects"], np.hstack(self.inputs[:3]).T
        total = np.full(len(self.rows), saved["intercept"])
        for curve in listed(saved["curves"]):
            values = at = columns[curve["column"]]
            if curve["ranks"] is not None:
                at = special.ndtri(np.interp(values, *curve["ranks"]))
            total += np.where(
                np.isnan(values), curve["gap"], np.interp(at, curve["knots"], curve["effects"])
            )
        for levels in listed(saved["levels"]):
            total += levels["effects"][np.nan_to_num(columns[levels["column"]], nan=-1).astype(int)]
        return total

    @cached_property
    def field(self) -> Array:
        """A new location joined the pool that it gave most weight, or else read its neighbours."""
        saved, pools = self.valuer.stages["additive"], self.valuer.saved["pools"]
        field, nodes, weights = (
            saved["field"],
            self.rows.placement.nodes,
            self.rows.placement.new_weights,
        )
        if pools is None:
            new = saved["rho"] * (weights @ field)
        else:
            entries = weights.data, (major_indices(weights), pools["of_nodes"][weights.indices])
            shares = sparse.csr_matrix(entries, (weights.shape[0], field.size))
            joined = np.ravel(shares.argmax(axis=1)) if shares.nnz else 0
            field, new = field[pools["of_nodes"]], field[joined] * (np.diff(shares.indptr) > 0)
        return np.r_[field, new[::-1]][nodes]

    @cached_property
    def additive(self) -> Array:
        return self.effects("additive") + self.field

    def corrected(self, trend: Array) -> Array:
        boosters = [Trees(*own) for own in self.valuer.stages["correction"]["boosters"]]
        X = np.column_stack([trend, self.field, trend + self.field, self.inputs.own])
        return trend + self.field + self._unseen("correction", boosters, X)

    @property
    def correction(self) -> Array:
        return self.corrected(self.effects("additive"))
