"""Group effects: how often the intervals hold, and the time of a fit beside a plain one."""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
from sklearn.cluster import KMeans

from sklearn_hsar.datasets import load_lucas_county, make_hsar

from .common import NAMES, REGRESSORS, print_table, timed


def coverage(n_replications: int) -> Iterator[list[str]]:
    """A lattice of 900 with 30% missing, 36 square districts and 60 scattered plans."""
    for kind, name in NAMES.items():
        hits = []
        for seed in range(n_replications):
            d = make_hsar(30, model=kind, rho=0.6, coef=[1, 1], missing=0.3, random_state=seed)
            rng = np.random.default_rng([seed, 1])
            district, plan = (d.coords // 5 @ [1, 6]).astype(int), rng.integers(60, size=900)
            y = d.target + rng.normal(size=36)[district] + 0.7 * rng.normal(size=60)[plan]
            model = REGRESSORS[kind](d.W, group_effects=[2, 3]).fit(
                np.c_[d.data, district, plan], y
            )
            low, high = model.conf_int(method="wald")[:3].T
            hits.append((low <= 1) & (high >= 1))
        yield [name, *(f"{share:.1%}" for share in np.mean(hits, axis=0))]


def speed() -> Iterator[list[str]]:
    for missing in (0.0, 0.9):
        lucas = load_lucas_county(missing=missing)
        X = np.c_[lucas.data, KMeans(1000, random_state=0).fit_predict(lucas.coords)]
        for kind, name in NAMES.items():
            plain, grouped = (
                REGRESSORS[kind](lucas.W),
                REGRESSORS[kind](lucas.W, group_effects=[-1]),
            )
            pairs = [
                [
                    timed(plain.fit, lucas.data, lucas.target)[0],
                    timed(grouped.fit, X, lucas.target)[0],
                ]
                for _ in range(7)
            ]
            ratio = np.median([second / first for first, second in pairs])
            yield [name, f"{missing:.0%}", f"{np.median(pairs, axis=0)[1]:.2f}", f"{ratio:.1f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    warnings.simplefilter("ignore")
    print_table(["Lucas County, 1,000 districts", "Missing", "Seconds", "Plain fits"], speed())
    print_table(
        ["Model", "Intercept", "Slope", "Slope"], coverage(parser.parse_args().replications)
    )
