"""Nothing in the stack may read the prices that it is checked on."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.model_selection import GroupKFold, KFold, LeaveOneOut, RepeatedKFold, cross_validate
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline

from sklearn_hsar import HSAMRegressor, HSEMRegressor, StackedTrendRegressor
from sklearn_hsar._stacking.folds import plan_folds
from sklearn_hsar._stacking.preparing import prepare
from sklearn_hsar._stacking.smoother import Smoother
from sklearn_hsar._stacking.twins import find_twins
from sklearn_hsar._units.reading import read_for_fit
from sklearn_hsar.model_selection import Transductive
from sklearn_hsar.weights import KNNWeights

GRAPH = KNNWeights(8, coords=["x", "y"])
COLUMNS = {
    "coordinates alone": lambda rng, n: {},
    "one 0/1 column": lambda rng, n: {"pool": rng.integers(2, size=n)},
    "three kinds": lambda rng, n: {"kind": rng.choice(["flat", "house", "farm"], n)},
    "many levels": lambda rng, n: {"plan": rng.integers(n // 6, size=n).astype(str)},
    "a number for each": lambda rng, n: {"permit": [f"P{k}" for k in rng.permutation(n)]},
    "many numbers": lambda rng, n: {f"c{k}": rng.normal(size=n) for k in range(40)},
    "one number": lambda rng, n: {"size": rng.normal(size=n)},
    "dates": lambda rng, n: {"date": rng.integers(15_000, 19_000, n).astype("M8[D]")},
}


def noise(columns, n=2000, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.random(n), "y": rng.random(n), **COLUMNS[columns](rng, n)})
    return table, np.where(rng.random(n) < 0.6, rng.normal(size=n), np.nan)


def sales_and_folds(stack, X, y, groups=None, seed=0):
    sales = prepare(stack, read_for_fit(X, stack.spatial, "stack"), X, y, None)[0]
    groups = None if groups is None else pd.factorize(groups)[0][sales.in_X]
    groups = None if groups is None else np.where(groups < 0, np.nan, groups)
    return sales, plan_folds(
        stack.cv, sales, groups, find_twins(sales)[0], np.random.default_rng(seed)
    )


@pytest.mark.parametrize("columns", COLUMNS)
def test_nothing_beats_the_mean_of_pure_noise(columns):
    rows = StackedTrendRegressor(HSEMRegressor(GRAPH)).fit(*noise(columns)).summary().to_frame()
    assert rows["held-out R2"].max() < 0.01


@pytest.mark.parametrize(
    ("trend", "cv"),
    [(DummyRegressor(), LeaveOneOut()), (KNeighborsRegressor(3), 5), (DummyRegressor(), 40)],
)
def test_nor_does_a_users_trend_under_any_folds(trend, cv):
    X, y = noise("coordinates alone", 250 if isinstance(cv, LeaveOneOut) else 2000)
    stack = StackedTrendRegressor(HSEMRegressor(GRAPH), trend, cv, 0).fit(X, y)
    assert stack.summary().statistics["held-out R2, stack"] < 0.02
    assert stack.spatial_.sigma2_eps_ + stack.spatial_.sigma2_e_ > 0.8 * np.nanvar(y)


def town(n=1500, seed=1):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"size": rng.normal(size=n), "x": rng.random(n), "y": rng.random(n)})
    price = 0.3 * X["size"].abs() + 0.4 * np.sin(9 * X.x) * np.cos(7 * X.y)
    return X, (price + 0.1 * rng.normal(size=n)).to_numpy(), rng.random(n) < 0.5


def share_read_back(trend):
    """Of a change in one fold's prices, in their own held-out values."""
    X, price, is_sold = town()
    X["date"] = np.random.default_rng(0).integers(15_000, 16_000, len(X)).astype("M8[D]")
    stack = StackedTrendRegressor(HSEMRegressor(GRAPH), trend, KFold(5))
    y, change = np.where(is_sold, price, np.nan), np.zeros(len(X))
    fold = np.flatnonzero(is_sold)[: is_sold.sum() // 5]
    change[fold] = 0.05 * np.random.default_rng(0).choice([-1, 1], fold.size)
    moved = stack.fit(X, y + change).loo_predict() - stack.fit(X, y).loo_predict()
    return moved[fold] @ change[fold] / (change @ change)


@pytest.mark.parametrize("trend", [None, KNeighborsRegressor(5)], ids=["default", "own"])
def test_a_price_does_not_move_its_own_held_out_value(trend):
    """Only the variances, the boosters' lengths and the blend are shared among the folds."""
    if trend is not None:
        trend = make_pipeline(make_column_transformer(("passthrough", ["x", "y"])), trend)
    assert abs(share_read_back(trend)) < 0.02


def test_that_check_fails_when_a_fold_keeps_its_prices(monkeypatch):
    monkeypatch.setattr(Smoother, "completed", lambda self, y, *_: y + np.zeros(_[0].shape))
    assert share_read_back(None) > 0.1


@pytest.mark.parametrize("cv", [2, 5, RepeatedKFold(n_splits=5, n_repeats=2, random_state=0)])
def test_each_sale_that_trees_learn_from_is_left_out_of_one_inner_set(cv):
    stack = StackedTrendRegressor(HSEMRegressor(GRAPH), cv=cv)
    folds = sales_and_folds(stack, *noise("one number", 120))[1]
    for train, inner in zip(folds.trains, folds.inner, strict=True):
        assert not inner[:, ~train].any()
        assert_array_equal((~inner[:, train]).sum(axis=0), 1)


def blocks_of_flats(n_blocks=500, seed=0):
    """Flats in a block share a premium that no column and no neighbour shows."""
    rng = np.random.default_rng(seed)
    block = np.repeat(np.arange(n_blocks), 4)
    X = pd.DataFrame(rng.random((n_blocks, 2))[block], columns=["x", "y"])
    X = (X + 1e-4 * rng.random(X.shape)).assign(size=rng.normal(size=block.size))
    # The hidden blocks have the sold ones' premiums, so that the luck of the draw is no factor.
    premiums = np.tile(rng.normal(size=n_blocks // 2), 2)
    price = 0.3 * X["size"] + 0.3 * premiums[block] + 0.05 * rng.normal(size=block.size)
    return X, price.to_numpy(), block, block >= n_blocks // 2


@pytest.mark.parametrize("cv", [5, GroupKFold(4), KFold(3, shuffle=True, random_state=0)])
@pytest.mark.filterwarnings("error::UserWarning:sklearn.model_selection")
def test_with_groups_the_figures_hold_for_groups_without_a_sale(cv):
    X, price, block, is_hidden = blocks_of_flats()
    y = np.where(is_hidden, np.nan, price)
    stack = StackedTrendRegressor(HSEMRegressor(KNNWeights(4, coords=["x", "y"])), None, 5, 0)
    by_unit = stack.fit(X, y).summary().statistics["held-out RMSE, stack"]
    stack.set_params(cv=cv)
    found = stack.fit(X, y, groups=[f"block {k}" for k in block]).predict_frame(X)[is_hidden]
    true = np.sqrt(np.mean((found["mean"] - price[is_hidden]) ** 2))
    assert by_unit < 0.7 * true
    assert stack.summary().statistics["held-out RMSE, stack"] == pytest.approx(true, rel=0.07)
    assert 0.92 < pd.Series(price)[is_hidden].between(found.lower, found.upper).mean() < 0.98
    assert "by group" in str(stack.summary())


@pytest.mark.filterwarnings("ignore:20 sales have the price")
def test_units_groups_and_identical_sales_stay_in_one_fold():
    X, y = noise("one number", 300)
    X, y = X.assign(parcel=np.arange(300)), np.nan_to_num(y, nan=0.5) + np.arange(300) / 1e3
    X = pd.concat([X, X[:40], X[40:60].assign(parcel=np.arange(300, 320))], ignore_index=True)
    y, groups = np.r_[y, y[:40] + 1, y[40:60]], np.full(360, None)
    # The resale of parcel 0 ties that parcel to group "a".
    groups[[300, 100, 101]], groups[200:230] = "a", 7
    stack = StackedTrendRegressor(HSEMRegressor(GRAPH, unit_id="parcel"), cv=5)
    sales, folds = sales_and_folds(stack, X, y, groups)
    fold = np.argmin(folds.trains, axis=0)[np.argsort(sales.in_X)]
    assert_array_equal(fold[300:], fold[:60])
    assert np.ptp(fold[[0, 300, 100, 101]]) == np.ptp(fold[200:230]) == 0
    assert np.ptp(np.bincount(fold)) < 30
    assert "20 sales have the price and the spot" in " ".join(stack.fit(X, y).summary().flags)


def test_groups_are_routed_only_on_request():
    X, price, block, _ = blocks_of_flats(60)
    X = X.assign(kind=np.where(X["size"] > 0, "large", "small"))
    stack = StackedTrendRegressor(HSEMRegressor(GRAPH), cv=2, random_state=0)

    def plan():
        options = {"cv": GroupKFold(2), "params": {"groups": block}, "return_estimator": True}
        fitted = cross_validate(stack, X, price, error_score="raise", **options)["estimator"][0]
        return fitted.summary().checked_on["RMSE and R2"]

    with config_context(enable_metadata_routing=True):
        assert "by unit" in plan()
        stack.set_fit_request(groups=True)
        assert "by group" in plan()


def test_groups_pass_through_transductive():
    X, price, block, is_hidden = blocks_of_flats(60)
    stack, sold = StackedTrendRegressor(HSAMRegressor(GRAPH), cv=3, random_state=0), ~is_hidden
    inside = Transductive(stack, X).fit(X[sold], price[sold], groups=block[sold])
    stack.fit(X, np.where(sold, price, np.nan), groups=block)
    assert_allclose(inside.estimator_.loo_predict(), stack.loo_predict())


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (np.zeros(200), "one group"),
        (np.arange(50), "groups has shape"),
        (pd.Series(np.arange(200))[::-1], "groups has other labels"),
    ],
)
def test_bad_groups(groups, message):
    with pytest.raises(ValueError, match=message):
        StackedTrendRegressor(HSEMRegressor(GRAPH)).fit(*noise("one number", 200), groups=groups)


@pytest.mark.filterwarnings("ignore::sklearn_hsar.exceptions.DegenerateFitWarning")
def test_copies_of_a_few_sales_leave_no_fold_empty():
    X, y = np.repeat([[1.0, 3], [2, 1], [3, 3], [4, 1]], 4, axis=0), np.repeat([1.0, 2, 1, 2], 4)
    stack = StackedTrendRegressor(HSEMRegressor(KNNWeights(5, coords=[0, 1])), cv=2)
    for seed in range(10):
        assert sales_and_folds(stack, X, y, seed=seed)[1].trains.sum(axis=1).tolist() == [8, 8]
