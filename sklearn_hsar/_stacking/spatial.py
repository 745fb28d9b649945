"""``spatial_``: the user's model, with the trend as one more covariate. No value depends on it."""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import clone

from .._estimators import HSARRegressor, adopt, estimate, problem_for
from .._fitted.plain import PlainModel
from .._inference import diagnosis
from .._tables.columns import Column
from .._tables.frames import Container
from .._tables.numbers import NumberField
from .._tables.schema import Schema
from .._tables.table import Table
from .._typing import Array
from .._units.features import group_means
from .._units.layout import Layout

# A fold's trend is low where its own prices are high. Reading them back from that takes a slope of
# about 1 less the number of folds, so a trend with a slope below this is left out.
_LEAST_SLOPE = -1.0


@dataclass
class SpatialFit:
    estimator: HSARRegressor  # Unfitted.
    y: Array  # Less the index, on the rows given to fit, like the next.
    weights: Array

    def run(
        self, layout: Layout, own_rows: Array, container: Container, trend: Array
    ) -> HSARRegressor:
        """``trend`` is on the table of units."""
        estimator, column = clone(self.estimator), layout.features.covariates.size
        multipliers = np.ones(len(layout.features.names) + 1)
        multipliers[layout.features.covariates] = column <= max(10, np.isfinite(self.y).sum() / 10)
        for multipliers[-1] in (1.0, 0.0):
            wider = _with_trend(layout, own_rows, trend, multipliers)
            # Were the trend to spill over, neighbours would hand each response back to its unit.
            observations = wider.observations(self.y, self.weights)
            problem = problem_for(estimator, wider, observations, local_column=column)
            model = estimate(estimator, problem)
            if model.parameters().coef[column] >= _LEAST_SLOPE:
                break
        unsaid = [diagnosis.redundant_message(model, wider.features.design_names)]
        unsaid.append(
            diagnosis.degenerate_message(model) if diagnosis.merging_failed(model) else None
        )
        adopt(estimator, PlainModel(wider, container, model), unsaid)
        estimator.n_features_in_ = wider.unit_index.table.shape[1]
        return estimator


def _with_trend(layout: Layout, own_rows: Array, trend: Array, multipliers: Array) -> Layout:
    """``multipliers`` has 1 for each feature, the trend included, or 0 to leave it out."""
    table, features, trend = layout.unit_index.table, layout.features, trend[:, None]
    names = None if table.names is None else [*table.names, "trend"]
    wider = Table([*table.columns, Column("number", trend[:, 0])], names, table.index)
    means = group_means(layout.unit_index.table_units, trend, layout.n_units)[0]
    if features.offsets is not None and features.varies is not None:
        offsets = np.hstack([features.offsets, trend[own_rows] - means[layout.rows]]) * multipliers
        features = replace(features, offsets=offsets, varies=np.r_[features.varies, True])
    features = replace(
        features,
        columns=replace(features.columns, sources=np.r_[features.columns.sources, table.shape[1]]),
        values=np.hstack([features.values, means]) * multipliers,
        names=[*features.names, "trend"],
        covariates=np.r_[features.covariates, len(features.names)],
    )
    schema = Schema([*layout.schema.fields, NumberField("", None)], None, [])
    return replace(
        layout, schema=schema, unit_index=replace(layout.unit_index, table=wider), features=features
    )
