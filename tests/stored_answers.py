"""Store all four estimators with every answer that they give: python -m tests.stored_answers

Their tables are written as users write them. Like stored_stacks.py, this uses public names alone.
"""

import lzma
import pickle
import warnings

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from sklearn_hsar import HSAMRegressor, HSEMRegressor, SelectionRegressor
from sklearn_hsar.model_selection import Transductive
from sklearn_hsar.weights import KNNWeights

from .stored_stacks import FOLDER, SCIKIT_LEARN, XY, stack

ZONE = "Europe/Berlin"
TO_GERMAN = str.maketrans(",.", ".,")


def written_roll(n, seed):
    """A fifth of the parcels sell twice. Each column moves the price."""
    rng = np.random.default_rng(seed)
    of_rows = np.r_[:n, : n // 5]
    area, tax = rng.integers(600, 3500, n)[of_rows], rng.uniform(300, 9000, n)[of_rows]
    share, zone = rng.integers(5, 95, n)[of_rows], rng.integers(4, size=n)[of_rows]
    x, y = rng.random((2, n))[:, of_rows]
    days, built = rng.integers(2000, size=of_rows.size), rng.integers(9000, size=n)[of_rows]
    sold = pd.Series(pd.Timestamp("2015") + pd.to_timedelta(days, "D"))
    table = pd.DataFrame(
        {
            "parcel": [f"{k:05}" for k in of_rows],
            "area": [f"{value:,} sq ft" for value in area],
            "tax": [f"{value:,.2f} €".translate(TO_GERMAN) for value in tax],
            "lot": [f"${value * 7:,}" for value in area[::-1]],
            "share": [f"{value}%" for value in share],
            "frontage": np.where(share < 15, "unknown", (share + 20).astype(str)),
            "zip": [f"0213{value}" for value in zone],
            "kind": np.array(["flat", "house ", "", "None"])[(zone + share) % 4],
            "built": (pd.Timestamp("1985") + pd.to_timedelta(built, "D")).strftime("%d-%b-%y"),
            "sold": sold.dt.strftime("%d/%m/%Y"),
            "x": x,
            "y": y,
            "zoned": sold.dt.tz_localize(ZONE),
        }
    )
    price = 4 + np.log(area) + tax / 3e4 + share / 400 + 0.1 * zone + built / 4e4 + days / 4000
    price += 0.4 * np.sin(9 * x) * np.cos(7 * y) + 0.2 * rng.normal(size=n)[of_rows]
    price += 0.08 * rng.normal(size=price.size)
    return table, np.where(rng.random(price.size) < 0.6, price, np.nan)


def cases():
    table, price = written_roll(500, 0)
    graph, text = KNNWeights(8, coords=XY), table.drop(columns="zoned")
    types = {"area": "number", "tax": "number", "share": "number", "sold": "date"}
    declared = table[["parcel", *types, *XY]]
    yield "error", HSEMRegressor(graph, unit_id="parcel", column_types=types), declared, price
    lag = HSAMRegressor(graph, durbin=["area"], unit_id="parcel", column_types=types)
    yield "lag", lag, declared, price
    once = SelectionRegressor(HSEMRegressor(graph, column_types=types))
    yield "selection", once, declared.drop(columns="parcel")[:300], price[:300]
    zoned = table[["zoned", *XY]].assign(decimals=[f"{k / 8:.3f}" for k in range(600)])
    yield "plain, zoned", HSEMRegressor(graph), zoned[:300], price[:300]

    spatial = HSEMRegressor(graph, unit_id="parcel")
    dated = stack(spatial).set_params(sale_date="sold", valuation_date="2020-06-01")
    yield "resales", dated, text, price
    yield "pools", stack(spatial).set_params(sale_date="sold", pool_size=3), text, price
    yield "zoned", stack(spatial), table[["parcel", "area", "zoned", *XY]], price
    stamps = table["zoned"].dt.strftime("%Y-%m-%dT%H:%M:%S%z")
    yield "zoned text", stack(spatial), table[["parcel", "area", *XY]].assign(sold=stamps), price
    columns = make_column_transformer(
        (OneHotEncoder(handle_unknown="ignore"), ["zip", "kind"]), ("passthrough", ["area", "tax"])
    )
    own = stack(spatial).set_params(trend=make_pipeline(columns, Ridge()), column_types=types)
    yield "own trend", own.set_params(sale_date="sold"), text, price
    wrapped = Transductive(HSEMRegressor(graph, unit_id="parcel", column_types=types), declared)
    yield "transductive", wrapped, declared, price


def questions(table):
    """Fitted rows, new locations, a what-if, and one row whose cells have two readings alone."""
    new = table[30:60].assign(y=table.y + 0.003).rename(lambda k: k + 10_000)
    if "parcel" in table:
        new = new.assign(parcel="new " + new.parcel)
    cells = {"area": "1,250", "tax": "1.200", "sold": "03/02/2016", "zip": 2131}
    alone = new[:1].assign(**{name: cell for name, cell in cells.items() if name in table})
    if "sold" in table and "T" in table["sold"][0]:
        alone = alone.assign(sold="2016-02-03T00:30:00+01:00")
    changed = table[:30].assign(**({"area": "2,100 sq ft"} if "area" in table else {}))
    return [table[:30], new, changed, alone]


def answers(model, asked):
    found = {"impute": model.impute()}
    for k, X in enumerate(asked):
        found[f"values {k}"] = model.predict(X)
        found[f"intervals {k}"] = model.predict_interval(X)
        found[f"explain {k}"] = model.explain(X)
        if not isinstance(model, SelectionRegressor):
            found[f"comparables {k}"] = model.comparables(X, 3)
    if hasattr(model, "price_index"):
        index = model.price_index("Q", until="2021-06-01")
        found["price index"] = index.assign(date=index["date"].dt.strftime("%Y%m%d"))
    return {name: np.array(values, dtype=float).tolist() for name, values in found.items()}


def as_lists(table):
    """So that any version of pandas reads it."""
    dates = {name: table[name].astype(str) for name in table if name == "zoned"}
    return table.assign(**dates).to_dict("split")


def as_frame(lists):
    table = pd.DataFrame(**lists)
    if "zoned" in table:
        table["zoned"] = pd.to_datetime(table["zoned"], utc=True).dt.tz_convert(ZONE)
    return table


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    version, stored = HSEMRegressor().__getstate__()["_format_version"], {}
    for name, model, X, y in cases():
        saved, asked = pickle.dumps(model.fit(X, y)), questions(X)
        stored[name] = saved, [as_lists(rows) for rows in asked], answers(model, asked)
    # "x": a stored file stands for models that users hold, so it is never rewritten.
    with lzma.open(FOLDER / f"answers_format_{version}_sklearn_{SCIKIT_LEARN}.xz", "xb") as file:
        pickle.dump(stored, file)
