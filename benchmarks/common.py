"""Timing, memory and Markdown tables for the benchmarks."""

import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from sklearn_hsar import HSAMRegressor, HSEMRegressor

REGRESSORS = {"sem": HSEMRegressor, "sam": HSAMRegressor}
NAMES = {"sem": "H-SEM", "sam": "H-SAM"}


def timed(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(*args, **options)
    return time.perf_counter() - start, result


def median_time(repeats: int, function: Callable[..., Any], *args: Any) -> float:
    return statistics.median(timed(function, *args)[0] for _ in range(repeats))


def in_fresh_process(function: Callable[..., Any], *args: Any) -> Any:
    """So that one job's peak memory does not hide the next one's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def peak_gb() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def exponent(sizes: Sequence[float], seconds: Sequence[float]) -> float:
    """The b of the best fit of seconds = a * size^b."""
    return float(np.polyfit(np.log(sizes), np.log(seconds), 1)[0])


def rmse(predicted: Any, actual: Any) -> float:
    return float(np.sqrt(np.mean((np.asarray(predicted) - np.asarray(actual)) ** 2)))


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Rows are printed as they come, since some take minutes."""
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
