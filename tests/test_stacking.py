import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, RepeatedKFold, ShuffleSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_hsar import HSEMRegressor, StackedTrendRegressor
from sklearn_hsar.datasets import load_lucas_county, make_hsar
from sklearn_hsar.model_selection import ObservedKFold
from sklearn_hsar.weights import KNNWeights

from .problems import houses, small
from .textbook import Textbook, parameters

BUILDER = KNNWeights(5, coords=["x", "y"])
TREES = ExtraTreesRegressor(5, min_samples_leaf=3)


def on_hidden(model, X, y, truth):
    """The RMSE, the 95% intervals' coverage and their mean width."""
    hidden = np.isnan(y)
    lower, upper = model.fit(X, y).predict_interval(X)[hidden].T
    rmse = np.sqrt(np.mean((model.impute() - truth)[hidden] ** 2))
    return rmse, np.mean((lower < truth[hidden]) & (truth[hidden] < upper)), np.mean(upper - lower)


def test_accuracy_on_lucas():
    d = load_lucas_county(missing=0.9)
    model = StackedTrendRegressor(HSEMRegressor(KNNWeights(10, coords=[-2, -1])), random_state=0)
    rmse, coverage, _ = on_hidden(model, np.c_[d.data, d.coords], d.target, d.complete_target)
    assert rmse <= 0.268
    assert 0.93 <= coverage <= 0.97


@pytest.mark.parametrize("trend", [None, KNeighborsRegressor(1)], ids=["boosting", "memorising"])
def test_a_useless_trend_does_no_harm(trend, kind, Regressor):
    xy, builder = 1000 * np.random.default_rng(0).random((4000, 2)), KNNWeights(10, coords=[2, 3])
    W = builder.weights(xy)
    d = make_hsar(
        model=kind, W=W, rho=0.9, sigma2_eps=0.3, coef=(2, -1), missing=0.9, random_state=1
    )
    data = np.c_[d.data, xy], d.target, d.complete_target
    plain = on_hidden(Regressor(builder), *data)
    stacked = on_hidden(StackedTrendRegressor(Regressor(builder), trend, random_state=0), *data)
    assert stacked[0] < 1.03 * plain[0]
    assert stacked[1] > 0.93
    assert stacked[2] > 0.98 * plain[2]


def test_the_default_trend_does_not_see_its_own_response():
    table, y = houses("sem", n=300)
    model = StackedTrendRegressor(HSEMRegressor(BUILDER), cv=3, random_state=0)
    before, unit = model.fit(table, y).trend_values_, np.flatnonzero(~np.isnan(y))[0]
    held_out, move = model.loo_predict()[unit], np.nanstd(y)
    y[unit] += move
    # Only through the variances and the lengths of boosting, which the folds share.
    assert abs(model.fit(table, y).trend_values_[unit] - before[unit]) < 0.05 * move
    assert abs(model.loo_predict()[unit] - held_out) < 0.03 * move
    assert (len(model.trends_), model.spatial_.coef_.shape) == (3, (3,))


@pytest.mark.parametrize("cv", [4, RepeatedKFold(n_splits=3, n_repeats=2, random_state=0)])
def test_no_response_informs_its_own_trend(cv):
    table, y = houses("sem")
    model = StackedTrendRegressor(
        HSEMRegressor(BUILDER), KNeighborsRegressor(10), cv, random_state=0
    )
    before, unit = model.fit(table, y).trend_values_, np.flatnonzero(~np.isnan(y))[0]
    y[unit] += 100
    after = model.fit(table, y).trend_values_
    assert after[unit] == before[unit]
    assert np.abs(after - before).max() == pytest.approx(100 / 10)


class StackedTextbook(Textbook):
    """The last column acts on its own unit alone."""

    def parts(self, rho, X1=None):
        design, K = super().parts(rho, X1)
        return np.c_[design[:, :-1], (self.X1 if X1 is None else X1)[:, -1]], K


def test_spatial_matches_dense_formulas_on_the_trend(kind, Regressor):
    table, y = houses(kind)
    X, W = table[["a", "b"]].to_numpy(), BUILDER.build(table).toarray()
    model = StackedTrendRegressor(Regressor(BUILDER), TREES, 3).fit(table, y := y + X[:, 0] ** 2)
    inputs = pd.DataFrame(
        np.c_[table, W @ X, W @ W @ W @ X], columns=model.trends_[0].feature_names_in_
    )
    trend = np.mean([fold.predict(inputs) for fold in model.trends_], axis=0)
    assert_allclose(model.trend_values_[np.isnan(y)], trend[np.isnan(y)])
    book, found = StackedTextbook(kind, W, np.c_[X, model.trend_values_], y), model.spatial_
    assert found.log_likelihood_ == pytest.approx(book.log_likelihood(parameters(found)))
    assert found.log_likelihood_ >= book.search(starts=1) - 1e-6
    assert_allclose(found.impacts().total[-1], found.coef_[-1])


def test_fixed_W_subsets_and_what_ifs(kind, Regressor):
    W, X, y = small(kind)
    table = pd.DataFrame(X, columns=["a", "b"], index=[f"lot {i}" for i in range(100)])
    some = np.random.default_rng(0).permutation(100)[:80]
    spatial = Regressor(W, X_all=table, durbin=["a"])
    model = StackedTrendRegressor(spatial, TREES, 3, random_state=0).fit(table.iloc[some], y[some])
    whole = clone(model).fit(table, np.where(np.isin(np.arange(100), some), y, np.nan))
    assert_allclose(model.predict(table.iloc[:9]), whole.predict(table)[:9])
    assert_allclose(model.impute(), whole.impute()[some])
    changed = table.assign(a=table.a + 2 * (np.arange(100) == 44))
    assert_array_equal(np.flatnonzero(whole.predict(changed) != whole.predict(table)), [44])


def test_random_state_seeds_the_folds_and_the_trend():
    table, y = houses("sem")
    first, again, other = (
        StackedTrendRegressor(HSEMRegressor(BUILDER), TREES, 3, seed).fit(table, y).predict(table)
        for seed in (0, 0, 1)
    )
    assert_array_equal(first, again)
    assert not np.allclose(first, other)
    assert TREES.random_state is None


def test_in_a_pipeline_and_a_grid_search():
    table, y = houses("sem", n=300)
    y += 3 * np.abs(table["a"].to_numpy())
    stacked = StackedTrendRegressor(HSEMRegressor(BUILDER), cv=3, random_state=0)
    pipe = make_pipeline(StandardScaler().set_output(transform="pandas"), stacked)
    grid = {
        "stackedtrendregressor__trend": [LinearRegression(), TREES],
        "stackedtrendregressor__spatial__W__k": [4, 6],
    }
    held_out = np.where(np.arange(300) % 4 == 0, y, np.nan)
    search = GridSearchCV(pipe, grid, cv=ObservedKFold(3)).fit(
        table, np.where(held_out == y, np.nan, y)
    )
    assert search.best_params_["stackedtrendregressor__trend"] is TREES
    assert search.score(table, held_out) > 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spatial": LinearRegression()}, "spatial must be"),
        ({"cv": ShuffleSplit(2)}, "never holds out"),
        ({"cv": 1}, "cv must be"),
        ({"cv": "five"}, "cv must be"),
    ],
)
def test_refusals(options, message):
    model = StackedTrendRegressor(**{"spatial": HSEMRegressor(BUILDER), **options})
    with pytest.raises(ValueError, match=message):
        model.fit(*houses("sem"))
    assert not hasattr(model, "n_features_in_")
