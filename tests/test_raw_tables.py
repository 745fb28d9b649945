"""The stack on tables as they come."""

import pickle
import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.neighbors import KNeighborsRegressor

from sklearn_hsar import HSAMRegressor, HSEMRegressor, StackedTrendRegressor
from sklearn_hsar.datasets import load_ames
from sklearn_hsar.exceptions import ExtrapolationWarning, UnitMatchWarning
from sklearn_hsar.plotting import LeaveOneOutDisplay
from sklearn_hsar.weights import KNNWeights

GRAPH = KNNWeights(8, coords=["x", "y"])


def county(n=3000, seed=0):
    """Errors are skewed to the left, and three times as large for flats."""
    rng = np.random.default_rng(seed)
    (x, y), size, days = rng.random((2, n)), rng.lognormal(4.5, 0.4, n), rng.integers(2000, size=n)
    kind, pool = rng.choice(["flat", "house", "farm"], n), rng.random(n) < 0.3
    value = 8 + np.log(size) + 0.4 * (kind == "farm") + 0.2 * pool + days / 4000
    value += 0.4 * np.sin(9 * x) * np.cos(7 * y)
    price = value + (2 - rng.gamma(2, size=n)) * np.where(kind == "flat", 0.15, 0.05)
    table = pd.DataFrame({"size": size, "kind": kind, "pool": pool, "x": x, "y": y}).assign(
        sold=pd.Timestamp("2015") + pd.to_timedelta(days, "D"),
        street=pd.Categorical(rng.integers(1500, size=n).astype(str)),
        rooms=np.where(rng.random(n) < 0.2, np.nan, np.round(size / 25)),
    )
    return table, np.where(rng.random(n) < 0.5, np.nan, price), price, value


TABLE, Y, PRICE, VALUE = county()
HIDDEN = np.isnan(Y)


def stack(trend=None, **options):
    return StackedTrendRegressor(HSEMRegressor(GRAPH, **options), trend, cv=3, random_state=0)


def error(model):
    return np.sqrt(np.mean((model.impute()[: Y.size] - VALUE)[HIDDEN] ** 2))


@pytest.fixture(scope="module")
def model():
    return stack().fit(TABLE, Y)


def test_every_kind_of_column_is_used(model):
    assert error(model) < 0.07
    assert_allclose(model.predict(TABLE)[HIDDEN], model.impute()[HIDDEN])
    for change, effect in (({"kind": "farm"}, 0.4), ({"pool": True}, 0.2)):
        before = TABLE.assign(kind="house", pool=False)
        shift = model.predict(before.assign(**change)) - model.predict(before)
        assert shift.mean() == pytest.approx(effect, abs=0.05)
    unseen = model.predict(TABLE.assign(street="new", rooms=np.nan))
    assert np.std((unseen - VALUE)[HIDDEN]) < 0.09


@pytest.mark.parametrize(
    "form", ["polars", "pyarrow", "text dates", "geometry", "rounding", "jobs"]
)
def test_the_form_of_the_table_changes_nothing(form, model):
    other = clone(model).set_params(n_jobs=2 if form == "jobs" else None)
    table = {
        "polars": lambda: pl.from_pandas(TABLE),
        "pyarrow": lambda: pa.Table.from_pandas(TABLE),
        "text dates": lambda: TABLE.assign(sold=TABLE.sold.dt.strftime("%Y-%m-%d")),
        "rounding": lambda: TABLE.assign(rooms=TABLE.rooms + 1e-9 * np.sin(np.arange(Y.size))),
        "jobs": lambda: TABLE,
        "geometry": lambda: TABLE.assign(x=gpd.points_from_xy(TABLE.x, TABLE.y)).drop(columns="y"),
    }[form]()
    if form == "geometry":
        assert error(other.set_params(spatial__W=KNNWeights(8, coords="x")).fit(table, Y)) < 0.07
    else:
        assert_allclose(other.fit(table, Y).impute(), model.impute(), atol=1e-7)


def test_intervals_follow_the_house_and_agree_with_draws(model):
    frame, is_flat = model.predict_frame(TABLE), TABLE.kind == "flat"
    inside = (frame.lower <= PRICE) & (frame.upper >= PRICE)
    for group in (is_flat, ~is_flat):
        assert 0.92 < inside[group & HIDDEN].mean() < 0.98
    assert frame["std"][is_flat].mean() > 1.6 * frame["std"][~is_flat].mean()
    assert np.mean((frame["mean"] - frame.lower) / (frame.upper - frame["mean"])) > 1.2
    draws = model.sample_y(TABLE[:20], 4000, random_state=0)
    assert_allclose((draws.mean(axis=1) - frame["mean"][:20]) / frame["std"][:20], 0, atol=0.07)
    assert_allclose(draws.std(axis=1), frame["std"][:20], rtol=0.1)
    assert np.mean(draws < frame[["lower"]][:20].to_numpy()) == pytest.approx(0.025, abs=0.003)
    assert np.mean(draws > frame[["upper"]][:20].to_numpy()) == pytest.approx(0.025, abs=0.003)
    district = model.sample_y(
        TABLE[HIDDEN & (np.hypot(TABLE.x - 0.5, TABLE.y - 0.5) < 0.1)], 500, 0
    )
    assert district.sum(axis=0).var() > 1.3 * district.var(axis=1).sum()


