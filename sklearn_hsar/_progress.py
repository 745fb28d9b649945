"""Progress of long jobs, on standard error."""

import sys
from collections.abc import Iterable, Iterator
from typing import Any


def shown(
    items: Iterable[Any], total: int, unit: str, show: Any = True, done: int = 0
) -> Iterator[Any]:
    """Yield the items under a tqdm bar, or under a plain count if tqdm is not installed."""
    if not show:
        yield from items
        return
    try:
        from tqdm.auto import tqdm
    except ImportError:
        for count, item in enumerate(items, done + 1):
            yield item
            end = "\n" if count == total else ""
            print(f"\r{count}/{total} {unit}s", end=end, file=sys.stderr, flush=True)
    else:
        yield from tqdm(items, initial=done, total=total, unit=unit)
