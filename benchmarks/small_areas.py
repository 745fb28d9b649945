"""Known error variances beside R's sae, on its grapes and milk data.

They are under the GPL, so they are not here. The folder needs grapes.csv.xz and milk.csv.xz, each
with sae's eblup_ML, mse_ML, eblup_REML and mse_REML; grapesprox.csv.xz with the columns i, j and w;
and sae_reference.csv with its parameters.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from sklearn_hsar import HSEMRegressor

from .common import print_table


def rows(folder: Path) -> Iterator[list[str]]:
    grapes, links, milk = (
        pd.read_csv(folder / f"{n}.csv.xz") for n in ("grapes", "grapesprox", "milk")
    )
    answers = pd.read_csv(folder / "sae_reference.csv").set_index(["data", "method", "name"]).value
    spatial = HSEMRegressor(sparse.csr_array((links.w, (links.i, links.j))), fit_intercept=False)
    dummies = pd.get_dummies(milk.MajorArea, prefix="area", drop_first=True)
    cases = {
        "grapes": (spatial, grapes, grapes[["area", "workdays"]], grapes.grapehect, grapes["var"]),
        "milk": (HSEMRegressor(rho=0), milk, dummies, milk.yi, milk.SD**2),
    }
    for name, (model, table, X, y, variances) in cases.items():
        for method in ("ML", "REML"):
            model.set_params(sigma2_eps=1, criterion=method.lower()).fit(X, y, 1 / variances)
            theirs, (mean, std) = answers.sort_index()[name, method], model.predict(X, True, np.inf)
            beta = np.r_[[model.intercept_] * model.fit_intercept, model.coef_]
            ratios = [model.sigma2_e_ / theirs["sigma2_u"], *(beta / theirs.filter(like="beta"))]
            ratios += [model.rho_ / theirs["rho"]] if "rho" in theirs else []
            worst = np.abs(np.r_[ratios, mean / table[f"eblup_{method}"]] - 1).max()
            shares = std / np.sqrt(table[f"mse_{method}"])
            yield [name, method, f"{worst:.0e}", f"{shares.min():.2f} to {shares.max():.2f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    header = ["Data", "Method", "Largest relative difference", "Our std over its root MSE"]
    print_table(header, rows(parser.parse_args().folder))
