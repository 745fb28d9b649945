"""The table of back ends, and the choice among them."""

from functools import partial
from importlib import import_module
from typing import NamedTuple

from .._typing import Sparse
from .band import Band, narrow_order
from .cholesky import Cholesky


class Backend(NamedTuple):
    module: str  # Ours, with a function new_cholesky(pattern, ordered).
    needs: str
    bytes_per_entry: float  # A fit's peak, for each entry of Q's factor.
    # A band wins up to this width, and this many entries for each of the matrix's.
    band_limits: tuple[int, float]
    install: str = ""


FAST_PATH = 'run pip install ".[fast]" in the sklearn-hsar checkout'
# In order of preference.
TABLE = {
    "cholmod": Backend(
        "cholmod",
        "sksparse.cholmod",
        14,
        (150, 25),
        "install SuiteSparse (Debian: apt-get install libsuitesparse-dev libopenblas-dev) and run "
        'pip install ".[cholmod]" in the sklearn-hsar checkout',
    ),
    "cvxopt": Backend("cvxopt", "cvxopt.cholmod", 16, (0, 0), FAST_PATH),
    "scipy": Backend("superlu", "scipy", 55, (300, 30)),
}
BACKENDS = ("auto", *TABLE)


def is_installed(backend: str) -> bool:
    try:
        import_module(TABLE[backend].needs)
    except ImportError:
        return False
    return True


def resolve_backend(backend: str) -> str:
    """Turn the ``backend`` parameter into the name of an installed back end."""
    if backend == "auto":
        return next(filter(is_installed, TABLE))
    if not is_installed(backend):
        raise ImportError(
            f'backend="{backend}" needs {TABLE[backend].needs}, which cannot be imported. Use '
            f'backend="auto", or {TABLE[backend].install}.'
        )
    return backend


def analyze(pattern: Sparse, backend: str, *, ordered: bool = False) -> Cholesky:
    """Prepare to factorise on ``pattern``: a sorted CSC lower triangle with a full diagonal.

    ``ordered`` says that the pattern is in a fill-reducing order already.
    """
    order = narrow_order(pattern, ordered, *TABLE[backend].band_limits)
    if order is None:
        return analyze_sparse(pattern, backend, ordered=ordered)
    return Band(pattern, order, partial(analyze_sparse, pattern, backend))


def analyze_sparse(pattern: Sparse, backend: str, *, ordered: bool = False) -> Cholesky:
    """The same, but never as a band."""
    return import_module(f".{TABLE[backend].module}", __package__).new_cholesky(pattern, ordered)
