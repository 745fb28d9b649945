"""The speed of lag and error together, beside sacsarlm, and the time and memory of panels."""

import warnings
from collections.abc import Iterator

import numpy as np

from sklearn_hsar import HSACRegressor, HSEMRegressor
from sklearn_hsar.datasets import load_lucas_county
from sklearn_hsar.weights import DelaunayWeights

from .common import in_fresh_process, peak_gb, print_table, timed
from .econometrics import panel_data
from .peers import ROUNDS, has_spatialreg, spatialreg


def lag_and_error() -> Iterator[list[str]]:
    lucas = load_lucas_county()

    def ours() -> float:
        model = HSACRegressor(lucas.W, measurement_error=False).fit(lucas.data, lucas.target)
        model.standard_errors()
        return model.log_likelihood_

    with spatialreg("sac", lucas) as theirs:
        runs = np.array([[timed(ours), theirs()] for _ in range(ROUNDS)]).min(axis=0)
    for name, (seconds, value) in zip(("HSACRegressor", "sacsarlm"), runs, strict=True):
        yield [name, f"{seconds:.2f}", f"{seconds / runs[0, 0]:.1f}", f"{value:.3f}"]


def panel(n: int, periods: int, with_units: bool) -> list[str]:
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    W = DelaunayWeights(coords=[0, 1]).build(rng.random((n, 2)))
    X, y = panel_data(W, periods, rng)
    y += with_units * rng.normal(size=n)[X["id"]]
    model = HSEMRegressor(W, unit_id="id", period="t", group_effects=["id"] * with_units or None)
    seconds, peak = timed(model.fit, X, y)[0], peak_gb()
    fit = model._model
    with fit.workspace.in_use():
        others = (fit.estimate.params._replace(rho=rho) for rho in (0.3, 0.4, 0.5))
        system = fit.likelihood.covariance._factorize
        one = min(timed(system, params)[0] for params in others)
    figures = f"{seconds:.1f}", f"{seconds / one:.0f}", f"{peak:.1f}", f"{model.rho_:.2f}"
    return [f"{n:,}", str(periods), "yes" if with_units else "no", *figures]


if __name__ == "__main__":
    if has_spatialreg():
        print_table(["Fitted by", "Seconds", "Ratio", "Log-likelihood"], lag_and_error())
    sizes = (3000, 5, False), (3000, 10, False), (3000, 10, True), (3000, 20, False)
    header = ["Areas", "Periods", "Unit effects", "Seconds", "Factorisations", "Peak GB", "rho"]
    print_table(header, (in_fresh_process(panel, *size) for size in sizes))
