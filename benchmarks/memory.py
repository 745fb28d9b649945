"""The peak memory of H-SEM with 90% missing, by graph, size and back end."""

import warnings
from collections.abc import Iterator

import numpy as np

from sklearn_hsar import HSEMRegressor
from sklearn_hsar.datasets import make_hsar
from sklearn_hsar.weights import KNNWeights, lattice_weights

from .common import in_fresh_process, peak_gb, print_table

# Nearest neighbours, or None for a rook lattice; the square root of n; the back end.
CASES = [
    (None, 316, "scipy"),
    (None, 316, "cvxopt"),
    *((10, side, "cholmod") for side in (158, 316, 632)),
    *((30, side, "cholmod") for side in (112, 224)),
]


def measure(k: int | None, side: int, backend: str) -> list[str]:
    points = np.random.default_rng(0).random((side**2, 2))
    W = KNNWeights(k, coords=[0, 1]).build(points) if k else lattice_weights(side, side)
    d = make_hsar(W=W, missing=0.9, random_state=0)
    # Every iteration needs the same memory, so one will do.
    with warnings.catch_warnings(action="ignore"):
        model = HSEMRegressor(W, backend=backend, max_iter=1).fit(d.data, d.target)
    fit = peak_gb()
    model.predict_interval(d.data)
    graph = f"{k} nearest, symmetric" if k else "Rook lattice"
    return [graph, f"{side**2:,}", backend, f"{fit:.2f}", f"{peak_gb():.2f}"]


def rows() -> Iterator[list[str]]:
    for case in CASES:
        yield in_fresh_process(measure, *case)


if __name__ == "__main__":
    print_table(["Graph", "Units", "Back end", "Fit, GB", "With intervals, GB"], rows())
