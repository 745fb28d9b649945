"""Robust errors, residuals, the summary's tests and the table of models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from sklearn_hsar import (
    HSACRegressor,
    HSAMRegressor,
    HSEMRegressor,
    LogTargetRegressor,
    compare_models,
)
from sklearn_hsar.weights import lattice_weights

from .textbook import Textbook, parameters

W = lattice_weights(20, 20)
INVERSE = np.linalg.inv(np.eye(400) - 0.6 * W.toarray())


def data(kind="sem", unequal=None, seed=0):
    rng = np.random.default_rng(seed)
    X, (shocks, noise) = 50 + rng.normal(size=(400, 1)), rng.normal(size=(2, 400))
    scales = dict.fromkeys([unequal], 0.2 + 0.7 * (X[:, 0] - 50) ** 2)
    mean = 2 * X[:, 0] if kind == "sem" else INVERSE @ (2 * X[:, 0])
    y = mean + INVERSE @ (scales.get("field", 0.7) * shocks) + scales.get("noise", 0.5) * noise
    return X, np.where(rng.random(400) < 0.3, np.nan, y)


def test_without_a_field_the_robust_errors_are_whites():
    X, y = data(unequal="noise")
    model = HSEMRegressor(rho=0, measurement_error=False).fit(X, y)
    T, y = np.c_[np.ones(400), X][~np.isnan(y)], y[~np.isnan(y)]
    gain = np.linalg.pinv(T)
    squares = (y - T @ gain @ y) ** 2 / (1 - np.diag(T @ gain)) ** 2
    assert_allclose(model.cov_params("robust")[:2, :2], gain * squares @ gain.T, 5e-3)


@pytest.mark.parametrize("solver", ["mml-p", "direct"])
def test_robust_errors_and_tests_rest_on_the_symmetric_root(solver):
    X, y = data(unequal="field")
    weights = np.random.default_rng(0).uniform(0.5, 2, 400)
    model = HSEMRegressor(W, rho=0.6, sigma2_eps=0.25, solver=solver).fit(X, y, weights)
    book, roots = Textbook("sem", W, X, y, w=weights), np.sqrt(weights[~np.isnan(y)])
    V = book.observed_covariance(book.parts(0.6)[1], 0.25, model.sigma2_e_) * np.outer(roots, roots)
    whiten = np.linalg.inv(linalg.sqrtm(V)) * roots
    T, y = whiten @ book.X1[book.o], whiten @ y[book.o]
    gain = np.linalg.pinv(T)
    residuals = (y - T @ gain @ y) / np.sqrt(1 - np.diag(T @ gain))
    squares = residuals**2 / (1 - np.diag(T @ gain))
    assert_allclose(model.cov_params("robust")[:2, :2], gain * squares @ gain.T, 0.02)
    found = model.summary(method="wald").tests["normality"].statistic
    assert found == pytest.approx(stats.normaltest(residuals)[0], 0.01)


@pytest.mark.parametrize("unequal", ["noise", "field"])
@pytest.mark.parametrize(("kind", "Regressor"), [("sem", HSEMRegressor), ("sam", HSAMRegressor)])
def test_robust_variances_are_on_average_the_true_ones(kind, Regressor, unequal):
    ratios = []
    for seed in range(40):
        X, y = data(kind, unequal, seed)
        model, o = Regressor(W, rho=0.6).fit(X, y), ~np.isnan(y)
        scales = {"field": np.full(400, 0.7), "noise": np.full(400, 0.5)}
        scales[unequal] = 0.2 + 0.7 * (X[:, 0] - 50) ** 2
        A, T = INVERSE[o], np.c_[np.ones(400), X]
        true = A * scales["field"] ** 2 @ A.T + np.diag(scales["noise"][o] ** 2)
        fitted = model.sigma2_e_ * A @ A.T + model.sigma2_eps_ * np.eye(o.sum())
        T = T[o] if kind == "sem" else A @ T
        gain = np.linalg.solve(fitted, T)
        gain = np.linalg.solve(T.T @ gain, gain.T)[1]
        found = [model.cov_params(cov_type)[1, 1] for cov_type in ("model", "robust")]
        ratios.append(found / (gain @ true @ gain))
    usual, robust = np.mean(ratios, axis=0)
    assert usual < 0.5
    assert robust == pytest.approx(1, abs=0.2)


def test_robust_errors_are_clustered_by_unit():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"id": np.tile(range(100), 4), "t": np.repeat(range(4), 100)})
    X["x"] = rng.normal(size=100)[X.id]
    y = X.x * (1 + rng.normal(size=100)[X.id]) + rng.normal(size=400)
    model = HSEMRegressor(rho=0, unit_id="id", period="t", persistence=0, measurement_error=False)
    T = np.c_[np.ones(400), X.x]
    gain = np.linalg.pinv(T)
    scores = pd.DataFrame((gain * ((y - T @ gain @ y) / (1 - np.diag(T @ gain))).to_numpy()).T)
    scores = scores.groupby(X.id).sum()
    assert_allclose(model.fit(X, y).cov_params("robust")[:2, :2], scores.T @ scores, 0.01)


def test_robust_errors_never_narrow_that_of_rho():
    fits = [HSAMRegressor(W).fit(*data("sam", "noise", seed)) for seed in range(6)]
    ratios = [fit.standard_errors("robust")[2] / fit.standard_errors()[2] for fit in fits]
    assert min(ratios) == pytest.approx(1)


def test_the_summary_turns_to_robust_errors_where_variances_clearly_differ():
    for unequal, cov_type in (("noise", "robust"), (None, "model")):
        model = HSAMRegressor(W).fit(*data("sam", unequal))
        summary = model.summary(method="wald")
        assert_allclose(summary.to_frame()["std_error"], model.standard_errors(cov_type))
        assert_allclose(
            summary.to_frame()[["lower", "upper"]], model.conf_int(0.95, "wald", cov_type)
        )
        assert ("clearly rejected" in str(summary)) == bool(unequal)
        assert_allclose(
            model.summary(0.95, "wald", "model").columns["std_error"], model.standard_errors()
        )
    with pytest.raises(ValueError, match="needs a Gaussian fit"):
        HSEMRegressor(W, error_df=4).fit(*data()).standard_errors("robust")


def test_the_common_factor_test_compares_with_the_error_model():
    X, y = data("sam")
    durbin, error = HSAMRegressor(W, durbin=True).fit(X, y), HSEMRegressor(W).fit(X, y)
    test = durbin.summary(method="wald").tests["common factor"]
    assert test.statistic == pytest.approx(2 * (durbin.log_likelihood_ - error.log_likelihood_))
    assert test.p_value < 1e-4
    assert durbin.fit(*data("sem")).summary(method="wald").tests["common factor"].p_value > 0.05
    tests = (
        HSEMRegressor(W, durbin=True).fit(X, y, 1 + np.arange(400) % 2).summary(0.9, "wald").tests
    )
    for name in ("common factor", "Moran's I"):
        assert np.isnan(tests[name].p_value)
        assert tests[name].reference.startswith("not tested: ")


def test_the_common_factor_is_not_tested_on_few_responses_without_shocks():
    rng, small = np.random.default_rng(0), lattice_weights(10, 10)
    X, rough = rng.normal(size=(100, 1)), rng.normal(size=100)
    y = np.linalg.solve(np.eye(100) - 0.6 * small.toarray(), 5 * X[:, 0]) + rough - small @ rough
    model = HSAMRegressor(small, durbin=True).fit(X, y)
    assert model.sigma2_e_ == 0
    assert "sigma2_e is 0" in model.summary(method="wald").tests["common factor"].reference


def test_residuals():
    X, y = data()
    model = HSEMRegressor(W).fit(X, y)
    book, values = Textbook("sem", W, X, y), parameters(model)
    assert_allclose(model.residuals(), y - book.leave_one_out(values), atol=1e-7)
    assert_allclose(model.residuals("response"), y - book.conditional(values)[0], atol=1e-7)
    row = np.flatnonzero(book.o)[0]
    std = Textbook("sem", W, X, np.where(np.arange(400) == row, np.nan, y)).predict(values)[1]
    assert model.residuals("standardized")[row] == pytest.approx(model.residuals()[row] / std[row])
    assert np.isnan(model.residuals("standardized")[~book.o]).all()


@pytest.mark.parametrize("is_panel", [True, False])
@pytest.mark.parametrize("has_years", [True, False])
def test_repeats_that_are_a_panel_are_pointed_to_period(is_panel, has_years):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"id": np.tile(range(400), 4), "year": np.repeat(range(2020, 2024), 400)})
    fields = INVERSE @ rng.normal(size=(400, 4))
    y = fields[X.id, (X.year - 2020) * is_panel] + 0.5 * rng.normal(size=1600)
    y[rng.random(1600) < 0.3] = np.nan
    X = X.sample(frac=1, random_state=0) if has_years else X.drop(columns="year")
    flags = HSEMRegressor(W, unit_id="id").fit(X, y[X.index]).summary(method="wald").flags
    advice = "period='year'" if has_years else "period="
    assert any(advice in flag for flag in flags) == is_panel


def test_compare_models():
    X, y = data("sam")
    X = pd.DataFrame(X - 50, columns=[r"[a]_$ & \b%^"])
    fits = {"Error": HSEMRegressor(W).fit(X, y), "R&D": HSACRegressor(W, durbin=True).fit(X, y)}
    fits["Logs"] = LogTargetRegressor(HSAMRegressor(W)).fit(X, y)
    table = compare_models(fits, "robust")
    frame, both = table.to_frame(), fits["R&D"]
    assert list(frame) == list(fits)
    assert frame.loc["lambda", "R&D"].tolist() == [both.lambda_, both.standard_errors("robust")[-1]]
    assert frame.loc[("AIC", "fit"), "Logs"] == fits["Logs"].regressor_.aic_
    assert frame.loc["lambda", "Error"].isna().all()
    assert "different responses" in str(table)
    lines = table.to_latex().splitlines()
    assert lines[2] == r" & Error & R\&D & Logs \\"
    assert lines[6].startswith(r"{[}a{]}\_\$ \& \textbackslash{}b\%\textasciicircum{} & ")
    assert "robust" in lines[-4]
    X = X.set_axis(["intercept"], axis=1).assign(**{"lag intercept": np.sin(np.arange(400))})
    alike = HSEMRegressor(W, durbin=["intercept"]).fit(X, y)
    found = compare_models({"a": alike}).to_frame()["a"].iloc[:8:2]
    assert found.tolist() == [alike.intercept_, *alike.coef_, *alike.lag_coef_]
    with pytest.raises(ValueError, match="must be a fitted"):
        compare_models({"none": object()})
