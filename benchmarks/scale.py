"""Time and memory on large rook lattices with 90% missing, in factorisations of Q.

The stock factorisation is CHOLMOD's numeric refactorisation as scikit-sparse gives it. Ours is
the one that the fit uses, with the units relabelled and threads under control.
"""

import argparse
import statistics
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse
from sksparse import cholmod

from sklearn_hsar.datasets import make_hsar

from .common import (
    NAMES,
    REGRESSORS,
    exponent,
    in_fresh_process,
    median_time,
    peak_gb,
    print_table,
    timed,
)


def stock_factorisation(d: Any) -> float:
    A = sparse.eye_array(d.target.size) - 0.8 * d.W
    Q = sparse.csc_matrix(A.T @ A + sparse.diags_array(0.5 * np.isfinite(d.target)))
    if hasattr(cholmod, "cho_factor"):
        return median_time(
            3, cholmod.cho_factor(sparse.csc_array(Q)).factorize, sparse.csc_array(Q)
        )
    return median_time(3, cholmod.cholesky(Q, ordering_method="amd").cholesky_inplace, Q)


def own_factorisation(model: Any) -> float:
    workspace, params = model._model.workspace, model._model.estimate.params
    with workspace.in_use():
        grid_params = [params._replace(rho=rho) for rho in (0.6, 0.7, 0.75, 0.8)]
        times = [timed(workspace.covariance.joint_log_det, params)[0] for params in grid_params]
    return statistics.median(times[1:])


def measure(kind: str, side: int, seed: int) -> dict[str, float]:
    d = make_hsar(side, model=kind, missing=0.9, random_state=seed)
    found = {}
    found["fit"], model = timed(REGRESSORS[kind](d.W, backend="cholmod").fit, d.data, d.target)
    found["fit GB"] = peak_gb()
    found["errors"], errors = timed(model.standard_errors)
    found["intervals"], intervals = timed(model.predict_interval, d.data)
    found["all GB"] = peak_gb()
    if not (model.converged_ and np.isfinite(errors).all() and np.isfinite(intervals).all()):
        raise RuntimeError(f"The {kind} fit on side {side} failed.")
    found["own"] = own_factorisation(model)
    del model
    found["stock"] = stock_factorisation(d)
    return found


def row(kind: str, side: int) -> tuple[float, list[str]]:
    """The seconds of the fit, and the table's cells."""
    runs = [in_fresh_process(measure, kind, side, seed) for seed in range(3 if side < 500 else 1)]
    m = {key: statistics.median(run[key] for run in runs) for key in runs[0]}
    return m["fit"], [
        NAMES[kind],
        f"{side**2:,}",
        f"{m['fit']:.1f}",
        *(f"{m['fit'] / m[unit]:.1f}" for unit in ("stock", "own")),
        *(f"{m[job] / m['fit']:.2f}" for job in ("errors", "intervals")),
        *(f"{m[key]:.2f}" for key in ("fit GB", "all GB")),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sides", nargs="*", type=int, default=[100, 316, 1000])
    sides, seconds = parser.parse_args().sides, {kind: [] for kind in NAMES}

    def rows() -> Iterator[list[str]]:
        for side, kind in product(sides, NAMES):
            fit, cells = row(kind, side)
            seconds[kind].append(fit)
            yield cells

    header = ["Model", "Units", "Fit, s", "In stock factorisations", "In ours"]
    header += ["Standard errors / fit", "All intervals / fit", "Fit, GB", "With intervals, GB"]
    print_table(header, rows())
    for kind, name in NAMES.items() if len(sides) > 1 else ():
        print(f"{name} grows as n^{exponent(np.square(sides), seconds[kind]):.2f}.")


if __name__ == "__main__":
    main()
