"""Progress of long jobs."""

import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from tqdm.auto import tqdm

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
    """Yield the items, under a bar on standard error if ``show``."""
    yield from tqdm(items, initial=done, total=total, unit=unit) if show else items
