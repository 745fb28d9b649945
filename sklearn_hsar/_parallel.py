"""Keeping OpenMP out of forked processes, where GNU's runtime waits for ever for its threads."""

import os
from functools import cache

from joblib.parallel import MultiprocessingBackend, get_active_backend
from threadpoolctl import threadpool_limits

_FIRST_PROCESS = os.getpid()


def safe_backend() -> str | None:
    """loky in place of joblib's back end that forks. None leaves the user's choice."""
    return "loky" if isinstance(get_active_backend()[0], MultiprocessingBackend) else None


def limit_openmp_if_forked() -> None:
    """For workers that others have forked, such as those of a search."""
    if os.getpid() != _FIRST_PROCESS:
        _limit_openmp(os.getpid())


@cache
def _limit_openmp(process: int) -> None:
    threadpool_limits(1, "openmp")
