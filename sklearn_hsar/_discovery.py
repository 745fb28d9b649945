"""Finding the classes of a package that has a file for each."""

import importlib
import pkgutil
from typing import Any


def named_subclasses(package: str, base: type) -> dict[str, Any]:
    """The subclasses of ``base`` that have a ``name`` of their own, by that name."""
    found, path = {}, importlib.import_module(package).__path__
    for module in sorted(info.name for info in pkgutil.iter_modules(path)):
        for value in vars(importlib.import_module(f"{package}.{module}")).values():
            if isinstance(value, type) and issubclass(value, base) and "name" in vars(value):
                found[vars(value)["name"]] = value
    return found
