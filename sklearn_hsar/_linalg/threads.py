"""Thread settings for work that native libraries would otherwise oversubscribe."""

import ctypes
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

from .cholesky import has_cholmod


@cache
def _controller() -> ThreadpoolController:
    # Finding the libraries is slow, so it is done once, after CHOLMOD has loaded its own.
    has_cholmod()
    return ThreadpoolController()


class _SingleThreadedBlas:
    """NumPy, SciPy and CHOLMOD may each have a BLAS, whose idle threads spin against the rest.

    The setting belongs to the process, so the last of several overlapping users restores it.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(_controller().select(user_api="blas").limit(limits=1))
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


single_threaded_blas = _SingleThreadedBlas()
_openmp_lock = threading.Lock()


@cache
def _openmp_runtimes() -> list[ctypes.CDLL]:
    runtimes = [
        ctypes.CDLL(lib["filepath"]) for lib in _controller().select(user_api="openmp").info()
    ]
    return [runtime for runtime in runtimes if hasattr(runtime, "omp_set_max_active_levels")]


@contextmanager
def serial_openmp() -> Iterator[None]:
    """Older CHOLMODs wake four threads for every small copy, whatever the thread count says."""
    # A BLAS that shares its work out through OpenMP would wait for threads that never start.
    blas_needs_it = any(
        lib["num_threads"] > 1 and lib.get("threading_layer") != "pthreads"
        for lib in _controller().select(user_api="blas").info()
    )
    with _openmp_lock, ExitStack() as restore:
        for runtime in [] if blas_needs_it else _openmp_runtimes():
            restore.callback(runtime.omp_set_max_active_levels, runtime.omp_get_max_active_levels())
            runtime.omp_set_max_active_levels(0)
        yield
