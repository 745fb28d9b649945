"""Thread settings for work that native libraries would otherwise oversubscribe."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from .cholesky import has_cholmod


@cache
def _controller() -> ThreadpoolController:
    # Finding the libraries is slow, so it is done once, after CHOLMOD has loaded its own.
    has_cholmod()
    return ThreadpoolController()


def single_threaded_blas() -> AbstractContextManager[Any]:
    """NumPy, SciPy and CHOLMOD may each have a BLAS, whose idle threads spin against the rest."""
    return _controller().limit(limits=1, user_api="blas")
