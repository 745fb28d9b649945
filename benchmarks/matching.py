"""Seconds to match shuffled rows to units, at fit and at predict, beside those of the fit."""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sklearn_hsar import HSEMRegressor
from sklearn_hsar._tables.table import read_table
from sklearn_hsar._units import matcher
from sklearn_hsar.datasets import make_hsar

from .common import print_table, timed


def cases(d: Any) -> Iterator[tuple[str, Any, Any, dict[str, Any], Any]]:
    """A name, X at fit and at predict, what else the fit is given, and a builder's columns."""
    n = d.target.size
    order, ids = np.random.default_rng(0).permutation(n), np.array([f"lot {i}" for i in range(n)])
    table = pd.DataFrame(np.c_[d.data, d.coords + np.random.default_rng(0).random((n, 2))])
    text, plain, places = table.set_axis(ids), table[[0]], np.array([1, 2])
    labelled = {"W": d.W, "labels": ids.astype(object)}
    yield "Text labels", text.iloc[order], text, labelled, None
    yield (
        "Text unit_id",
        plain.assign(id=ids).iloc[order],
        plain.assign(id=ids),
        {
            **labelled,
            "id_column": 1,
        },
        None,
    )
    yield "Other readings tried", text, text.iloc[order], {"W": d.W}, None
    yield "Builder, by label", table, table.iloc[order], {}, places
    yield "Builder, float32 array", table, table.to_numpy("float32")[order], {}, places


def match(X: Any, later: Any, y: Any, given: dict[str, Any], places: Any) -> tuple[float, float]:
    first, unit_index = timed(
        lambda: matcher.index_units(matcher.Given(read_table(X), y, None, **given))
    )
    return first, timed(lambda: matcher.locate(unit_index, read_table(later), places))[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sides", nargs="*", type=int, default=[316, 1000])
    warnings.simplefilter("error", UserWarning)
    for side in parser.parse_args().sides:
        d = make_hsar(side, missing=0.9, random_state=0)
        fit = timed(HSEMRegressor(d.W).fit, d.data, d.target)[0]
        print(f"{side**2:,} units, fitted in {fit:.1f} s")
        rows = []
        for name, X, later, given, places in cases(d):
            seconds = match(X, later, d.target, given, places)
            rows.append([name, *(f"{s:.2f} ({s / fit:.1%})" for s in seconds)])
        print_table(["Rows", "At fit", "At predict"], rows)


if __name__ == "__main__":
    main()
