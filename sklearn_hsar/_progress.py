"""Progress of long jobs."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

# Reading or valuing so many rows takes long enough to report on.
MANY_ROWS = 10_000

Report = Callable[[str], None]


def silent(line: str) -> None:
    """Reports nothing."""


def reporter(name: str, verbose: int) -> Report:
    """Prints lines, with the time since this call."""
    start = time.perf_counter()

    def report(line: str) -> None:
        if verbose:
            print(f"[{name} {time.perf_counter() - start:6.1f} s] {line}", flush=True)

    return report


def shown(
    items: Iterable[Any], total: int, unit: str, show: Any = True, done: int = 0
) -> Iterator[Any]:
    """Yield the items under a tqdm bar, or under a plain count if tqdm is not installed.

    Both go to standard error.
    """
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
