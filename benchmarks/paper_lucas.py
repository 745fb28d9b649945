"""The paper's Lucas County tables: FML, and OML and MML with 50% and 90% of prices hidden."""

from typing import Any

import numpy as np

from sklearn_hsar.datasets import load_lucas_county

from .common import NAMES, REGRESSORS, print_table, timed


def fits(kind: str) -> dict[str, tuple[float, Any]]:
    Regressor, d = REGRESSORS[kind], load_lucas_county()
    found = {"FML": timed(Regressor(d.W).fit, d.data, d.target)}
    for missing in (0.5, 0.9):
        y = load_lucas_county(missing=missing).target
        sold = np.flatnonzero(~np.isnan(y))
        # Unlike in their simulation, the authors do not standardise these rows again.
        among_sold = Regressor(d.W[sold][:, sold])
        found[f"OML {missing:.0%}"] = timed(among_sold.fit, d.data[sold], y[sold])
        found[f"MML {missing:.0%}"] = timed(Regressor(d.W).fit, d.data, y)
    return found


def main() -> None:
    names = ["intercept", *load_lucas_county().feature_names, "rho", "sigma2_eps", "sigma2_e"]
    for kind, name in NAMES.items():
        columns, full = {}, None
        for method, (seconds, m) in fits(kind).items():
            values = np.r_[m.intercept_, m.coef_, m.rho_, m.sigma2_eps_, m.sigma2_e_]
            full = values if full is None else full
            columns[method] = [
                *(f"{x:.4f} ({s:.4f})" for x, s in zip(values, m.standard_errors(), strict=True)),
                f"{m.log_likelihood_:.4f}",
                f"{np.mean((values - full) ** 2):.4f}",
                f"{seconds:.2f}",
            ]
        labels = [*names, "log-likelihood", "mean squared gap to FML", "seconds"]
        print_table([name, *columns], zip(labels, *columns.values(), strict=True))


if __name__ == "__main__":
    main()
