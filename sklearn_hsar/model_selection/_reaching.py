"""From a fitted nest of pipelines, searches and wrappers to the model inside."""

from typing import Any, NamedTuple

import numpy as np

from .._base import ConditionalRegressor, fitted_model, prediction_of, unchecked_prediction
from .._fitted.interface import FittedModel, Prediction
from .._typing import Array
from ._nesting import unwrapped
from ._transductive import Transductive


class Reached(NamedTuple):
    model: FittedModel
    rows: Array  # Where the rows given to the nest are among the model's.
    are_logs: bool  # Whether the model got the logs of y.


def reach(estimator: Any) -> Reached:
    last = unwrapped(estimator)[1]
    if isinstance(last, ConditionalRegressor):
        model = fitted_model(last)
        return Reached(model, np.arange(model.layout.rows.size), False)
    if isinstance(last, Transductive):
        inner = reach(last.estimator_)
        return inner._replace(rows=inner.rows[last._rows])
    if hasattr(last, "_prices"):  # LogTargetRegressor, which imports this module.
        return reach(last.regressor_)._replace(are_logs=True)
    raise ValueError(
        f"This needs one of sklearn_hsar's regressors, or a pipeline that ends in one, and not "
        f"{type(last).__name__}. For others, use scikit-learn's own searches and transformers."
    )


class Asked(NamedTuple):
    prediction: Prediction
    weights: Any
    rows: Array | slice  # Where the user's rows are among the prediction's.

    def shown(self, columns: dict[str, Array]) -> dict[str, Array]:
        return {name: values[self.rows] for name, values in columns.items()}


def ask(estimator: Any, X: Any, weights: Any, warns: bool) -> Asked:
    transformers, last = unwrapped(estimator)
    for transformer in transformers:
        X = transformer.transform(X)
    if isinstance(last, Transductive):
        passed = last._pass_on(X, weights)
        return Asked(last._prediction(passed, warns), passed.weights, passed.rows)
    prediction = prediction_of(last, X) if warns else unchecked_prediction(last, X)[0]
    return Asked(prediction, weights, slice(None))
