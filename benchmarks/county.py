"""The stack beside CatBoost on simulated rolls, and how its time, memory and size grow."""

import argparse
import pickle
import statistics
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from sklearn_hsar import HSEMRegressor, StackedTrendRegressor
from sklearn_hsar.weights import KNNWeights

from . import peer
from .common import in_fresh_process, peak_gb, print_table, rmse, timed
from .compare import worker
from .rolls import roll

PARCELS, ROUNDS = 100_000, 3


def stack(**options: Any) -> StackedTrendRegressor:
    warnings.simplefilter("ignore")
    spatial = HSEMRegressor(KNNWeights(10, coords=["x", "y"]), unit_id="parcel")
    return StackedTrendRegressor(spatial, random_state=0, **options)


def ours(n_text: int, **options: Any) -> tuple[float, float]:
    """The seconds to fit and to value all parcels with intervals, and the RMSE of the unsold."""
    X, y, truth = roll(PARCELS, n_text)
    seconds, frame = timed(lambda: stack(**options).fit(X, y).predict_frame(X))
    return seconds, rmse(frame["mean"][np.isnan(y)], truth[np.isnan(y)])


def catboost(n_text: int) -> tuple[float, float]:
    """On the 25 columns alone, which is its quickest."""
    X, y, truth = roll(PARCELS, n_text)
    seconds, values = timed(peer.catboost_values, X.drop(columns="parcel"), y)
    return seconds, rmse(values[np.isnan(y)], truth[np.isnan(y)])


def race(other: Any) -> Iterator[list[str]]:
    for n_text in (8, 16):
        runs: dict[str, list[tuple[float, float]]] = {}
        for _ in range(ROUNDS):
            runs.setdefault("CatBoost", []).append(catboost(n_text))
            runs.setdefault("The stack", []).append(ours(n_text))
            if other:
                runs.setdefault("Other checkout", []).append(other.submit(ours, n_text).result())
        runs["The stack, pool_size=1"] = [ours(n_text, pool_size=1)]
        for name, found in runs.items():
            seconds, error = np.median(found, axis=0)
            ratios = [own[0] / cat[0] for own, cat in zip(found, runs["CatBoost"], strict=False)]
            yield [str(n_text), name, f"{seconds:.1f}", f"{np.median(ratios):.2f}", f"{error:.4f}"]


def at_size(n: int) -> list[str]:
    X, y, _ = roll(n)
    fit, model = timed(stack().fit, X, y)
    value, size = timed(model.predict_frame, X)[0], len(pickle.dumps(model))
    houses = X.sample(21, random_state=0)
    moved = houses.assign(parcel=-houses["parcel"], x=houses["x"] + 7)
    one = [
        statistics.median(timed(model.predict_frame, some[k : k + 1])[0] for k in range(21))
        for some in (houses, moved)
    ]
    one.append(timed(model.adjustment_grid, houses[:1])[0])
    cells = f"{fit:.0f}", f"{value:.1f}", f"{peak_gb():.1f}", f"{size / 1e6:.0f}"
    return [f"{n:,}", *cells, *(f"{1000 * seconds:.0f}" for seconds in one)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="another checkout to time in the same run")
    parser.add_argument("--sizes", nargs="*", type=int, default=[25_000, PARCELS, 1_000_000])
    args = parser.parse_args()
    header = ["Parcels", "Fit, s", "Value all, s", "Peak GB", "Saved MB", "One house, ms"]
    print_table(
        [*header, "A new one, ms", "Its first grid, ms"],
        (in_fresh_process(at_size, n) for n in args.sizes),
    )
    with ExitStack() as opened:
        folder = opened.enter_context(TemporaryDirectory())
        other = args.against and opened.enter_context(worker(args.against, folder))
        print_table(["Text columns", "Model", "Seconds", "Over CatBoost's", "RMSE"], race(other))


if __name__ == "__main__":
    main()
