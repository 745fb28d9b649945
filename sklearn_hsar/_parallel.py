"""Keeping OpenMP out of forked processes, where GNU's runtime waits for ever for its threads."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

from joblib.parallel import MultiprocessingBackend, get_active_backend
from threadpoolctl import threadpool_info, threadpool_limits

_FIRST_PROCESS = os.getpid()


def safe_backend() -> str | None:
    """loky in place of joblib's back end that forks. None leaves the user's choice."""
    return "loky" if isinstance(get_active_backend()[0], MultiprocessingBackend) else None


def in_threads(function: Callable[..., Any], *arguments: Iterable[Any]) -> list[Any]:
    """On as many threads as OpenMP may use."""
    counts = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "openmp"]
    if min(counts, default=1) == 1:
        return list(map(function, *arguments))
    with ThreadPoolExecutor(min(counts)) as pool:
        return list(pool.map(function, *arguments))


def limit_openmp_if_forked() -> None:
    """For workers that others have forked, such as those of a search."""
    if os.getpid() != _FIRST_PROCESS:
        _limit_openmp(os.getpid())


@cache
def _limit_openmp(process: int) -> None:
    threadpool_limits(1, "openmp")
