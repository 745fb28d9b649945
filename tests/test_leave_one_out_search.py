"""The search against dense refits, and the programs that a newcomer would type."""

import pickle

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import skops.io
from libpysal import graph
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.exceptions import FitFailedWarning
from sklearn.feature_selection import SelectKBest
from sklearn.impute import SimpleImputer
from sklearn.inspection import permutation_importance
from sklearn.metrics import make_scorer, mean_absolute_error, r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score, train_test_split
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer

from sklearn_hsar import HSAMRegressor, HSEMRegressor, LogTargetRegressor, StackedTrendRegressor
from sklearn_hsar.metrics import observed_scorer
from sklearn_hsar.model_selection import LeaveOneOutSearch
from sklearn_hsar.weights import DelaunayWeights, DistanceBandWeights, KNNWeights

from .textbook import Textbook

XY, MSE = ["x", "y"], "neg_mean_squared_error"
GRAPH = KNNWeights(6, coords=XY)


def houses(n=500):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(1000 * rng.random((n, 2)), columns=XY)
    X = X.assign(area=rng.uniform(50, 250, n), wall=rng.choice(["brick", "wood", "stone"], n))
    X["age"] = np.where(rng.random(n) < 0.1, np.nan, rng.uniform(0, 90, n))
    logs = 8 + np.log(X.area) + 0.2 * (X.wall == "stone") - X.age.fillna(45) / 300
    logs += 0.4 * np.sin(X.x / 130) * np.cos(X.y / 170) + 0.08 * rng.normal(size=n)
    return X, np.exp(logs), rng.random(n) < 0.6


@pytest.mark.parametrize("solver", ["mml-p", "direct"])
@pytest.mark.parametrize("groups", [None, ["year"], ["year", "id"]], ids=str)
@pytest.mark.parametrize(("kind", "Regressor"), [("sem", HSEMRegressor), ("sam", HSAMRegressor)])
def test_scores_are_those_of_dense_refits_without_the_unit(kind, Regressor, groups, solver):
    rng, (table, price, is_sold) = np.random.default_rng(1), houses(120)
    units, W = np.r_[:120, :50, :15], GRAPH.build(table)
    year, weights = rng.integers(8, size=units.size), rng.uniform(0.5, 2, units.size)
    X = pd.DataFrame({"id": units, "area": table.area[units].to_numpy() / 100, "year": year})
    y = np.log(price.where(is_sold)).to_numpy()[units] + 0.2 * rng.normal(size=8)[year]
    y += 0.1 * rng.normal(size=units.size)
    model = Regressor(W, unit_id="id", group_effects=groups, solver=solver)
    search = LeaveOneOutSearch(LogTargetRegressor(model), {}, MSE)
    fit = search.fit(X if groups else X[["id", "area"]], np.exp(y), weights).best_estimator_
    fit = fit.regressor_

    design, K = Textbook(kind, W, X[["area"]].to_numpy(), y, units).parts(fit.rho_)
    V = fit.sigma2_e_ * K + np.diag(fit.sigma2_eps_ / weights)
    for name, variance in fit.group_variances_.items():
        V += variance * np.equal.outer(*[X[name].to_numpy()] * 2)
    errors = []
    for i in np.flatnonzero(~np.isnan(y)):
        rest = ~np.isnan(y) & (units != units[i])
        T, precision = design[rest], np.linalg.inv(V[np.ix_(rest, rest)])
        gain, cov_beta = V[i, rest] @ precision, np.linalg.inv(T.T @ precision @ T)
        left = design[i] - gain @ T
        mean = gain @ y[rest] + left @ cov_beta @ T.T @ precision @ y[rest]
        variance = V[i, i] - gain @ V[rest, i] + left @ cov_beta @ left
        errors.append(np.exp(y[i]) - np.exp(mean + variance / 2))
    assert search.best_score_ == pytest.approx(-np.mean(np.square(errors)), 1e-6)
    assert search.n_splits_ == is_sold.sum()


