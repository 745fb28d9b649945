"""The stages, one to a file."""

import importlib
import pkgutil
from graphlib import TopologicalSorter

from ..stage import Stage


def all_stages() -> dict[str, type[Stage]]:
    """By name, each after those that it needs."""
    found = {}
    for module in sorted(info.name for info in pkgutil.iter_modules(__path__)):
        for value in vars(importlib.import_module(f"{__name__}.{module}")).values():
            if isinstance(value, type) and issubclass(value, Stage) and "name" in vars(value):
                found[value.name] = value
    order = TopologicalSorter({name: stage.needs for name, stage in found.items()}).static_order()
    return {name: found[name] for name in order}