def test_the_summary_is_honest(model):
    summary, loo = model.summary(), model.loo_predict()
    true = np.sqrt(np.mean((model.impute() - PRICE)[HIDDEN] ** 2))
    rows = summary.to_frame()
    assert rows.loc["stack", "held-out RMSE"] == pytest.approx(np.sqrt(np.nanmean((loo - Y) ** 2)))
    assert rows.loc["stack", "held-out RMSE"] == pytest.approx(true, rel=0.12)
    assert rows.loc["trend alone", "held-out RMSE"] > rows.loc["stack", "held-out RMSE"]
    assert rows.loc["stack", "held-out coverage"] == pytest.approx(0.95, abs=0.015)
    assert "trend alone" in str(summary)
    assert_array_equal(LeaveOneOutDisplay.from_estimator(model).predicted, loo[~HIDDEN])
    assert_array_equal(
        pickle.loads(pickle.dumps(model)).predict_frame(TABLE), model.predict_frame(TABLE)
    )


def test_columns_that_say_nothing():
    table = TABLE[:400].assign(gaps=np.nan, nothing=None, constant=1, name=range(400))
    table = table.astype({"name": str})
    with_them, without = (stack().fit(some, Y[:400]).impute() for some in (table, TABLE[:400]))
    assert_allclose(with_them, without, rtol=0, atol=0.02)


def test_a_wild_value_stays_among_the_prices(model):
    row, wild = np.flatnonzero(HIDDEN)[0], TABLE.copy()
    wild.loc[row, "size"] *= 100
    with pytest.warns(ExtrapolationWarning, match=f"rows {row} are far outside.*'size'"):
        assert np.nanmin(Y) <= stack().fit(wild, Y).impute()[row] <= np.nanmax(Y)


def test_rows_without_coordinates(model, capsys):
    lost = np.arange(Y.size) % 20 == 0
    table = TABLE.assign(x=TABLE.x.mask(lost))
    with pytest.warns(UnitMatchWarning, match="no coordinates") as told:
        partly = stack().set_params(verbose=1).fit(table, Y)
    assert len(told) == 1
    assert "5/5" in capsys.readouterr().err
    assert np.isfinite(partly.loo_predict()[~HIDDEN]).all()
    with pytest.warns(UnitMatchWarning, match="no coordinates"):
        as_new = model.predict_frame(table)
    for frame in (partly.predict_frame(table), as_new):
        assert frame["std"][lost].mean() > 1.3 * frame["std"][~lost].mean()
        assert ((frame.lower <= PRICE) & (frame.upper >= PRICE))[lost & HIDDEN].mean() > 0.88


def test_gifts_reach_no_stage(model):
    is_gift = ~HIDDEN & (np.arange(Y.size) % 33 == 0)
    robust = stack(error_df=4).fit(TABLE, np.where(is_gift, 0.0, Y))
    assert robust.outliers_[is_gift].all()
    assert error(robust) < 1.15 * error(model)
    assert np.std((robust.trend_values_ - VALUE)[HIDDEN]) < 1.1 * np.std(
        (model.trend_values_ - VALUE)[HIDDEN]
    )


def test_weights_and_ids_reach_every_stage(model):
    rough = ~HIDDEN & (np.arange(Y.size) % 4 == 0)
    table = pd.concat([TABLE, TABLE[rough]]).rename_axis("parcel").reset_index()
    y = np.r_[Y, Y[rough] + 3 * np.random.default_rng(0).normal(size=rough.sum())]
    weighted = stack(unit_id="parcel").fit(table, y, np.r_[np.ones(Y.size), [1e-3] * rough.sum()])
    assert error(weighted) < 1.15 * error(model)
    assert_array_equal(weighted.trend_values_[Y.size :], weighted.trend_values_[: Y.size][rough])
    usual, poor = (weighted.predict(table[:50], True, w)[1] for w in (1, 0.01))
    assert np.all(poor > 5 * usual)
    with pytest.raises(ValueError, match="trend takes no sample_weight"):
        stack(KNeighborsRegressor()).fit(TABLE[["size", "x", "y"]], Y, 1 + rough)


class Spy(HistGradientBoostingRegressor):
    def fit(self, X, y, sample_weight=None):
        self.types_ = X.dtypes
        return super().fit(X[["size", "pool"]], y, sample_weight)

    def predict(self, X):
        assert X.dtypes.equals(self.types_)
        return super().predict(X[["size", "pool"]])


