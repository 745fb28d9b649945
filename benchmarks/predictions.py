"""How often 95% prediction intervals hold the hidden responses, and what uncertainty costs."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from sklearn_hsar.datasets import load_lucas_county, make_hsar

from .common import NAMES, REGRESSORS, print_table, timed


def coverage(kind: str, d: Any) -> float:
    low, high = REGRESSORS[kind](d.W).fit(d.data, d.target).predict_interval(d.data).T
    return ((low <= d.complete_target) & (d.complete_target <= high))[np.isnan(d.target)].mean()


def costs(kind: str, d: Any) -> list[float]:
    fit, model = timed(REGRESSORS[kind](d.W).fit, d.data, d.target)
    errors = timed(model.standard_errors)[0]
    deviations = timed(model.predict, d.data, return_std=True)[0]
    return [errors / fit, deviations / fit, timed(model.conf_int)[0] / fit]


def rows() -> Iterator[list[str]]:
    for kind, missing in product(NAMES, (0.5, 0.9)):
        sets = (make_hsar(model=kind, missing=missing, random_state=seed) for seed in range(25))
        lucas = load_lucas_county(missing=missing)
        shares = np.mean([coverage(kind, d) for d in sets]), coverage(kind, lucas)
        ratios = np.median([costs(kind, lucas) for _ in range(3)], axis=0)
        cells = [*(f"{x:.1%}" for x in shares), *(f"{x:.2f}" for x in ratios)]
        yield [NAMES[kind], f"{missing:.0%}", *cells]


if __name__ == "__main__":
    header = ["Model", "Missing", "Simulated", "Lucas County", "Standard errors / fit"]
    print_table([*header, "All deviations / fit", "Profile intervals / fit"], rows())
