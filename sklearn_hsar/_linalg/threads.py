"""Thread settings for work that native libraries would otherwise oversubscribe."""

import ctypes
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

# The back ends that bring native libraries of their own.
_NATIVE = ("sksparse.cholmod", "cvxopt.cholmod")


class _Libraries:
    def __init__(self) -> None:
        controller = ThreadpoolController()
        self.blas = controller.select(user_api="blas")
        layers = {lib.get("threading_layer") for lib in self.blas.info()} - {"pthreads", "disabled"}
        self.blas_may_use_openmp = bool(layers)
        runtimes = [
            ctypes.CDLL(lib["filepath"]) for lib in controller.select(user_api="openmp").info()
        ]
        self.openmp = [lib for lib in runtimes if hasattr(lib, "omp_set_max_active_levels")]


@cache
def _find_libraries(*loaded: bool) -> _Libraries:
    return _Libraries()


def libraries() -> _Libraries:
    """Finding them is slow, so it is done again only when a back end has loaded its own."""
    return _find_libraries(*(name in sys.modules for name in _NATIVE))


class _SingleThreadedBlas:
    """NumPy, SciPy and CHOLMOD may each have a BLAS, whose idle threads spin against the rest.

    The setting belongs to the process, and threadpoolctl lets only the thread that changed it
    restore it. So one thread at a time owns it, and those that overlap with it leave it alone.
    """

    def __init__(self) -> None:
        self._owned, self._local = threading.Lock(), threading.local()

    def __enter__(self) -> None:
        with ExitStack() as undo:
            if self._owned.acquire(blocking=False):
                undo.callback(self._owned.release)
                undo.enter_context(libraries().blas.limit(limits=1))
            vars(self._local).setdefault("entries", []).append(undo.pop_all())

    def __exit__(self, *error: object) -> None:
        self._local.entries.pop().close()


single_threaded_blas = _SingleThreadedBlas()
_openmp_lock = threading.Lock()


@contextmanager
def serial_openmp() -> Iterator[None]:
    """Older CHOLMODs wake four threads for every small copy, whatever the thread count says."""
    # A BLAS that shares its work out through OpenMP would wait for threads that never start.
    found = libraries()
    blas_needs_it = found.blas_may_use_openmp and any(
        lib["num_threads"] > 1 and lib.get("threading_layer") != "pthreads"
        for lib in found.blas.info()
    )
    with _openmp_lock, ExitStack() as restore:
        for runtime in [] if blas_needs_it else found.openmp:
            restore.callback(runtime.omp_set_max_active_levels, runtime.omp_get_max_active_levels())
            runtime.omp_set_max_active_levels(0)
        yield
