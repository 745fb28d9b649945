"""Time and memory of the builders on uniform random points, for each link made."""

from collections.abc import Iterator

import numpy as np

from sklearn_hsar.weights import DelaunayWeights, DistanceBandWeights, KNNWeights

from .common import in_fresh_process, peak_gb, print_table, timed

BUILDERS = {
    "8 nearest": KNNWeights(8, coords=[0, 1]),
    "8 nearest, haversine": KNNWeights(8, coords=[0, 1], metric="haversine"),
    "Distance band": DistanceBandWeights(0.016, coords=[0, 1]),
    "Delaunay": DelaunayWeights(coords=[0, 1]),
}


def measure(name: str, n: int) -> list[str]:
    # At a fixed density, so that a radius gives the same number of neighbours at every size.
    points = np.random.default_rng(0).random((n, 2)) * np.sqrt(n) / 100
    points[:50] = points[0]
    before = peak_gb()
    seconds, W = timed(BUILDERS[name].build, points)
    per_link = seconds * 1e9 / W.nnz, (peak_gb() - before) * 1e9 / W.nnz
    return [name, f"{n:,}", f"{W.nnz:,}", f"{seconds:.1f}", *(f"{x:.0f}" for x in per_link)]


def rows() -> Iterator[list[str]]:
    for name in BUILDERS:
        for n in (100_000, 1_000_000):
            yield in_fresh_process(measure, name, n)


if __name__ == "__main__":
    print_table(["Builder", "Points", "Links", "Seconds", "ns a link", "Bytes a link"], rows())
