"""SelectionRegressor on a dozen units, half of them missing, beside Monte Carlo integration.

Slopes are for one standard deviation of the residuals, and so are the errors of the imputations.
"""

import warnings
from collections.abc import Iterator
from itertools import product

import numpy as np

from sklearn_hsar import SelectionRegressor
from sklearn_hsar.datasets import make_hsar
from tests.selection_oracle import MonteCarlo, hide

from .common import REGRESSORS, print_table


def errors(kind: str, strength: float, share: float, seed: int) -> tuple[float, float]:
    """``share`` of the variance is measurement error."""
    truth = {"rho": 0.8, "sigma2_eps": 2.5 * share}
    d = make_hsar(3, 4, model=kind, coef=[1], sigma2_e=1 - share, random_state=seed, **truth)
    slope = strength / np.sqrt(2.5)
    y = hide(d.target, slope, 0.5, seed)
    model = SelectionRegressor(REGRESSORS[kind](d.W, **truth), slope).fit(d.data, y)
    value, draws, weights = MonteCarlo(kind, d.W, d.data, y, 2**19).at_fit(model)
    misses = model.impute()[np.isnan(y)] - weights @ draws
    return abs(model.log_likelihood_ - value), float(np.abs(misses).max() / np.sqrt(2.5))


def rows() -> Iterator[list[str]]:
    for strength in (0.5, 1.0, 3.0):
        cases = product(REGRESSORS, [strength], (0.0, 0.5), range(15))
        worst = np.max([errors(*case) for case in cases], axis=0)
        yield [f"{strength:g}", *(f"{error:.1g}" for error in worst)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_table(["Slope", "Worst error of the log-likelihood", "Of an imputation"], rows())
