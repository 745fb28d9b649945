"""Refuse a job that cannot fit in memory before anything large is allocated."""

import math
import os
from contextlib import suppress

import numpy as np
from scipy import sparse

from .._typing import Sparse
from ..exceptions import InsufficientMemoryError
from .machine import total_memory
from .patterns import with_values
from .symbolic import envelope, factor_size

LIMIT_VARIABLE = "SKLEARN_HSAR_MEMORY_GB"
# Peak bytes for each entry of A'A, and for each unit, beside the factors.
_BYTES_PER_PRODUCT_ENTRY, _BYTES_PER_UNIT = 40, 300
# A'A counts as dense from this many entries in a row.
_DENSE_ROW = 200
# The factor of a local graph has about A'A's entries times half of log2(n). This is far more.
_NOT_LOCAL = 3.0


def memory_limit() -> float:
    """The limit in bytes: the environment's setting, else half of the machine or container."""
    if setting := os.environ.get(LIMIT_VARIABLE):
        with suppress(ValueError):
            if float(setting) > 0:
                return float(setting) * 1e9
        raise ValueError(
            f"{LIMIT_VARIABLE}={setting!r} is not a positive number. Give gigabytes, such as 16."
        )
    return total_memory() / 2


def require_memory(n_bytes: float, job: str, way_out: str) -> None:
    limit = memory_limit()
    if n_bytes > limit:
        raise InsufficientMemoryError(
            f"{job} needs about {n_bytes / 1e9:,.4g} GB of memory, and the limit is "
            f"{limit / 1e9:,.4g} GB. {way_out}, or raise the limit by setting the environment "
            f"variable {LIMIT_VARIABLE}."
        )


def factor_too_large() -> InsufficientMemoryError:
    return InsufficientMemoryError(
        "The Cholesky factor for this W does not fit in memory. Use fewer neighbours or units."
    )


def _require_for_units(n_bytes: float, n: int) -> None:
    require_memory(
        n_bytes,
        f"W has too many units: a fit on {n:,} of them",
        "Fit regions one at a time, use fewer neighbours",
    )


def _beside_factors(entries: float, n: int) -> float:
    return entries * _BYTES_PER_PRODUCT_ENTRY + n * _BYTES_PER_UNIT


def check_product(W: Sparse, bytes_per_entry: float) -> None:
    """Refuse a W for which A'A, linking all units that share a row of W, is too large already."""
    n = W.shape[0]
    degree = np.diff(W.indptr) + 1.0
    # The factor holds at least the lower triangle.
    per_entry = _BYTES_PER_PRODUCT_ENTRY + bytes_per_entry / 2
    if min(degree @ degree, float(n) * n) * per_entry + n * _BYTES_PER_UNIT <= memory_limit():
        return
    # That bound counts shared neighbours many times over, so count some columns exactly.
    links = with_values(W, np.ones(W.nnz, dtype=bool)) + sparse.eye_array(n, dtype=bool)
    sample = np.random.default_rng(0).choice(n, min(n, 64), replace=False)
    entries = max((links[:, sample].T.tocsr() @ links).nnz * n / sample.size, degree.max() ** 2)
    n_bytes = entries * per_entry + n * _BYTES_PER_UNIT
    if entries > _DENSE_ROW * n and (degree.max() > _DENSE_ROW / 4):
        hub = int(degree.argmax())
        require_memory(
            n_bytes,
            f"W makes A'A nearly dense (about {entries:.2g} entries; row {hub} alone has "
            f"{degree[hub] - 1:,.0f} neighbours). It",
            "Remove hubs from W, use a smaller radius or KNNWeights",
        )
    if n_bytes > memory_limit():
        _require_for_units(n_bytes + entries * math.log2(n) / 2 * bytes_per_entry, n)


def check_factor(lower: Sparse, bytes_per_entry: float) -> None:
    """Refuse a job by the size of its factor. ``lower`` is A'A, in its order."""
    n, entries = lower.shape[0], 2.0 * lower.nnz
    room = (memory_limit() - _beside_factors(entries, n)) / bytes_per_entry
    # Counting takes a twentieth of a fit's time, so first see whether a bound will do.
    if n * n / 2 <= room or n + envelope(lower).sum(dtype=float) <= room:
        return
    size = factor_size(lower)
    n_bytes = _beside_factors(entries, n) + size * bytes_per_entry
    if size > _NOT_LOCAL * entries * math.log2(n):
        require_memory(
            n_bytes,
            f"W has so many long-range links that its factor holds {size:.2g} entries. It",
            "Link only nearby units",
        )
    _require_for_units(n_bytes, n)
