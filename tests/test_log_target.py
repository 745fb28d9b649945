"""Prices in and out: the mean and the median against draws, formulas and hidden prices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_hsar import (
    HSAMRegressor,
    HSEMRegressor,
    LogTargetRegressor,
    SelectionRegressor,
    StackedTrendRegressor,
)
from sklearn_hsar.datasets import make_hsar
from sklearn_hsar.model_selection import Transductive
from sklearn_hsar.weights import KNNWeights

GRAPH = KNNWeights(8, coords=["x", "y"])


def town(n=600, bargains=0.0, noise=0.3):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((n, 3)), 7 + 2 * np.arange(n), ["size", "x", "y"])
    logs = 12 + X["size"] + 0.4 * np.sin(9 * X.x) + noise * rng.normal(size=n)
    price = np.exp(logs - (rng.random(n) < bargains) * rng.exponential(0.7, n)).round()
    return X, price.rename("price"), rng.random(n) < 0.5


@pytest.mark.parametrize("Regressor", [HSEMRegressor, HSAMRegressor])
def test_a_gaussian_fit_gives_the_lognormal(Regressor):
    X, price, is_sold = town()
    model = LogTargetRegressor(Regressor(GRAPH)).fit(X, y := price.where(is_sold))
    logs, found = Regressor(GRAPH).fit(X, np.log(y)).predict_frame(X), model.predict_frame(X)
    expected = stats.lognorm(logs["std"] + 1e-99, scale=np.exp(logs["mean"]))
    ends = np.exp(logs[["lower", "upper"]])
    assert_allclose(
        found, np.c_[expected.mean(), expected.median(), expected.std(), ends], atol=0.1
    )
    assert_allclose(model.predict_interval(X), ends)
    assert found.index.equals(X.index)
    pd.testing.assert_series_equal(model.impute(), y.fillna(found["mean"]))
    assert_array_equal(model.impute()[is_sold], price[is_sold])
    assert_array_equal(pickle.loads(pickle.dumps(model)).impute(), model.impute())


def test_the_stacks_totals_and_medians_are_right_under_skew():
    X, price, is_sold = town(8000, bargains=0.15, noise=0.15)
    model = LogTargetRegressor(StackedTrendRegressor(HSEMRegressor(GRAPH)))
    found = model.fit(X, price.where(is_sold)).predict_frame(X[~is_sold])
    assert model.impute()[~is_sold].sum() / price[~is_sold].sum() == pytest.approx(1, abs=0.012)
    assert (found["median"] / price[~is_sold]).median() == pytest.approx(1, abs=0.012)
    logs = model.regressor_.predict_frame(X[~is_sold])
    assert list(logs)[-1] == "median"
    assert (np.exp(logs["mean"]) / price[~is_sold]).median() < 0.95


def selected():
    d = make_hsar(25, rho=0.6, random_state=0)
    logs = 12 + d.target / 8
    is_sold = np.random.default_rng(0).normal(size=625) < 3 * (logs - np.median(logs))
    model = SelectionRegressor(HSEMRegressor(d.W))
    return model, d.data, np.where(is_sold, np.exp(logs), np.nan)


def skewed():
    X, price, is_sold = town(1500, bargains=0.2)
    return StackedTrendRegressor(HSEMRegressor(GRAPH), cv=3), X, price.where(is_sold)


@pytest.mark.parametrize("case", [selected, skewed])
def test_the_columns_describe_the_draws(case):
    regressor, X, y = case()
    model = LogTargetRegressor(regressor).fit(X, y)
    found, draws = model.predict_frame(X), model.sample_y(X, 4000, 0)
    for name, summarise in (("mean", np.mean), ("median", np.median), ("std", np.std)):
        ratios = (summarise(draws, axis=1) / found[name])[np.isnan(y)]
        assert ratios.mean() == pytest.approx(1, abs=0.01 if name == "std" else 0.003), name
    assert_allclose(model.impute()[np.isnan(y)], found["mean"][np.isnan(y)])


def test_under_t_the_mean_leaves_out_gross_errors():
    X, price, is_sold = town()
    model = LogTargetRegressor(HSEMRegressor(GRAPH, error_df=4)).fit(X, price.where(is_sold))
    mean, std = model.regressor_.predict(X, return_std=True, sample_weight=np.inf)
    scale, t = model.regressor_.sigma2_eps_**0.5, stats.t(4)
    gain = integrate.quad(lambda e: np.exp(scale * e) * t.pdf(e), -6, 6)[0] / (1 - 2 * t.sf(6))
    assert_allclose(model.predict(X), np.exp(mean + std**2 / 2) * gain, 1e-4)


def test_the_scale_of_the_weights_moves_no_price():
    X, price, is_sold = town()
    model = LogTargetRegressor(make_pipeline("passthrough", HSEMRegressor(GRAPH)))
    found = [
        model.fit(X, price.where(is_sold), scale * (1 + X.x)).predict_frame(X) for scale in (1, 500)
    ]
    assert_allclose(*found, 1e-4)


def test_it_reaches_through_transductive():
    X, price, is_sold = town()
    X, pipeline = X[["size"]], make_pipeline(StandardScaler(), HSAMRegressor(GRAPH.build(X)))
    whole = LogTargetRegressor(pipeline).fit(X, y := price.where(is_sold))
    some = y.iloc[:400][::-1]
    model = LogTargetRegressor(Transductive(pipeline, X)).fit(X.loc[some.index], some)
    whole.fit(X, some.reindex(X.index))
    assert_allclose(model.predict_frame(X[500:]), whole.predict_frame(X)[500:], 1e-6)
    assert_allclose(model.impute(), whole.impute()[some.index], 1e-6)


def test_refusals():
    X, price, _ = town(100)
    with pytest.raises(ValueError, match=r"0 or less in rows 1 \(label 9\), 2 \(label 11\)"):
        LogTargetRegressor(HSEMRegressor(GRAPH)).fit(X, price * np.r_[1, 0, -1, [1] * 97])
    with pytest.raises(ValueError, match="one of sklearn_hsar's regressors"):
        LogTargetRegressor(make_pipeline(StandardScaler())).fit(X, price)


@pytest.mark.filterwarnings("ignore::sklearn_hsar.exceptions.ExtrapolationWarning")
def test_a_level_that_no_sale_has_does_not_make_the_total():
    X, price, is_sold = town(2000)
    X["kind"] = np.where(np.arange(2000) == is_sold.argmin(), "odd", "house")
    model = LogTargetRegressor(HSAMRegressor(KNNWeights(30, coords=["x", "y"]), rho=0.2))
    assert model.fit(X, price.where(is_sold)).regressor_.predict(X, True)[1].max() > 5
    assert model.impute().sum() / price.sum() == pytest.approx(1, abs=0.02)
