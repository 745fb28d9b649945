"""SelectionRegressor on a 50 x 50 lattice with about 70% missing: bias, coverage and the test.

The data follow the paper's design. Some cases break an assumption: the rule of selection is
logistic, or the measurement errors have a skewness of 1.
"""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
from joblib import Parallel, delayed

from sklearn_hsar import SelectionRegressor
from sklearn_hsar.datasets import make_hsar

from .common import NAMES, REGRESSORS, print_table

CASES = {
    "Probit": (0.3, "probit", "normal"),
    "No selection": (0.0, "probit", "normal"),
    "Logistic": (0.3, "logistic", "normal"),
    "Skewed errors": (0.3, "probit", "skewed"),
    "Skewed, no selection": (0.0, "probit", "skewed"),
}
# The intercept of selection that leaves about 70% missing, by the model and the slope.
_INTERCEPTS = {("sem", 0.3): -1.1, ("sam", 0.3): -2.8, ("sem", 0.0): -0.59, ("sam", 0.0): -0.59}


def replicate(kind: str, slope: float, rule: str, errors: str, seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    d = make_hsar(50, model=kind, random_state=rng)
    n, y = d.target.size, d.target
    if errors == "skewed":
        y = d.latent + np.sqrt(2) * (rng.gamma(4, size=n) - 4) / 2
    luck = rng.logistic(size=n) * np.sqrt(3) / np.pi if rule == "logistic" else rng.normal(size=n)
    is_missing = _INTERCEPTS[kind, slope] - 0.5 * d.data[:, 0] + slope * y + luck < 0
    given, plain, hidden = np.where(is_missing, np.nan, y), REGRESSORS[kind](d.W), y[is_missing]
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        model = SelectionRegressor(plain).fit(d.data, given)
    (low, high), (lower, upper) = model.conf_int()[-1], model.predict_interval(d.data)[is_missing].T
    return [
        is_missing.mean(),
        np.mean(plain.fit(d.data, given).impute()[is_missing] - hidden),
        np.mean(model.impute()[is_missing] - hidden),
        model.slope_,
        low <= slope <= high,
        model.summary().tests["slope 0"].p_value < 0.05,
        np.mean((lower <= hidden) & (hidden <= upper)),
        bool(warned),
    ]


def rows(replications: int) -> Iterator[list[str]]:
    for name, case in CASES.items():
        for kind in REGRESSORS:
            jobs = (delayed(replicate)(kind, *case, seed) for seed in range(replications))
            found = np.array(Parallel(n_jobs=-1)(jobs))
            missing, plain, bias, slope, *shares = found.mean(axis=0)
            biases = f"{plain:.2f}", f"{bias:.2f}", f"{found[:, 2].std():.2f}"
            rest = (f"{share:.1%}" for share in shares)
            yield [name, NAMES[kind], f"{missing:.0%}", *biases, f"{slope:.3f}", *rest]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    header = ["Case", "Model", "Missing", "Plain bias", "Bias", "Its spread", "Mean slope"]
    header += ["Slope covered", "Slope 0 rejected", "Responses covered", "Warned"]
    print_table(header, rows(parser.parse_args().replications))
