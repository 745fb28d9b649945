"""How sample weights reach a regressor, in any nesting."""

import inspect
from contextlib import suppress
from typing import Any

from sklearn import get_config
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter


def routes_weights(model: Any) -> bool:
    """Whether the user has metadata routing on, and has asked for the weights somewhere."""
    if not get_config()["enable_metadata_routing"]:
        return False
    with suppress(AttributeError, NotImplementedError):
        return bool(get_routing_for_object(model).consumes("fit", ["sample_weight"]))
    return False


def weight_argument(model: Any) -> str | None:
    """The argument of ``fit`` that takes the weights without routing, if there is one."""
    if isinstance(model, Pipeline):
        last = weight_argument(model[-1])
        return last and f"{model.steps[-1][0]}__{last}"
    parameters = inspect.signature(model.fit).parameters.values()
    passes_on = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    settings = model.get_params(deep=False)
    if members := settings.get("estimators"):
        are_plain = (weight_argument(m) == "sample_weight" for _, m in members if m != "drop")
        return "sample_weight" if all(are_plain) else None
    if has_fit_parameter(model, "sample_weight"):
        return "sample_weight"
    if not passes_on:
        return None
    inner = [
        settings[name] for name in ("estimator", "regressor") if settings.get(name) is not None
    ]
    return weight_argument(inner[0]) if inner else "sample_weight"
