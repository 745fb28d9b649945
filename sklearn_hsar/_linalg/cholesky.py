"""The interface that both factorisation back ends implement, and the choice between them."""

from importlib import import_module
from typing import Protocol

from .._typing import Array, Sparse
from .superlu import SuperLUCholesky

BACKENDS = ("auto", "cholmod", "scipy")
FAST_PATH = (
    "install SuiteSparse (Debian: apt-get install libsuitesparse-dev libopenblas-dev) and then "
    'run pip install ".[cholmod]" in the sklearn-hsar checkout, or conda install -c conda-forge '
    "scikit-sparse"
)


class Cholesky(Protocol):
    """Factorises any number of positive definite matrices that share one pattern."""

    @property
    def order(self) -> Array:
        """The fill-reducing order of rows and columns."""

    def factorize(self, values: Array) -> float:
        """Factorise the matrix with these entries and return its log-determinant.

        Raises ``LinAlgError`` unless it is positive definite.
        """

    def solve(self, b: Array) -> Array:
        """Solve with the last matrix factorised, for a vector or for columns."""

    def lower(self) -> tuple[Sparse, Array]:
        """Return a copy of L, with its full symbolic pattern, and p: ``M[p][:, p] = L @ L.T``."""


def has_cholmod() -> bool:
    try:
        import_module("sksparse.cholmod")
    except ImportError:
        return False
    return True


def resolve_backend(backend: str) -> str:
    """Turn the ``backend`` parameter into the name of an installed back end."""
    if backend == "auto":
        return "cholmod" if has_cholmod() else "scipy"
    if backend == "cholmod" and not has_cholmod():
        raise ImportError(
            f'backend="cholmod" needs scikit-sparse, which cannot be imported. Use backend="auto", '
            f"or {FAST_PATH}."
        )
    return backend


def analyze(pattern: Sparse, backend: str, *, ordered: bool = False) -> Cholesky:
    """Prepare to factorise on ``pattern``: a sorted CSC lower triangle with a full diagonal.

    ``ordered`` says that the pattern is in a fill-reducing order already.
    """
    if backend == "scipy":
        return SuperLUCholesky(pattern, ordered)
    from .cholmod import cholmod_cholesky

    return cholmod_cholesky(pattern, ordered)