def test_results_are_those_of_the_single_fits():
    X, price, is_sold = houses(2000)
    X, y, sizes = X[["area", *XY]], np.log(price.where(is_sold)), [2, 5000, 10]
    scoring = {"mse": MSE, "r2": "r2", "mae": make_scorer(mean_absolute_error)}
    search = LeaveOneOutSearch(HSEMRegressor(GRAPH), {"W__k": sizes}, scoring, refit="r2")
    with pytest.warns(FitFailedWarning, match="(?s)1 of 3 candidates.*Lower k"):
        results = pd.DataFrame(search.fit(X, y).cv_results_)
    assert results["rank_test_mse"].tolist() == [2, 3, 1]
    assert results["param_W__k"].tolist() == sizes
    assert (search.best_index_, search.best_params_) == (2, {"W__k": 10})
    fit = HSEMRegressor(KNNWeights(10, coords=XY)).fit(X, y)
    errors, best = (y - fit.loo_predict()).dropna(), results.loc[2]
    assert search.best_score_ == pytest.approx(r2_score(y.dropna(), fit.loo_predict()[is_sold]))
    assert best["mean_test_mae"] == pytest.approx(errors.abs().mean())
    assert best["std_test_mse"] == pytest.approx((errors**2).sem(), 0.15)
    assert_allclose(search.impute(), fit.impute())
    assert search.score(X, y) == pytest.approx(fit.score(X, y))
    with pytest.raises(ValueError, match="Lower k"):
        search.set_params(param_grid={"W__k": [5000]}).fit(X, y)


def test_a_house_with_a_level_to_itself_does_not_predict_its_own_resale():
    X, price, _ = houses(200)
    X = X[["area", *XY]].assign(id=range(200), castle=np.arange(200) == 0).iloc[np.r_[:200, :40]]
    y = (
        np.log(price[X.id]).to_numpy()
        + 5 * X.castle
        + np.random.default_rng(0).normal(0, 0.05, 240)
    )
    search = LeaveOneOutSearch(HSEMRegressor(GRAPH, unit_id="id"), {}, "neg_max_error")
    assert search.fit(X, y).best_score_ == pytest.approx(-5, abs=0.5)


