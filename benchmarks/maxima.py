"""Whether another checkout finds higher maxima, on the paper's design and on random problems."""

import argparse
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from sklearn_hsar.simulation._replication import Protocol, Scenario, simulate
from tests.problems import random_problem

from .common import NAMES, REGRESSORS, print_table
from .compare import worker
from .design import SEED

SETS = {
    "The paper's design, 90% missing": 250,
    "The paper's design, 50% missing": 250,
    "20 to 70 units": 350,
    "300 to 900 units": 150,
}


def problem(title: str, kind: str, seed: int) -> tuple[Any, Any, Any]:
    if "units" in title:
        return random_problem(seed, kind, tuple(map(int, title.split()[:3:2])))
    scenario = Scenario(kind, 71, 0.8, 2.0, 1.0, 0.9 if "90%" in title else 0.5)
    d = simulate(Protocol(SEED, 1.0, [5.0], [], 0.95, True, "auto"), None, scenario, seed)
    return d.W, d.data, d.target


def maxima(title: str, kind: str) -> list[tuple[float, bool]]:
    warnings.simplefilter("ignore")
    problems = (problem(title, kind, seed) for seed in range(SETS[title]))
    # Both checkouts must fit one model, and before 0.4 an island had no neighbour.
    options = {"islands": "zero"} if hasattr(REGRESSORS[kind](), "islands") else {}
    fits = (REGRESSORS[kind](W, **options).fit(X, y) for W, X, y in problems)
    # The two checkouts run side by side, and the problems need dense eigenvalues.
    with threadpool_limits(1):
        return [(fit.log_likelihood_, fit.converged_) for fit in fits]


def rows(pools: list[Any]) -> Iterator[list[Any]]:
    for title, count in SETS.items():
        for kind, name in NAMES.items():
            jobs = [pool.submit(maxima, title, kind) for pool in pools]
            own, other = (np.array(job.result()) for job in jobs)
            lost = other[:, 0] - own[:, 0]
            counts = (lost > 0.01).sum(), (lost < -0.01).sum(), (own[:, 1] == 0).sum()
            yield [title, name, count, f"{lost.max():.1g}", *counts]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("against", type=Path, help="the other checkout")
    with ExitStack() as stack:
        pools = [
            stack.enter_context(worker(checkout, stack.enter_context(TemporaryDirectory())))
            for checkout in (Path(__file__).parents[1], parser.parse_args().against)
        ]
        header = [
            "Problems",
            "Model",
            "Fits",
            "Most lost",
            "Lower by 0.01",
            "Higher",
            "Unconverged",
        ]
        print_table(header, rows(pools))


if __name__ == "__main__":
    main()
