"""The stages, one to a file."""

from graphlib import TopologicalSorter

from ..._discovery import named_subclasses
from ..stage import Stage


def all_stages() -> dict[str, type[Stage]]:
    """By name, each after those that it needs."""
    found = named_subclasses(__name__, Stage)
    order = TopologicalSorter({name: stage.needs for name, stage in found.items()}).static_order()
    return {name: found[name] for name in order}
