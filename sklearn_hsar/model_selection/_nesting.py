"""Finding our regressors and their weights inside pipelines, searches and other wrappers."""

from collections.abc import Iterator
from typing import Any

from sklearn import config_context
from sklearn.pipeline import Pipeline

from .._estimators import HSARRegressor


def settings(nest: Any, name: str) -> Iterator[Any]:
    """Every value that our regressors' argument ``name`` can take, a search's candidates too."""
    if isinstance(nest, HSARRegressor):
        yield getattr(nest, name)
    elif hasattr(nest, "get_params") and not isinstance(nest, type):
        arguments = nest.get_params(deep=False)
        grids = arguments.get("param_grid", arguments.get("param_distributions", []))
        grids = [grids] if isinstance(grids, dict) else list(grids)
        keys = [[key for key in grid if key.split("__")[-1] == name] for grid in grids]
        for grid, found in zip(grids, keys, strict=True):
            yield from (candidate for key in found for candidate in grid[key])
        if not (grids and all(keys)):
            yield from settings(arguments, name)
    elif isinstance(nest, dict | list | tuple):
        for part in nest.values() if isinstance(nest, dict) else nest:
            yield from settings(part, name)


def unwrapped(estimator: Any) -> tuple[list[Any], Any]:
    """The transformers that X passes through, and the estimator that it then reaches."""
    if isinstance(estimator, Pipeline):
        transformers, last = unwrapped(estimator[-1])
        return [estimator[:-1]] * (len(estimator) > 1) + transformers, last
    if hasattr(estimator, "best_estimator_"):
        return unwrapped(estimator.best_estimator_)
    if hasattr(estimator, "refit") and not hasattr(estimator, "cv_results_"):
        return unwrapped(estimator.estimator)
    return [], estimator


def path_to_last(estimator: Any) -> str:
    """The prefix that takes a parameter of ``fit`` to the last step."""
    if isinstance(estimator, Pipeline):
        return f"{estimator.steps[-1][0]}__{path_to_last(estimator[-1])}"
    return path_to_last(estimator.estimator) if hasattr(estimator, "refit") else ""


def fit_last(
    estimator: Any, X: Any, y: Any, sample_weight: Any, groups: Any = None, **params: Any
) -> Any:
    """The weights and groups are for the last step, whatever the steps before it ask for."""
    if groups is not None and isinstance(unwrapped(estimator)[1], HSARRegressor):
        raise ValueError(
            "Only StackedTrendRegressor takes groups. To hold out whole groups from a plain model, "
            "give them to GridSearchCV with cv=ObservedSplit(GroupKFold())."
        )
    given, path = {"sample_weight": sample_weight, "groups": groups}, path_to_last(estimator)
    options = {f"{path}{name}": value for name, value in given.items() if value is not None}
    with config_context(enable_metadata_routing=False if options else None):
        return estimator.fit(X, y, **options, **params)


def inner_attribute(owner: str, name: str) -> property:
    """That of the fitted estimator inside."""
    return property(lambda self: getattr(getattr(self, owner), name))
