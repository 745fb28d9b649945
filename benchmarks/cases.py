"""Jobs whose time ``benchmarks.compare`` takes. They use only names that the last release has too.

Each prepares its data, and returns the function to time. That returns log-likelihoods.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.model_selection import cross_val_score

from sklearn_hsar import SelectionRegressor
from sklearn_hsar.datasets import load_lucas_county, make_hsar
from sklearn_hsar.model_selection import ObservedKFold
from sklearn_hsar.weights import KNNWeights

from .common import NAMES, REGRESSORS

Job = Callable[[], list[float]]


def fits(kind: str, sets: list[tuple[Any, Any, Any]], backend: str, errors: bool = False) -> Job:
    def job() -> list[float]:
        values = []
        for W, X, y in sets:
            model = REGRESSORS[kind](W, backend=backend).fit(X, y)
            if errors:
                model.standard_errors()
            values.append(model.log_likelihood_)
        return values

    return job


def lattices(kind: str, side: int, seeds: int, backend: str, errors: bool, **true: Any) -> Job:
    true = {"missing": 0.9, **true}
    sets = [make_hsar(side, model=kind, random_state=seed, **true) for seed in range(seeds)]
    return fits(kind, [(d.W, d.data, d.target) for d in sets], backend, errors)


def lucas(kind: str, missing: float, backend: str, k: int = 0, symmetric: bool = True) -> Job:
    d = load_lucas_county(missing=missing)
    W = KNNWeights(k, coords=[0, 1], symmetric=symmetric).build(d.coords) if k else d.W
    return fits(kind, [(W, d.data, d.target)], backend, errors=not missing)


def five_folds(kind: str, backend: str) -> Job:
    data = load_lucas_county(missing=0.9, as_frame=True)
    model = REGRESSORS[kind](data.W, X_all=data.data, backend=backend)
    return lambda: cross_val_score(model, data.data, data.target, cv=ObservedKFold(5))[:0].tolist()


def selection(kind: str, backend: str) -> Job:
    d = make_hsar(125, model=kind, random_state=0)
    luck = np.random.default_rng(0).normal(size=d.target.size)
    y = np.where(0.3 * (d.target - d.target.mean()) + luck > 1, d.target, np.nan)
    model = SelectionRegressor(REGRESSORS[kind](d.W, backend=backend))
    return lambda: [model.fit(d.data, y).log_likelihood_]


def smooth_field(n: int) -> tuple[Any, Any, Any]:
    """Random points, 90% missing, with y = x + sin(20 s) cos(15 t) + 0.3 noise."""
    rng = np.random.default_rng(0)
    (s, t), x = rng.random((2, n)), rng.standard_normal(n)
    y = x + np.sin(20 * s) * np.cos(15 * t) + 0.3 * rng.standard_normal(n)
    y[rng.permutation(n)[: round(0.9 * n)]] = np.nan
    return KNNWeights(8, coords=[1, 2]), np.column_stack([x, s, t]), y


def smooth(n: int, backend: str) -> Job:
    return fits("sem", [smooth_field(n)], backend)


def new_rows(m: int, return_std: bool, backend: str) -> Job:
    """Five calls on rows not seen before, after a first one."""
    W, X, y = smooth_field(30_000)
    model, rng = REGRESSORS["sem"](W, backend=backend).fit(X, y), np.random.default_rng(1)
    model.predict(rng.random((m, 3)), return_std)

    def job() -> list[float]:
        for _ in range(5):
            model.predict(rng.random((m, 3)), return_std)
        return []

    return job


CASES: dict[str, Callable[..., Job]] = {
    "Smooth field, 30,000 points": partial(smooth, 30_000),
    "Smooth field, 100,000 points": partial(smooth, 100_000),
    "1 new row, 5 calls": partial(new_rows, 1, False),
    "100 new rows with std, 5 calls": partial(new_rows, 100, True),
}
for _kind, _name in NAMES.items():
    _cases = {
        "paper's design, 20 fits with errors": partial(lattices, _kind, 71, 20, errors=True),
        "selection on 15,625 units": partial(selection, _kind),
        "no dependence, 5 fits": partial(lattices, _kind, 71, 5, errors=False, rho=0.0),
        "negative rho, 5 fits": partial(
            lattices, _kind, 71, 5, errors=False, rho=-0.8, missing=0.5
        ),
        "10 x 10 lattice, 10 fits": partial(lattices, _kind, 10, 10, errors=False, missing=0.3),
        "316 x 316 lattice, 2 fits": partial(lattices, _kind, 316, 2, errors=False),
        "Lucas complete, with errors": partial(lucas, _kind, 0.0),
        "Lucas 90%": partial(lucas, _kind, 0.9),
        "Lucas 90%, five folds": partial(five_folds, _kind),
        "Lucas 90%, 10 nearest": partial(lucas, _kind, 0.9, k=10),
        "Lucas 90%, 10 nearest one-way": partial(lucas, _kind, 0.9, k=10, symmetric=False),
        "Lucas 90%, 30 nearest": partial(lucas, _kind, 0.9, k=30),
        "Lucas 90%, 30 nearest one-way": partial(lucas, _kind, 0.9, k=30, symmetric=False),
    }
    CASES |= {f"{_name}, {title}": case for title, case in _cases.items()}
