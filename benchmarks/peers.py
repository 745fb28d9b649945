"""Fit times beside the paper's recipe, the dense solver, R's spatialreg and spreg.

Each time is the best of three. The contenders take turns, so that a busy machine slows all alike.
Peers that are not installed are skipped. spatialreg and spreg fit the model without measurement
error, to complete data only. All but the recipe compute standard errors.
"""

import contextlib
import io
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from sklearn_hsar.datasets import load_lucas_county, make_hsar

from . import recipe
from .common import NAMES, REGRESSORS, print_table, timed

BACKENDS = {"scikit-sparse": "cholmod", "cvxopt": "cvxopt", "SciPy": "scipy"}
ROUNDS = 3
# The dense solver, and spreg's standard errors, form n x n matrices.
DENSE_LIMIT = 3000

Contender = Callable[[], tuple[float, float]]


def ours(kind: str, d: Any, **options: Any) -> float:
    model = REGRESSORS[kind](d.W, **options).fit(d.data, d.target)
    model.standard_errors()
    return model.log_likelihood_


@contextlib.contextmanager
def spatialreg(kind: str, d: Any) -> Iterator[Contender]:
    """R stays running, and times only its call to the fitting function."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(f"{folder}/data.csv", np.column_stack([d.target, d.data]), delimiter=",")
        np.savetxt(f"{folder}/links.csv", np.transpose(d.W.nonzero()) + 1, "%d", ",")
        command = ["Rscript", str(Path(__file__).with_name("spatialreg.R")), folder]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as r:

            def fit() -> tuple[float, float]:
                r.stdin.write(f"{kind}\n".encode())
                r.stdin.flush()
                seconds, value = map(float, r.stdout.readline().split())
                return seconds, value

            yield fit


def has_spatialreg() -> bool:
    probe = ["Rscript", "-e", "library(spatialreg)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(probe, capture_output=True).returncode
    )


def spreg_fit(kind: str, d: Any) -> tuple[float, float]:
    import spreg
    from libpysal.weights import W

    fitter, weights = spreg.ML_Error if kind == "sem" else spreg.ML_Lag, W.from_sparse(d.W)
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        seconds, model = timed(fitter, d.target[:, None], d.data, weights, method="LU")
    return seconds, np.ravel(model.logll)[0]


def race(kind: str, d: Any) -> Iterator[list[str]]:
    complete, small = not np.isnan(d.target).any(), d.target.size <= DENSE_LIMIT
    field: dict[str, Contender] = {
        name: partial(timed, ours, kind, d, backend=backend) for name, backend in BACKENDS.items()
    }
    field |= {
        "The paper's recipe": partial(timed, recipe.fit, kind, d.W, d.data, d.target),
    }
    with contextlib.ExitStack() as stack:
        if small:
            field['solver="direct"'] = partial(timed, ours, kind, d, solver="direct")
        if complete and has_spatialreg():
            field["spatialreg"] = stack.enter_context(spatialreg(kind, d))
        if complete and small and find_spec("spreg"):
            field["spreg"] = partial(spreg_fit, kind, d)
        times, values = {name: [] for name in field}, {}
        for _ in range(ROUNDS):
            for name, fit in field.items():
                seconds, values[name] = fit()
                times[name].append(seconds)
    best = {name: min(seconds) for name, seconds in times.items()}
    for name, seconds in best.items():
        ratio = seconds / best["scikit-sparse"]
        yield [NAMES[kind], name, f"{seconds:.3f}", f"{ratio:.1f}", f"{values[name]:.3f}"]


def main() -> None:
    cases = {
        "Lucas County, complete": lambda kind: load_lucas_county(),
        "Lucas County, 90% missing": lambda kind: load_lucas_county(missing=0.9),
        "50 x 50 lattice, complete": lambda kind: make_hsar(50, model=kind, random_state=0),
    }
    for title, data in cases.items():
        print(title)
        rows = (row for kind in REGRESSORS for row in race(kind, data(kind)))
        print_table(["Model", "Fitted by", "Seconds", "Ratio", "Log-likelihood"], rows)


if __name__ == "__main__":
    main()
