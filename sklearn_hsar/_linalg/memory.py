"""Refuse a job that cannot fit in memory before anything large is allocated."""

import math
import os
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._typing import Sparse
from ..exceptions import InsufficientMemoryError
from .patterns import major_indices, with_values

LIMIT_VARIABLE = "SKLEARN_HSAR_MEMORY_GB"
_CGROUP_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Peak bytes for each entry of A'A while it is assembled, ordered and factorised.
_BYTES_PER_PRODUCT_ENTRY = 64
# A factor's entry, with room for the workspace of its largest dense block.
_BYTES_PER_FACTOR_ENTRY = 16


def memory_limit() -> float:
    """The limit in bytes: the environment's setting, else half of the machine or container."""
    if setting := os.environ.get(LIMIT_VARIABLE):
        with suppress(ValueError):
            if float(setting) > 0:
                return float(setting) * 1e9
        raise ValueError(
            f"{LIMIT_VARIABLE}={setting!r} is not a positive number. Give gigabytes, such as 16."
        )
    total = 16e9  # Where the system won't say.
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for name in _CGROUP_FILES:
        with suppress(OSError, ValueError):
            total = min(total, int(Path(name).read_text()))
    return total / 2


def require_memory(n_bytes: float, job: str, way_out: str) -> None:
    limit = memory_limit()
    if n_bytes > limit:
        raise InsufficientMemoryError(
            f"{job} needs about {n_bytes / 1e9:,.4g} GB of memory, and the limit is "
            f"{limit / 1e9:,.4g} GB. {way_out}, or raise the limit by setting the environment "
            f"variable {LIMIT_VARIABLE}."
        )


def check_product(W: Sparse) -> None:
    """Refuse a W for which A'A, linking all units that share a row of W, is too large."""
    n = W.shape[0]
    degree = np.diff(W.indptr) + 1.0
    if min(degree @ degree, float(n) * n) * _BYTES_PER_PRODUCT_ENTRY <= memory_limit():
        return
    # That bound counts shared neighbours many times over, so count some columns exactly.
    links = with_values(W, np.ones(W.nnz, dtype=bool)) + sparse.eye_array(n, dtype=bool)
    sample = np.random.default_rng(0).choice(n, min(n, 64), replace=False)
    entries = max((links[:, sample].T @ links).nnz * n / sample.size, degree.max() ** 2)
    hub = int(degree.argmax())
    require_memory(
        entries * _BYTES_PER_PRODUCT_ENTRY,
        f"W makes A'A nearly dense (about {entries:.2g} entries; row {hub} alone has "
        f"{degree[hub] - 1:,.0f} neighbours). It",
        "Remove hubs from W, use a smaller radius or KNNWeights",
    )


def check_fill(lower: Sparse) -> None:
    """Refuse an ordered pattern whose factor ends in a dense block beyond the limit.

    Graphs without locality, such as random links, do this even when they are sparse.
    """
    n = lower.shape[0]
    size = math.isqrt(int(min(2 * memory_limit() / _BYTES_PER_FACTOR_ENTRY, 1e18)))
    if n <= 1.1 * size:
        return
    cut = n - int(1.1 * size)
    links = with_values(lower, np.ones(lower.nnz, dtype=bool))
    _, component = connected_components(links[:cut, :cut], directed=False)
    # Eliminating a connected set joins all the later units that it touches into one clique.
    columns = major_indices(lower)
    crossing = (columns < cut) & (lower.indices >= cut)
    touched = sparse.csr_array(
        (links.data[crossing], (component[columns[crossing]], lower.indices[crossing])),
        shape=(cut, n),
    )
    clique = float(np.diff(touched.indptr).max())
    require_memory(
        clique**2 / 2 * _BYTES_PER_FACTOR_ENTRY,
        f"W has so many long-range links that its factor holds a dense block of {clique:,.0f} "
        "units or more. That block alone",
        "Link only nearby units",
    )
