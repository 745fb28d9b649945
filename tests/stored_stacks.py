"""Store default stacks as the installed release saves them: python -m tests.stored_stacks

It uses public names alone, so that it also runs on a checkout of an earlier release. The file is
named after scikit-learn's version too, since only that one is sure to load the boosters. With the
argument text, it stores models of columns that are written as text.
"""

import lzma
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import sklearn
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from sklearn_hsar import HSAMRegressor, HSEMRegressor, StackedTrendRegressor
from sklearn_hsar.model_selection import Transductive
from sklearn_hsar.weights import DelaunayWeights, DistanceBandWeights, KNNWeights

FOLDER = Path(__file__).parent / "data"
SCIKIT_LEARN = ".".join(sklearn.__version__.split(".")[:2])
XY = ["x", "y"]


def roll(n, seed):
    """Text, dates, gaps, resales, gifts and a few parcels without a place."""
    rng = np.random.default_rng(seed)
    parcels = pd.DataFrame(
        {
            "parcel": [f"P{k}" for k in range(n)],
            "size": rng.lognormal(4.5, 0.4, n),
            "kind": rng.choice(["flat", "house", "farm"], n),
            "street": [f"street {k}" for k in rng.integers(130, size=n)],
            "pool": rng.random(n) < 0.3,
            "rooms": np.where(rng.random(n) < 0.2, np.nan, rng.integers(1, 7, n)),
            "x": np.where(np.arange(n) % 50 == 7, np.nan, rng.random(n)),
            "y": rng.random(n),
        }
    )
    table = pd.concat([parcels, parcels[: n // 5]], ignore_index=True)
    days = rng.integers(2000, size=len(table))
    table["date"] = pd.Timestamp("2015") + pd.to_timedelta(days, "D")
    price = 8 + np.log(table["size"]) * (1 + 0.1 * table.pool) + 0.4 * (table.kind == "farm")
    price += days / 4000 + 0.4 * np.sin(9 * table.x.fillna(0.5)) * np.cos(7 * table.y)
    price += rng.normal(size=len(table)) * np.where(table.kind == "flat", 0.2, 0.08)
    return table, price.where(rng.random(len(table)) < 0.6).to_numpy()


def questions(table):
    """Fitted rows, new locations and what-ifs."""
    fitted, new = table[:30], table[30:60].assign(y=table.y + 0.003).rename(lambda k: k + 10_000)
    if "size" not in table:
        return [fitted, new]
    changed = fitted.assign(size=fitted["size"] * np.where(np.arange(30) == 3, 100, 1.3))
    if "parcel" in table:
        new = new.assign(parcel="new " + new.parcel, street="new street")
        changed = changed.assign(kind="farm", rooms=np.nan, date=pd.Timestamp("2019-06-01"))
    return [fitted, new, changed]


def answers(model, asked):
    found = {"impute": model.impute()}
    for k, X in enumerate(asked):
        found[f"predict {k}"] = model.predict(X, return_std=True)
        found[f"interval {k}"] = model.predict_interval(X, 0.9)
    if hasattr(model, "sample_y"):
        found["draws"] = model.sample_y(asked[0], 3, random_state=0)
    if hasattr(model, "trend_values_"):
        found["attributes"] = [*model.trend_values_]
        # A pooled stack stores no spatial_, and fits it on demand.
        if "pools" not in model.summary().counts:
            found["attributes"] += [*model.spatial_.coef_, model.spatial_.rho_]
    if hasattr(model, "loo_predict") and hasattr(model, "trends_"):
        found["held out"] = model.loo_predict()
        figures = model.summary().to_frame().loc[["stack", "trend alone"]]
        found["summary"] = figures[["held-out RMSE", "held-out R2", "held-out coverage"]]
    return {name: np.array(values, dtype=float).tolist() for name, values in found.items()}


def stack(spatial):
    return StackedTrendRegressor(spatial, cv=3, random_state=0)


def cases(takes_raw_tables):
    table, price = roll(900, 0)
    placed = table.x.notna() & ~table.parcel.duplicated()
    numbers, prices = table.loc[placed, ["size", *XY]][:400], price[placed][:400]
    band = DistanceBandWeights(14, coords=XY, decay="gaussian", metric="haversine")
    yield "band", stack(HSAMRegressor(band, durbin=True)), numbers, prices
    on_all = Transductive(stack(HSEMRegressor(DelaunayWeights(coords=XY))), numbers)
    yield "transductive", on_all, numbers, prices
    places = table.loc[placed, XY]
    yield "places alone", stack(HSEMRegressor(KNNWeights(8, coords=XY))), places, price[placed]
    if takes_raw_tables:
        gifts = np.where(np.arange(price.size) % 40 == 0, 0 * price, price)
        robust = HSEMRegressor(KNNWeights(8, coords=XY), unit_id="parcel", error_df=4)
        yield "gifts", stack(robust), table, gifts
        table, price = roll(300, 1)
        yield "lag", stack(HSAMRegressor(KNNWeights(8, coords=XY), unit_id="parcel")), table, price
        own = stack(HSEMRegressor(KNNWeights(8, coords=XY))).set_params(trend=Ridge())
        yield "own trend", own, numbers, prices
        # New locations look to their neighbours through the builder's constants.
        inverse = DistanceBandWeights(0.4, coords=XY, decay="inverse")
        yield "plain, heavy tails", HSEMRegressor(inverse, error_df=3), numbers, prices
        # Here the plain model is true, and so has a share.
        lag, rng = HSAMRegressor(KNNWeights(8, coords=XY)), np.random.default_rng(0)
        kinds = numbers.assign(kind=rng.choice(["flat", "house"], 400))
        direct = kinds["size"] / 40 + (kinds.kind == "flat") + 0.1 * rng.normal(size=400)
        spilled = np.linalg.solve(np.eye(400) - 0.7 * lag.W.build(kinds).toarray(), direct)
        yield "linear", stack(lag), kinds, spilled + 0 * prices
        if "pool_size" in own.get_params():
            spatial = HSEMRegressor(KNNWeights(8, coords=XY), unit_id="parcel")
            yield "pools", stack(spatial).set_params(pool_size=3), table, price
            table, price = roll(900, 3)
            own_effects = 0.4 * rng.normal(size=900)[np.r_[:900, :180]]
            yield "resales", stack(spatial).set_params(pool_size=6), table, price + own_effects


def text_cases():
    """Columns whose reading a later release could change: they must stay as they were fitted."""
    table, price = roll(300, 2)
    table, price = table[:300].dropna(subset="x"), price[:300][table.x[:300].notna()]
    count = np.arange(len(table))
    table = table.assign(
        area=[f"{1000 + 37 * (k % 40):,}" for k in count],
        sqft=(700 + 20 * (count % 50)).astype(str),
        zone=np.array(["A", "A ", "", "01", "1"])[count % 5],
        ratio=[f"{k % 17 / 4:.2f}" for k in count],
        day=table.date.dt.strftime("%Y/%m/%d"),
        us_day=table.date.dt.strftime("%m/01/%y"),
    )
    spatial = HSEMRegressor(KNNWeights(8, coords=XY), unit_id="parcel")
    yield "text", stack(spatial), table, price
    coded = make_column_transformer(
        (OneHotEncoder(handle_unknown="ignore"), ["zone", "sqft", "pool"]),
        ("passthrough", ["size"]),
    )
    yield (
        "text, own trend",
        stack(spatial).set_params(trend=make_pipeline(coded, Ridge())),
        table,
        price,
    )
    numerals = table[["size", "ratio", *XY]]
    plain = HSEMRegressor(KNNWeights(8, coords=XY))
    hashed = numerals.assign(cell=np.uint64(2**63) + count.astype(np.uint64))
    yield "large ids", HSEMRegressor(plain.W, unit_id="cell"), hashed, price
    yield "numerals", Transductive(plain, numerals), numerals, price


def as_lists(table):
    """So that any version of pandas reads it."""
    dates = {name: table[name].astype(str) for name in table if name == "date"}
    return table.assign(**dates).to_dict("split")


def as_frame(lists):
    table = pd.DataFrame(**lists)
    return table.assign(**{name: pd.to_datetime(table[name]) for name in table if name == "date"})


def check_answer(found, stored, name, is_plain):
    """Values stay. A plain model's intervals may be wider, and a stack's are learnt anew."""
    if not is_plain and any(
        word in name for word in ("interval", "draws", "explain", "comparables")
    ):
        if "interval" in name:
            # Release 0.1 gave a sold house no width where its fit found no noise.
            now, then = (np.ptp(ends, axis=1) for ends in (found, stored))
            assert 0.6 < np.median((now / then.clip(1e-6))[then > 1e-6]) < 1.6, name
        elif "explain" in name:
            assert_allclose(np.sum(found, axis=1), np.sum(stored, axis=1), 1e-6, err_msg=name)
        assert np.shape(found) == np.shape(stored), name
        return
    if not is_plain and ": predict" in name:
        found, stored = found[0], stored[0]
    if name.endswith("summary"):
        found, stored = np.array(found)[:, :2], np.array(stored)[:, :2]
    if "comparables" in name:
        # Releases chose among equal weights by chance. Each row has three, and the last may tie.
        found, stored = np.array(found), np.array(stored)
        assert_allclose(found[:, [0, 2]], stored[:, [0, 2]], 1e-6, 1e-6, err_msg=name)
        is_alone = (np.diff(found[:, 2], append=0) < -1e-6) & (
            np.diff(found[:, 2], prepend=9) < -1e-6
        )
        is_alone &= np.diff(found[:, 0], append=-1) == 0
        found, stored = found[is_alone], stored[is_alone]
    if is_plain and "interval" in name:
        now, then = np.ptp(found, axis=1), np.ptp(stored, axis=1)
        assert (now > then - 1e-6).all(), name
        # A sold unit's had no width where the fit found no noise.
        assert (now < np.where(then > 1e-6, 1.05 * then, 1.5 * then.max())).all(), name
        found, stored = np.mean(found, axis=1), np.mean(stored, axis=1)
    assert_allclose(found, stored, 1e-6, 1e-6, err_msg=name)


def read(path):
    return pickle.loads(lzma.decompress(path.read_bytes()))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    version, stored = HSEMRegressor().__getstate__()["_format_version"], {}
    suffix = "_text" * (sys.argv[1:] == ["text"])
    for name, model, X, y in text_cases() if suffix else cases(takes_raw_tables=version > 1):
        # With a builder, the first release took a changed row for a new location.
        saved, asked = pickle.dumps(model.fit(X, y)), questions(X)[: 2 if version == 1 else 3]
        stored[name] = saved, [as_lists(rows) for rows in asked], answers(model, asked)
    # "x": a stored file stands for models that users hold, so it is never rewritten.
    with lzma.open(
        FOLDER / f"stacks_format_{version}{suffix}_sklearn_{SCIKIT_LEARN}.xz", "xb"
    ) as file:
        pickle.dump(stored, file)
