"""Fit times on Lucas County, 90% missing, with the graphs that users build."""

import argparse
import sys
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np

from sklearn_hsar.datasets import load_lucas_county
from sklearn_hsar.weights import KNNWeights

from .common import NAMES, REGRESSORS, in_fresh_process, print_table, timed

ROUNDS = 21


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


def cell(own: list[float], other: list[float] | None = None) -> str:
    if other is None:
        return f"{np.median(own):.2f}"
    # A machine's speed drifts, so each ratio is of two fits made in the same round.
    low, ratio, high = np.quantile(np.divide(other, own), [0.25, 0.5, 0.75])
    spread = f"quartiles {low:.2f} and {high:.2f}"
    return f"{cell(own)} against {cell(other)} ({ratio:.2f}x, {spread})"


def rows(checkouts: list[Path]) -> Iterator[list[str]]:
    for k, symmetric in product((10, 30), (True, False)):
        rounds = [[from_checkout(c, k, symmetric) for c in checkouts] for _ in range(ROUNDS)]
        cells = [f"{k} nearest" + ", symmetric" * symmetric]
        for kind in REGRESSORS:
            cells.append(cell(*([r[kind] for r in runs] for runs in zip(*rounds, strict=True))))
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
