"""Fit times on Lucas County, 90% missing, with the graphs that users build."""

import argparse
import statistics
import sys
from collections.abc import Iterator
from itertools import product
from pathlib import Path

from sklearn_hsar.datasets import load_lucas_county
from sklearn_hsar.weights import KNNWeights

from .common import NAMES, REGRESSORS, in_fresh_process, print_table, timed

ROUNDS = 7


def fit_times(k: int, symmetric: bool) -> dict[str, float]:
    d = load_lucas_county(missing=0.9)
    W = KNNWeights(k, coords=[0, 1], symmetric=symmetric).build(d.coords)
    return {
        kind: timed(Regressor(W, backend="cholmod").fit, d.data, d.target)[0]
        for kind, Regressor in REGRESSORS.items()
    }


def from_checkout(checkout: Path, k: int, symmetric: bool) -> dict[str, float]:
    # A spawned process inherits this path, and so imports the package from there.
    package = str(checkout.resolve())
    sys.path.insert(0, package)
    try:
        return in_fresh_process(fit_times, k, symmetric)
    finally:
        sys.path.remove(package)


def rows(checkouts: list[Path]) -> Iterator[list[str]]:
    for k, symmetric in product((10, 30), (True, False)):
        rounds = [[from_checkout(c, k, symmetric) for c in checkouts] for _ in range(ROUNDS)]
        cells = [f"{k} nearest" + ", symmetric" * symmetric]
        for kind in REGRESSORS:
            own, *other = (
                statistics.median(r[kind] for r in runs) for runs in zip(*rounds, strict=True)
            )
            cells.append(
                f"{own:.2f}" + "".join(f" against {s:.2f} ({s / own:.1f}x)" for s in other)
            )
        yield cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="another checkout to time in the same run")
    other = parser.parse_args().against
    if other and not (other / "sklearn_hsar").is_dir():
        parser.error(f"{other} is not a checkout of sklearn-hsar.")
    checkouts = [Path(__file__).parents[1], *([other] if other else [])]
    print_table(["Graph", *(f"{name}, s" for name in NAMES.values())], rows(checkouts))


if __name__ == "__main__":
    main()