def test_a_users_trend_gets_the_names_and_types():
    own = StackedTrendRegressor(HSAMRegressor(GRAPH), Spy(max_iter=5), 2, 0).fit(
        TABLE[:500], Y[:500]
    )
    types = own.trends_[0].types_[TABLE.columns]
    assert types.drop("sold").equals(TABLE.dtypes.drop("sold"))
    assert types["sold"].kind == "M"
    assert np.isfinite(own.predict(TABLE[500:520])).all()


@pytest.mark.parametrize("one_hot", [False, True])
@pytest.mark.filterwarnings("ignore::sklearn_hsar.exceptions.ExtrapolationWarning")
def test_ames(one_hot):
    d = load_ames(missing=0.9 if one_hot else 0.8)
    table, hidden = pd.get_dummies(d.data) if one_hot else d.data, d.target.isna()
    graph = KNNWeights(10, coords=["Longitude", "Latitude"], metric="haversine")
    fitted = StackedTrendRegressor(HSEMRegressor(graph), random_state=0).fit(table, d.target)
    frame, truth = fitted.predict_frame(table)[hidden], d.complete_target[hidden]
    rmse = np.sqrt(np.mean((frame["mean"] - truth) ** 2))
    assert rmse < np.sqrt(np.mean((fitted.trend_values_[hidden] - truth) ** 2))
    # CatBoost gets 0.1381 on the raw table.
    assert one_hot or rmse < 0.1381
    assert 0.92 < ((frame.lower <= truth) & (truth <= frame.upper)).mean() < 0.98


def test_new_locations_get_the_field(model):
    moved = TABLE[HIDDEN].assign(x=TABLE.x + 1e-3).rename(lambda row: f"new {row}")
    assert np.sqrt(np.mean((model.predict(moved) - VALUE[HIDDEN]) ** 2)) < 1.15 * error(model)


def test_a_table_with_few_distinct_rows_is_no_better_than_it_claims():
    table = TABLE[["pool", "x", "y"]]
    price = 0.4 * table.pool.to_numpy() + 0.3 * np.random.default_rng(1).normal(size=Y.size)
    fitted = stack().fit(table[["x", "y"]], np.where(HIDDEN, np.nan, price))
    frame = fitted.predict_frame(table[["x", "y"]])[HIDDEN]
    true = np.sqrt(np.mean((frame["mean"] - price[HIDDEN]) ** 2))
    assert fitted.summary().statistics["held-out RMSE, stack"] == pytest.approx(true, rel=0.07)
    assert 0.93 < ((frame.lower <= price[HIDDEN]) & (price[HIDDEN] <= frame.upper)).mean() < 0.97


@pytest.mark.parametrize("form", ["frame", "array"])
def test_the_order_of_rows_and_columns_changes_nothing(form):
    rng, names = np.random.default_rng(0), ["size", "pool", "rooms", "x", "y"]
    table = TABLE if form == "frame" else TABLE[names].astype(float)
    rows, found = rng.permutation(Y.size), []
    for X, y in ((table, Y), (table.iloc[rows, rng.permutation(table.shape[1])], Y[rows])):
        coords = ["x", "y"] if form == "frame" else X.columns.get_indexer(["x", "y"]).tolist()
        fitted = StackedTrendRegressor(HSEMRegressor(KNNWeights(8, coords=coords)), pool_size=2)
        X = X if form == "frame" else X.to_numpy()
        found.append(np.asarray(fitted.fit(X, y).predict_frame(X)))
    assert_allclose(found[1], found[0][rows], atol=1e-8)


def test_a_what_if_is_the_same_alone_and_in_a_batch(model):
    changed = TABLE.assign(size=1.2 * TABLE["size"])
    assert_allclose(
        model.predict_frame(changed[7:8]), model.predict_frame(changed)[7:8], atol=1e-10
    )


def test_gifts_are_resisted_by_default(model):
    resisting = stack().fit(TABLE, np.where(~HIDDEN & (np.arange(Y.size) % 33 == 0), 0.0, Y))
    assert error(resisting) < 1.1 * error(model)
    assert "gifts or gross errors" in str(resisting.summary())


def test_one_placeholder_erases_no_column(model):
    table = TABLE.assign(size=TABLE["size"].mask(np.arange(Y.size) == np.argmin(HIDDEN), 1e10))
    assert error(stack().fit(table, Y)) < 1.05 * error(model)


def test_houses_of_a_thinly_sold_level_err_together():
    is_rare = np.arange(Y.size) % 60 == 0
    y = np.where(is_rare & (np.arange(Y.size) > 200), np.nan, Y)
    fitted = stack().fit(table := TABLE.assign(kind=TABLE.kind.mask(is_rare, "mill")), y)
    ratios = []
    for rows in (is_rare, np.roll(is_rare, 1)):
        with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
            draws = fitted.sample_y(table[rows & np.isnan(y)][:20], 2000, 0)
        ratios.append(draws.sum(axis=0).var() / draws.var(axis=1).sum())
    assert ratios[0] > 2.5 > 1.5 > ratios[1]
