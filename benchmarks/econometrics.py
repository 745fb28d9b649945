"""Lag and error together, panels, robust errors and tests: 200 replications with 30% missing."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import sparse
from scipy.sparse.linalg import spsolve

from sklearn_hsar import HSACRegressor, HSAMRegressor, HSEMRegressor
from sklearn_hsar.weights import lattice_weights

from .common import NAMES, REGRESSORS, print_table

SIDE, N = 30, 900
W = lattice_weights(SIDE, SIDE)


def spread(W: Any, rho: float, values: np.ndarray) -> np.ndarray:
    return spsolve(sparse.csc_matrix(sparse.eye_array(W.shape[0]) - rho * W), values)


def hidden(y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.where(rng.random(y.size) < 0.3, np.nan, y)


def recovery(model: Any, truth: dict[str, float]) -> dict[str, float]:
    table = model.summary().to_frame()
    found = {name: table.loc[name, "estimate"] for name in truth}
    holds = {f"{n} held": table["lower"][n] <= x <= table["upper"][n] for n, x in truth.items()}
    return found | holds


def lag_and_error(rng: np.random.Generator) -> dict[str, float]:
    X = rng.normal(size=(N, 1))
    z = spread(W, 0.4, 1 + 2 * X[:, 0] + spread(W, 0.7, rng.normal(size=N)))
    model = HSACRegressor(W).fit(X, hidden(z + 0.5 * rng.normal(size=N), rng))
    return recovery(model, {"rho": 0.4, "lambda": 0.7})


def panel_data(W: Any, periods: int, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """rho is 0.7, and the persistence 0.6."""
    shocks = rng.normal(size=(periods, n := W.shape[0]))
    for t in range(1, periods):
        shocks[t] = 0.6 * shocks[t - 1] + 0.8 * shocks[t]
    X = pd.DataFrame({"id": np.tile(np.arange(n), periods), "t": np.repeat(np.arange(periods), n)})
    X["x"] = rng.normal(size=len(X))
    y = 1 + 2 * X["x"] + spread(W, 0.7, shocks.T).T.ravel() + 0.5 * rng.normal(size=len(X))
    return X, hidden(y, rng)


def panel(rng: np.random.Generator) -> dict[str, float]:
    model = HSEMRegressor(lattice_weights(14, 14), unit_id="id", period="t")
    return recovery(model.fit(*panel_data(model.W, 5, rng)), {"rho": 0.7, "persistence": 0.6})


def robust(kind: str, unequal: str, rng: np.random.Generator) -> dict[str, float]:
    """The standard deviation is in proportion to the covariate's square, or to 1."""
    x, (shocks, noise) = rng.normal(size=N), rng.normal(size=(2, N))
    shocks *= 0.2 + 0.7 * x**2 if unequal == "field" else 1.0 if unequal == "neither" else 0.5
    noise *= 0.2 + 0.7 * x**2 if unequal == "noise" else 0.5
    mean = 1 + 2 * x if kind == "sem" else spread(W, 0.6, 1 + 2 * x)
    model = REGRESSORS[kind](W).fit(x[:, None], hidden(mean + spread(W, 0.6, shocks) + noise, rng))
    found, total = {}, 2.0 if kind == "sem" else 5.0
    for cov_type in ("model", "robust"):
        (low, high), effects = model.conf_int(0.95, "wald", cov_type)[1], model.impacts(cov_type)
        found[f"slope held, {cov_type}"] = low <= 2 <= high
        found[f"total held, {cov_type}"] = (
            abs(effects.total - total)[0] <= 1.96 * effects.total_se[0]
        )
    return found


def tests(rho: float, rng: np.random.Generator) -> dict[str, float]:
    """H-SEM is true. One covariate is smooth in space."""
    X = np.c_[rng.normal(size=N), spread(W, 0.9, rng.normal(size=N))]
    y = X @ [2, 1] + spread(W, rho, rng.normal(size=N)) + 0.5 * rng.normal(size=N)
    model = HSAMRegressor(W, durbin=True) if rho else HSEMRegressor(W)
    found = model.fit(X, hidden(y, rng)).summary(method="wald").tests
    names = ["equal variance", "normality", "common factor" if rho else "Moran's I"]
    return {f"{name} rejected": found[name].p_value < 0.05 for name in names}


def replicate(case: Callable[..., dict[str, float]], seed: int) -> dict[str, float]:
    warnings.simplefilter("ignore")
    return case(np.random.default_rng(seed))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    seeds = range(parser.parse_args().replications)
    cases = {"Lag 0.4 and error 0.7": lag_and_error, "Panel, 0.7 and 0.6": panel}
    for kind, name in NAMES.items():
        for unequal in ("noise", "field", "neither"):
            cases[f"{name}, unequal in {unequal}"] = partial(robust, kind, unequal)
    cases |= {f"Tests at rho {rho}": partial(tests, rho) for rho in (0, 0.7)}
    means = (
        (name, pd.DataFrame(Parallel(-1)(delayed(replicate)(case, k) for k in seeds)).mean())
        for name, case in cases.items()
    )
    rows = ([name, ", ".join(f"{k} {x:.3f}" for k, x in own.items())] for name, own in means)
    print_table(["Case", "Means"], rows)
