"""No stage, present or future, may read the prices that it is checked on."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.dummy import DummyRegressor
from sklearn.model_selection import GroupKFold, KFold, LeaveOneOut, RepeatedKFold, cross_validate
from sklearn.neighbors import KNeighborsRegressor

from sklearn_hsar import HSAMRegressor, HSEMRegressor, StackedTrendRegressor
from sklearn_hsar._stacking.cross_fitting import CrossFitter
from sklearn_hsar._stacking.fitting import fit_stages
from sklearn_hsar._stacking.preparing import prepare
from sklearn_hsar._stacking.stage import OutOfFold
from sklearn_hsar._stacking.stages import all_stages
from sklearn_hsar._stacking.stages.additive import AdditiveStage
from sklearn_hsar._units.reading import read_for_fit
from sklearn_hsar.model_selection import Transductive
from sklearn_hsar.weights import KNNWeights

GRAPH = KNNWeights(8, coords=["x", "y"])
COLUMNS = {
    "coordinates alone": lambda rng, n: {},
    "one 0/1 column": lambda rng, n: {"pool": rng.integers(2, size=n)},
    "three kinds": lambda rng, n: {"kind": rng.choice(["flat", "house", "farm"], n)},
    "many levels": lambda rng, n: {"plan": rng.integers(n // 6, size=n).astype(str)},
    "one number": lambda rng, n: {"size": rng.normal(size=n)},
    "dates": lambda rng, n: {"date": rng.integers(15_000, 19_000, n).astype("M8[D]")},
}


def noise(columns, n=2000, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.random(n), "y": rng.random(n), **COLUMNS[columns](rng, n)})
    return table, np.where(rng.random(n) < 0.6, rng.normal(size=n), np.nan)


def training_for(stack, X, y, groups=None):
    fitter = CrossFitter(np.random.default_rng(0), None, lambda: None)
    return prepare(stack, fitter, read_for_fit(X, stack.spatial, "stack"), X, y, None, groups)[0]


def stages_that_beat_the_mean(stack, X, y):
    training = training_for(stack, X, y)
    y, found = training.sales.y, []
    for name, held_out in fit_stages(training)[1].items():
        if np.mean((y - held_out.values) ** 2) < 0.99 * y.var():
            found.append(name)
    return found


@pytest.mark.parametrize("columns", COLUMNS)
def test_no_stage_beats_the_mean_of_pure_noise(columns, Regressor):
    stack, (X, y) = StackedTrendRegressor(Regressor(GRAPH), random_state=0), noise(columns)
    assert stages_that_beat_the_mean(stack, X, y) == []
    assert stack.fit(X, y).summary().statistics["held-out R2, stack"] < 0.01


def test_that_check_runs_on_every_stage():
    stack = StackedTrendRegressor(HSEMRegressor(GRAPH), cv=2)
    checked = fit_stages(training_for(stack, *noise("dates", 200)))[1]
    assert checked.keys() == all_stages().keys() >= {"trend", "additive", "correction", "plain"}


def test_that_check_fails_when_the_leak_is_put_back(monkeypatch):
    honest = AdditiveStage.fit

    def leaky(training, earlier):
        """The trend of coordinates alone is the mean, and this leaves one sale out of it."""
        y, folds = training.sales.y, training.folds
        parts = np.array([(y.sum() - y) / (y.size - 1), 0 * y])
        values = OutOfFold(
            folds, lambda k: parts[:, ~folds.trains[k]], lambda: [parts[:, ~t] for t in folds.inner]
        )
        return honest(training, earlier)[0], values

    monkeypatch.setattr(AdditiveStage, "fit", leaky)
    stack = StackedTrendRegressor(HSEMRegressor(GRAPH))
    assert stages_that_beat_the_mean(stack, *noise("coordinates alone")) == ["correction"]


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


@pytest.mark.parametrize("trend", [None, KNeighborsRegressor(5)], ids=["default", "own"])
def test_a_price_does_not_move_its_own_held_out_value(trend, Regressor):
    """Only rho, the variances, the penalties and one length are shared among the folds."""
    X, price, is_sold = town()
    stack = StackedTrendRegressor(Regressor(GRAPH), trend, 5)
    before, after = (training_for(stack, X, np.where(is_sold, price, np.nan)) for _ in range(2))
    raised = ~before.folds.trains[0]
    after.sales.y[raised] += 0.05 * np.random.default_rng(0).choice([-1, 1], raised.sum())
    change = (after.sales.y - before.sales.y)[raised]
    first, second = fit_stages(before)[1], fit_stages(after)[1]
    for name in first:
        moved = (second[name].values - first[name].values)[raised]
        assert abs(moved @ change) < 0.02 * (change @ change), name
    assert_array_equal(first["trend"].values[raised], second["trend"].values[raised])


@pytest.mark.parametrize("cv", [2, 4, 10, RepeatedKFold(n_splits=5, n_repeats=2, random_state=0)])
def test_what_a_later_stage_sees_has_neither_the_sales_price_nor_the_folds(cv):
    X, y = noise("one number", 120)
    folds = training_for(StackedTrendRegressor(HSEMRegressor(GRAPH), cv=cv), X, y).folds
    # Part j of a value is 1 if it was trained on sale j.
    outer, inner = (
        [np.outer(t, np.ones((~t).sum())) for t in s] for s in (folds.trains, folds.inner)
    )
    values = OutOfFold(folds, outer.__getitem__, lambda: inner)
    for fold, train in enumerate(folds.trains):
        used = values.within(fold)
        assert not np.diag(used).any()
        assert not used[~train].any()
        assert (used > 0).mean(axis=0).min() > 0.25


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
    training = training_for(stack, X, y, groups)
    fold = np.argmin(training.folds.trains, axis=0)[np.argsort(training.sales.rows)]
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
    for seed in range(40):
        fitter = CrossFitter(np.random.default_rng(seed), None, lambda: None)
        folds = prepare(stack, fitter, read_for_fit(X, stack.spatial, "stack"), X, y, None, None)[
            0
        ].folds
        assert folds.trains.sum(axis=1).tolist() == [8, 8]
