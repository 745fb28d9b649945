import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.inspection import permutation_importance
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    LeaveOneGroupOut,
    TimeSeriesSplit,
    cross_val_predict,
    cross_val_score,
    cross_validate,
    train_test_split,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from sklearn_hsar import HSAMRegressor
from sklearn_hsar.datasets import make_hsar
from sklearn_hsar.model_selection import ObservedKFold, ObservedSplit, Transductive
from sklearn_hsar.weights import KNNWeights, lattice_weights

from .problems import houses, small
from .textbook import parameters

GRAPHS = [lattice_weights(24, 24), lattice_weights(24, 24, "queen")]


def simulate(kind, W):
    d = make_hsar(model=kind, W=W, rho=0.9, sigma2_eps=0.05, missing=0.15, random_state=2)
    return d.data, d.target


@pytest.mark.parametrize(("truth", "n_jobs"), [(0, None), (1, 2)])
def test_grid_search_with_X_all(truth, n_jobs, kind, Regressor):
    X, y = simulate(kind, GRAPHS[truth])
    search = GridSearchCV(
        Regressor(GRAPHS[0], X_all=X), {"W": GRAPHS}, cv=ObservedKFold(5), n_jobs=n_jobs
    )
    assert search.fit(X, y).best_index_ == truth
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()


@pytest.mark.parametrize(("truth", "n_jobs"), [(0, None), (1, 2)])
def test_grid_search_with_transductive(truth, n_jobs, kind, Regressor):
    X, y = simulate(kind, GRAPHS[truth])
    pipe, sold = make_pipeline(StandardScaler(), Regressor(GRAPHS[0])), ~np.isnan(y)
    search = GridSearchCV(
        Transductive(pipe, X),
        {f"estimator__{pipe.steps[-1][0]}__W": GRAPHS},
        scoring="neg_mean_squared_error",
        cv=KFold(5, shuffle=True, random_state=0),
        n_jobs=n_jobs,
    )
    assert search.fit(X[sold], y[sold]).best_index_ == truth
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_grid_search_with_a_builder(n_jobs, kind, Regressor):
    table = pd.DataFrame(np.random.default_rng(0).random((900, 2)), columns=["x", "y"])
    table["a"], y = simulate(kind, KNNWeights(k=8, coords=["x", "y"]).build(table))
    model = Regressor(KNNWeights(k=2, coords=["x", "y"]))
    search = GridSearchCV(model, {"W__k": [2, 8, 32]}, cv=ObservedKFold(5), n_jobs=n_jobs)
    assert search.fit(table, y).best_params_ == {"W__k": 8}
    assert np.isfinite(search.predict(table.head() + 0.01)).all()


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_fold_is_a_fit_with_its_test_responses_hidden(wrapped, kind, Regressor):
    W, X, y = small(kind)
    model = Transductive(Regressor(W), X) if wrapped else Regressor(W, X_all=X)
    folds = list(ObservedKFold(3).split(X, y))
    fitted = cross_validate(model, X, y, cv=folds, return_estimator=True)["estimator"]
    for fold, (_, test) in zip(fitted, folds, strict=True):
        hidden, spoiled = y.copy(), y.copy()
        hidden[test], spoiled[test] = np.nan, 1e3
        expected = Regressor(W).fit(X, hidden)
        assert_allclose(parameters(getattr(fold, "estimator_", fold)), parameters(expected), 1e-9)
        assert_allclose(fold.predict(X[test]), expected.predict(X)[test], atol=1e-9)
    again = cross_validate(model, X, spoiled, cv=folds[-1:], return_estimator=True)["estimator"]
    assert_array_equal(again[0].predict(X), fitted[-1].predict(X))


def test_scikit_learns_tools(kind, Regressor):
    W, X, y = small(kind)
    table, sold = pd.DataFrame(X, columns=["a", "b"]).assign(noise=X[::-1, 0]), ~np.isnan(y)
    model, cv = Regressor(W, X_all=table), KFold(4, shuffle=True, random_state=0)
    scoring = "neg_mean_squared_error"
    errors = (cross_val_predict(model, table[sold], y[sold], cv=cv) - y[sold]) ** 2
    by_fold = [-errors[test].mean() for _, test in cv.split(errors)]
    assert_allclose(cross_val_score(model, table[sold], y[sold], cv=cv, scoring=scoring), by_fold)

    X_train, X_test, y_train, y_test = train_test_split(table, y, test_size=0.4, random_state=0)
    fitted = clone(model).fit(X_train, y_train)
    assert fitted.score(X_test, y_test) > 0.4
    importance = permutation_importance(fitted, X_test, y_test, random_state=0).importances_mean
    assert importance[0] > importance[1] > abs(importance[2])


