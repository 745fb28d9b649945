"""Seconds for the jobs in cases.py, in paired rounds with another checkout or back end."""

import argparse
import multiprocessing
import re
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from .cases import CASES
from .common import print_table, timed

# A case gets no further round once it has had this many seconds.
PATIENCE = 10


@lru_cache(maxsize=1)
def prepared(name: str, backend: str) -> Any:
    warnings.simplefilter("ignore")
    return CASES[name](backend=backend)


def run(name: str, backend: str) -> tuple[float, list[float]]:
    return timed(prepared(name, backend))


def worker(checkout: Path, folder: str) -> ProcessPoolExecutor:
    """A spawned process inherits the path, and so imports the package from that checkout."""
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    # Only the package is linked, so that the cases still come from here.
    Path(folder, "sklearn_hsar").symlink_to(checkout.resolve() / "sklearn_hsar")
    sys.path.insert(0, folder)
    try:
        pool.submit(int).result()
    finally:
        sys.path.remove(folder)
    return pool


def rows(names: list[str], sides: list[tuple[Any, str]], rounds: int) -> Iterator[list[str]]:
    for name in names:
        times: list[list[float]] = []
        while len(times) < rounds and np.sum(times) < PATIENCE:
            results = [pool.submit(run, name, backend).result() for pool, backend in sides]
            times.append([seconds for seconds, _ in results])
        # A machine's speed drifts, so each ratio is of runs made in the same round.
        seconds, ratios = (
            np.median(times, axis=0),
            np.median(times / np.array(times)[:, :1], axis=0),
        )
        lost = max((max(np.subtract(v, results[0][1]), default=0) for _, v in results), default=0)
        others = [f"{s:.3g} ({r:.2f}x)" for s, r in zip(seconds[1:], ratios[1:], strict=True)]
        yield [name, f"{seconds[0]:.3g}", *others, f"{lost:.1g}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="a regular expression for the cases")
    parser.add_argument("--against", type=Path, help="another checkout to time in the same run")
    parser.add_argument("--backends", nargs="+", default=["cholmod"])
    parser.add_argument("--rounds", type=int, default=7)
    args = parser.parse_args()
    if args.against and not (args.against / "sklearn_hsar").is_dir():
        parser.error(f"{args.against} is not a checkout of sklearn-hsar.")
    here = Path(__file__).parents[1]
    sides = [(here, backend) for backend in args.backends]
    sides += [(args.against, args.backends[0])] * bool(args.against)
    header = [
        "Job",
        *args.backends,
        *["Other checkout"] * bool(args.against),
        "Log-likelihood lost",
    ]
    with ExitStack() as stack:
        pools = []
        for checkout, backend in sides:
            folder = stack.enter_context(TemporaryDirectory())
            pools.append((stack.enter_context(worker(checkout, folder)), backend))
        print_table(
            header, rows([n for n in CASES if re.search(args.pattern, n)], pools, args.rounds)
        )


if __name__ == "__main__":
    main()
