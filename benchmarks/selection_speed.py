"""SelectionRegressor's fit beside the plain model's, with 75% hidden by a probit rule.

Its fit includes standard errors, and the plain one does not. Times are the best of three on Lucas
County, and single runs on the lattices.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sklearn_hsar import SelectionRegressor
from sklearn_hsar.datasets import load_lucas_county, make_hsar
from tests.selection_oracle import hide

from .common import NAMES, REGRESSORS, exponent, print_table, timed

SIDES = [125, 250, 500]


def seconds(kind: str, data: Any, slope: float, repeats: int) -> list[float]:
    y, plain = hide(data.target, slope, 0.75), REGRESSORS[kind](data.W)
    models = plain, SelectionRegressor(plain)
    return [min(timed(model.fit, data.data, y)[0] for _ in range(repeats)) for model in models]


def rows() -> Iterator[list[str]]:
    def row(name: str, kind: str, plain: float, own: float) -> list[str]:
        return [name, NAMES[kind], f"{plain:.2f}", f"{own:.1f}", f"{own / plain:.1f}"]

    for kind in NAMES:
        yield row("Lucas County", kind, *seconds(kind, load_lucas_county(), 0.7, 3))
        times = []
        for side in SIDES:
            times.append(seconds(kind, make_hsar(side, model=kind, random_state=0), 0.3, 1))
            yield row(f"{side**2:,} units", kind, *times[-1])
        growth = (f"{exponent(np.square(SIDES), column):.2f}" for column in np.transpose(times))
        yield ["Exponent of growth", NAMES[kind], *growth, ""]


if __name__ == "__main__":
    print_table(["Data", "Model", "Plain, seconds", "With selection", "Ratio"], rows())