def test_observed_k_fold():
    _, X, y = small("sem")
    for cv in (ObservedKFold(4), ObservedKFold(4, shuffle=False)):
        folds = list(cv.split(X, y))
        assert len(folds) == cv.get_n_splits() == 4
        assert_array_equal(np.sort(np.r_[*[test for _, test in folds]]), np.flatnonzero(y == y))
        for train, test in folds:
            assert_array_equal(np.sort(np.r_[train, test]), np.arange(100))
    with pytest.raises(ValueError, match="needs y"):
        next(ObservedKFold().split(X))
    with pytest.raises(ValueError, match="70 observed values, too few"):
        next(ObservedKFold(71).split(X, y))


@pytest.mark.parametrize("form", ["pandas", "polars", "objects"])
def test_transductive_on_raw_tables(form):
    W, X, y = small("sam")
    raw = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "wall": ["brick", "wood"] * 50})
    raw.loc[5, "b"] = np.nan
    changed = raw.copy()
    changed.loc[[7, 8], "wall"] = "wood"
    convert = {
        "pandas": lambda table: table,
        "polars": lambda table: pl.DataFrame(table.to_dict("list")),
        "objects": lambda table: table.to_numpy(),
    }[form]
    encode = make_column_transformer((SimpleImputer(), [0, 1]), (OneHotEncoder(drop="first"), [2]))
    pipe, sold = make_pipeline(encode, HSAMRegressor(W)), ~np.isnan(y)
    model = Transductive(pipe, convert(raw)).fit(convert(raw[sold]), y[sold])
    pipe.fit(raw, y)
    encoded, unsold = pipe[:-1].transform(raw), convert(raw[~sold])
    assert_allclose(
        model.predict(unsold, True), np.array(pipe.predict(raw, return_std=True))[:, ~sold]
    )
    assert_allclose(model.predict_interval(unsold), pipe[-1].predict_interval(encoded)[~sold])
    assert_allclose(model.sample_y(unsold, 3, 0), pipe[-1].sample_y(encoded, 3, 0)[~sold])
    assert_allclose(model.predict(convert(changed)), pipe.predict(changed))
    assert_array_equal(model.impute(), y[sold])
    with pytest.raises(ValueError, match="disagree with the same units|match no unit"):
        model.fit(convert(changed[:20]), y[:20])


def test_transductive_with_a_builder_reaches_new_locations(kind, Regressor):
    table, y = houses(kind)
    inner = Regressor(KNNWeights(5, coords=["x", "y"]))
    model = Transductive(inner, table).fit(table[:100], y[:100])
    inner.fit(table, np.r_[y[:100], [np.nan] * 50])
    asked = pd.concat([table[95:105], table[:3] + 0.01], ignore_index=True)
    assert_allclose(model.predict_interval(asked), inner.predict_interval(asked))


@pytest.mark.parametrize("routed", [False, True])
def test_observed_split_minds_groups(routed):
    table, y = houses("sem")
    groups, cv = (table["x"] * 3).astype(int), ObservedSplit(LeaveOneGroupOut())
    assert cv.get_n_splits(table, y, groups) == 3
    for group, (train, test) in enumerate(cv.split(table, y, groups)):
        assert_array_equal(test, np.flatnonzero((groups == group) & ~np.isnan(y)))
        assert_array_equal(train, np.setdiff1d(np.arange(150), test))
    search = GridSearchCV(HSAMRegressor(KNNWeights(coords=["x", "y"])), {"W__k": [5]}, cv=cv)
    with config_context(enable_metadata_routing=routed):
        assert search.fit(table, y, groups=groups).n_splits_ == 3
    with pytest.raises(ValueError, match="no groups.*ObservedSplit"):
        next(ObservedKFold().split(table, y, groups))
    with pytest.raises(ValueError, match="KFold takes no groups"):
        next(ObservedSplit(5).split(table, y, groups))


def test_observed_split_takes_a_list_of_folds():
    y = [1, np.nan, 2, 3, np.nan, 4]
    cv = ObservedSplit([([0, 1], [3, 4, 5]), (np.arange(6) > 2, [0, 1])])
    folds = [[rows.tolist() for rows in fold] for fold in cv.split([[0]] * 6, y)]
    assert folds == [[[0, 1, 4], [3, 5]], [[1, 3, 4, 5], [0]]]
    assert cv.get_n_splits() == 2


def test_observed_split_keeps_later_sales_out_of_training():
    _, X, y = small("sem")
    for train, test in ObservedSplit(TimeSeriesSplit(3)).split(X, y):
        assert train[~np.isnan(y[train])].max() < test.min()
        assert np.isnan(y[train]).sum() == 30


def test_transductive_imputes_the_gaps_of_its_rows():
    W, X, y = small("sam")
    table, rows = pd.DataFrame(X), np.random.default_rng(0).permutation(100)[:80]
    pipe = make_pipeline(StandardScaler(), HSAMRegressor(W))
    filled = Transductive(pipe, table).fit(table.iloc[rows], pd.Series(y)[rows]).impute()
    expected = HSAMRegressor(W).fit(X, np.where(np.isin(np.arange(100), rows), y, np.nan)).impute()
    assert np.isnan(y[rows]).sum() > 10
    assert_array_equal(filled.index, rows)
    assert_allclose(filled, expected[rows], atol=1e-6)