def pipeline(library):
    columns = make_column_transformer(
        (SimpleImputer(), ["age"]),
        (OneHotEncoder(drop="first", sparse_output=False), ["wall"]),
        (SplineTransformer(include_bias=False), ["area"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    steps = [("columns", columns), ("model", HSEMRegressor(GRAPH))]
    return Pipeline(steps).set_output(transform=library)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_pipeline_is_searched_saved_and_asked_for_dollars(library):
    X, price, is_sold = houses()
    y = price.where(is_sold)
    if library == "polars":
        X, y = pl.from_pandas(X), pl.from_pandas(y)
    grid = [
        {"regressor__model__W__k": [4, 10], "regressor__model__W__decay": [None, "gaussian"]},
        {
            "regressor__model__W": [
                DistanceBandWeights("auto", coords=XY),
                DelaunayWeights(coords=XY),
            ]
        },
    ]
    search = LeaveOneOutSearch(LogTargetRegressor(pipeline(library)), grid).fit(X, y)
    assert np.isfinite(search.cv_results_["mean_test_score"]).sum() == 6
    imputed = search.impute()
    assert type(imputed) is type(y)
    assert type(search.predict_frame(X)) is type(X)
    assert np.log(np.asarray(imputed) / price)[~is_sold].std() < 0.12
    saved = skops.io.dumps(search)
    trusted = skops.io.get_untrusted_types(data=saved)
    for loaded in (pickle.loads(pickle.dumps(search)), skops.io.loads(saved, trusted=trusted)):
        assert_array_equal(loaded.impute(), imputed)
        assert_allclose(loaded.predict(X)[~is_sold], np.asarray(imputed)[~is_sold])


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_train_test_split(library):
    X, price, is_sold = houses()
    data = X, price.where(is_sold)
    data = map(pl.from_pandas, data) if library == "polars" else data
    X_train, X_test, y_train, y_test = train_test_split(*data, random_state=0)
    model = make_pipeline(pipeline(library)[0], LogTargetRegressor(HSEMRegressor(GRAPH)))
    search = LeaveOneOutSearch(model, {"logtargetregressor__regressor__W__k": [4, 8]})
    assert search.fit(X_train, y_train).score(X_test, y_test) > 0.9
    assert search.best_score_ == pytest.approx(search.score(X_test, y_test), abs=0.04)


def test_a_pipeline_that_loses_the_names_is_told_how_to_keep_them():
    X, price, _ = houses(100)
    with pytest.raises(ValueError, match=r"set_output\(transform=.pandas.\)"):
        LeaveOneOutSearch(pipeline("default"), {}).fit(X, np.log(price))
    prefixed = pipeline("pandas").set_params(columns__verbose_feature_names_out=True)
    assert LeaveOneOutSearch(prefixed, {}).fit(X, np.log(price)).best_score_ > 0.7


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_libpysal_graphs(library):
    X, price, is_sold = houses()
    graphs = [graph.Graph.build_knn(X[XY].to_numpy(), k).transform("r") for k in (1, 8)]
    X, y = X[["area"]], price.where(is_sold)
    X, y = (pl.from_pandas(X), pl.from_pandas(y)) if library == "polars" else (X, y)
    search = LeaveOneOutSearch(LogTargetRegressor(HSEMRegressor()), {"regressor__W": graphs})
    assert search.fit(X, y).best_index_ == 1
    expected = LogTargetRegressor(HSEMRegressor(graphs[1].sparse)).fit(X, y)
    assert_allclose(search.impute(), expected.impute())


def test_a_stack_is_scored_on_its_own_folds():
    X, price, is_sold = houses()
    stack, y = StackedTrendRegressor(HSEMRegressor(GRAPH), cv=3), np.log(price.where(is_sold))
    search = LeaveOneOutSearch(stack, {}, "neg_root_mean_squared_error").fit(X, y)
    claimed = search.best_estimator_.summary().statistics["held-out RMSE, stack"]
    assert -search.best_score_ == pytest.approx(claimed)


def test_it_runs_on_dask_and_shows_progress(capsys):
    distributed, (X, price, _) = pytest.importorskip("distributed"), houses(200)
    search = LeaveOneOutSearch(HSEMRegressor(GRAPH), {"W__k": [3, 5, 8]}, n_jobs=2, verbose=1)
    data = X[["area", *XY]], np.log(price)
    with (
        distributed.Client(processes=False, dashboard_address=None),
        joblib.parallel_config("dask"),
    ):
        found = search.fit(*data).cv_results_["mean_test_score"]
    assert "3/3" in capsys.readouterr().err
    assert_allclose(search.set_params(n_jobs=None).fit(*data).cv_results_["mean_test_score"], found)


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        (make_pipeline(SelectKBest(), HSEMRegressor(GRAPH)), {}, "SelectKBest learns from y"),
        (HSEMRegressor(GRAPH), {"scoring": mean_absolute_error}, "make_scorer"),
        (HSEMRegressor(GRAPH), {"refit": False}, "refit must be True"),
    ],
)
def test_refusals(estimator, options, message):
    X, price, _ = houses(50)
    with pytest.raises(ValueError, match=message):
        LeaveOneOutSearch(estimator, {}, **options).fit(X[["area", *XY]], price)


def test_observed_scorer_in_scikit_learns_tools():
    X, price, is_sold = houses()
    X, y, scorer = X[["area", *XY]], np.log(price.where(is_sold)), observed_scorer(MSE)
    model, folds = HSEMRegressor(GRAPH), KFold(3)
    expected = [
        -np.nanmean((model.fit(X.iloc[a], y[a]).predict(X.iloc[b]) - y[b]) ** 2)
        for a, b in folds.split(X)
    ]
    assert_allclose(cross_val_score(model, X, y, scoring=scorer, cv=folds), expected)
    search = GridSearchCV(model, {"W__k": [1, 8]}, scoring=scorer).fit(X, y)
    assert pickle.loads(pickle.dumps(search)).best_index_ == 1
    noisy = X.assign(noise=np.random.default_rng(0).normal(size=len(X)))
    found = permutation_importance(model.fit(noisy, y), noisy, y, scoring=scorer, n_repeats=1)
    assert found.importances_mean[0] > 0.1 > 100 * abs(found.importances_mean[-1])


@pytest.mark.parametrize("wrap", [lambda model: model, StackedTrendRegressor])
def test_resales_without_ids_do_not_flatter_the_score(wrap):
    X, price, is_sold = houses(800)
    rng, rows = np.random.default_rng(0), np.r_[:800, np.flatnonzero(is_sold)]
    logs = np.log(price.to_numpy()) + 0.2 * rng.normal(size=800)
    X = X[["area", *XY]].iloc[rows].reset_index(drop=True).assign(year=rng.normal(size=rows.size))
    y = np.where(is_sold[rows], logs[rows] + 0.03 * rng.normal(size=rows.size), np.nan)
    search = LeaveOneOutSearch(wrap(HSEMRegressor(GRAPH)), {}, MSE).fit(X, y)
    true = np.mean((search.impute()[:800] - logs)[~is_sold] ** 2)
    assert -search.best_score_ == pytest.approx(true, 0.25)


def test_a_mistyped_area_does_not_swamp_the_score_and_a_scorer_may_read_X():
    X, price, _ = houses(1500)
    X = X[["area", *XY]]
    X.loc[0, "area"] *= 15

    def per_metre(estimator, X, y):
        return np.median(estimator.predict(X) / X["area"])

    model = LogTargetRegressor(HSEMRegressor(GRAPH))
    search = LeaveOneOutSearch(model, {}, {"r2": "r2", "own": per_metre}).fit(X, price)
    assert search.best_score_ > 0.5  # That one sale would make it far below 0.
    assert search.cv_results_["mean_test_own"] == pytest.approx((price / X.area).median(), 0.03)
    with pytest.raises(ValueError, match="Only StackedTrendRegressor takes groups"):
        search.fit(X, price, groups=X.x // 100)
