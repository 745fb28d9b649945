"""The time to read a million rows of 30 columns, beside their fit, and how it grows with a cell."""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sklearn_hsar import HSEMRegressor, StackedTrendRegressor
from sklearn_hsar._units.reading import read_for_fit
from sklearn_hsar.weights import KNNWeights

from .common import print_table, timed

SPATIAL = HSEMRegressor(KNNWeights(4, coords=["x", "y"]))


def rolls(n: int) -> tuple[dict[str, pd.DataFrame], Any]:
    """One roll as numbers and as text, and its log prices, of which 5% are known."""
    rng = np.random.default_rng(0)
    x, y = rng.random((2, n)) * np.sqrt(n) * 30
    amounts = {f"size {k}": rng.lognormal(7.5, 0.5, n).round() for k in range(14)}
    amounts |= {f"tax {k}": rng.lognormal(8, 1, n).round(2) for k in range(2)}
    codes = {f"class {k}": rng.integers(3 + 4 * k, size=n) for k in range(10)}
    days = {f"day {k}": rng.integers(15_000, 19_000, n) for k in range(2)}
    price = np.log(amounts["size 0"]) + 0.1 * codes["class 0"] + days["day 0"] / 8000
    price += 0.3 * np.sin(x / 900) * np.cos(y / 700) + 0.15 * rng.normal(size=n)
    numbers = pd.DataFrame({"x": x, "y": y, **amounts, **codes, **days})
    typed = numbers.assign(
        **{name: "kind " + numbers[name].astype(str) for name in codes},
        **{name: pd.to_datetime(values, unit="D") for name, values in days.items()},
    )
    written = typed.assign(
        **{name: typed[name].map("{:,.0f}".format) for name in amounts if "size" in name},
        **{name: typed[name].map("${:,.2f}".format) for name in amounts if "tax" in name},
        **{name: typed[name].dt.strftime("%b %d %Y") for name in days},
    )
    tables = {"numbers": numbers, "written": written}
    return tables, np.where(rng.random(n) < 0.05, price, np.nan)


def beside_the_fit(n: int) -> Iterator[list[str]]:
    tables, y = rolls(n)
    stack = StackedTrendRegressor(SPATIAL, cv=5, random_state=0)
    for name, model, reader, form in (
        ("H-SEM, numbers", SPATIAL, "plain", "numbers"),
        ("The stack, all but the coordinates as text", stack, "stack", "written"),
    ):
        reading = timed(read_for_fit, tables[form], SPATIAL, reader)[0]
        fit = timed(model.fit, tables[form], y)[0]
        yield [name, f"{reading:.1f}", f"{fit:.0f}", f"{reading / fit:.1%}"]


def long_cells() -> Iterator[list[str]]:
    for piece in ("1", "1,", "1 ", "1/", "Oct "):
        seconds = []
        for length in (100_000, 1_000_000):
            cells = [piece * (length + k) for k in range(20)]
            table = pd.DataFrame({"x": range(20), "y": 0.0, "cell": cells})
            seconds.append(min(timed(read_for_fit, table, SPATIAL, "stack")[0] for _ in range(3)))
        yield [repr(piece), f"{seconds[1] / seconds[0]:.1f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    warnings.simplefilter("ignore")
    print_table(["Cells that repeat", "Time for ten times the length"], long_cells())
    header = ["Model and table", "Seconds to read", "To fit", "Share"]
    print_table(header, beside_the_fit(parser.parse_args().rows))
