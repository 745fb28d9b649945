"""Responses that are missing not at random."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_hsar import HSAMRegressor, HSEMRegressor, SelectionRegressor
from sklearn_hsar._selection.propagation import Structure
from sklearn_hsar._selection.unobserved import Unobserved
from sklearn_hsar.datasets import make_hsar
from sklearn_hsar.exceptions import DegenerateFitWarning, RedundantColumnsWarning
from sklearn_hsar.model_selection import Transductive
from sklearn_hsar.plotting import LeaveOneOutDisplay, LikelihoodSurfaceDisplay
from sklearn_hsar.weights import KNNWeights

from .problems import houses
from .selection_oracle import MonteCarlo, hide
from .textbook import Textbook, parameters

forbids_weak = pytest.mark.filterwarnings("error::sklearn_hsar.exceptions.DegenerateFitWarning")
allows_weak = pytest.mark.filterwarnings("ignore::sklearn_hsar.exceptions.DegenerateFitWarning")


def market(kind, side=30, slope=0.5, seed=0, share=0.6, **truth):
    """W, X, y as it is seen, and all of y."""
    d = make_hsar(side, model=kind, coef=[1.0], random_state=seed, **{"sigma2_eps": 0.7} | truth)
    return d.W, d.data, hide(d.target, slope, share, seed), d.target


def probit(Z, is_observed):
    def loss(gamma):
        return -special.log_ndtr(np.where(is_observed, 1, -1) * (Z @ gamma)).sum()

    found = optimize.minimize(loss, np.zeros(Z.shape[1]), method="BFGS", jac="3-point", tol=1e-9)
    return found.x, -found.fun


@pytest.mark.parametrize("slope", [0, 1e-9])
def test_with_slope_0_it_is_the_plain_model_and_a_probit(slope, kind, Regressor, backend):
    table, y = houses(kind)
    plain = Regressor(KNNWeights(5, coords=["x", "y"]), durbin=["a"], backend=backend, tol=1e-12)
    model, close = SelectionRegressor(plain, slope).fit(table, y), 1e-4 if slope else 1e-12
    gamma, of_probit = probit(np.c_[np.ones(150), table[["a", "b"]]], ~np.isnan(y))
    assert_allclose(parameters(model), parameters(plain.fit(table, y)), close, close)
    assert_allclose(model.selection_coef_, gamma, atol=1e-5)
    assert_allclose(model.log_likelihood_, plain.log_likelihood_ + of_probit, atol=1e-5)
    assert_allclose(model.aic_, plain.aic_ - 2 * of_probit + 6, atol=1e-4)
    assert_allclose(model.impute(), plain.impute(), atol=close)
    assert_allclose(model.standard_errors()[:7], plain.standard_errors(), 200 * close)
    assert_allclose(model.impacts().total_se, plain.impacts().total_se, 200 * close)
    asked = pd.concat([table[:40], table[40:50].assign(a=1.0), table[:9].rename(lambda k: k + 900)])
    asked.iloc[-9:, 2] += 0.01
    for weight in (None, np.inf):
        expected, found = (each.predict_frame(asked, 0.9, weight) for each in (plain, model))
        assert_allclose(found[["mean", "std"]], expected[["mean", "std"]], atol=close)
        # Elsewhere, only the plain model's intervals average over the split of the variance.
        is_alike = (np.r_[np.isnan(y[:50]), [True] * 9] & (weight is None)) | (not slope)
        assert_allclose(found[is_alike], expected[is_alike], atol=close)


@pytest.mark.parametrize("slope", [0.6, -0.3, -0.6])
@pytest.mark.parametrize("sigma2_eps", [1.2, 0])
@allows_weak
def test_a_dozen_units_agree_with_monte_carlo_integration(slope, sigma2_eps, kind, Regressor):
    truth = {"rho": 0.8, "sigma2_eps": sigma2_eps}
    d = make_hsar(3, 4, model=kind, coef=[1], sigma2_e=0.7, random_state=3, **truth)
    y = hide(d.target, slope, 0.5)
    model = SelectionRegressor(Regressor(d.W, **truth), slope).fit(d.data, y)
    value, draws, weights = MonteCarlo(kind, d.W, d.data, y).at_fit(model)
    assert_allclose(model.log_likelihood_, value, atol=0.005)
    assert_allclose(model.impute()[np.isnan(y)], weights @ draws, atol=0.001)
    at_random = Textbook(kind, d.W, d.data, y).conditional(parameters(model))[0]
    assert np.abs(weights @ draws - at_random[np.isnan(y)]).max() > 0.05


@pytest.mark.parametrize("slope", [0.5, "estimate"])
@allows_weak
def test_the_maximum_and_its_information_are_those_of_the_integral(slope, kind, Regressor):
    W, X, y, _ = market(kind, side=8, seed=4, share=0.2)
    model = SelectionRegressor(Regressor(W), slope).fit(X, y)
    top = np.r_[parameters(model), model.selection_coef_, model.slope_]
    oracle, size = MonteCarlo(kind, W, X, y, 2**14), 7 + (slope == "estimate")
    covariance = model.cov_params()[:size, :size]
    # On these axes, the log-likelihood should be level and have a curvature of 1.
    axes = np.pad(np.linalg.cholesky(covariance).T * 0.01, ((0, 0), (0, 8 - size)))

    def value(move):
        at = top + move
        return oracle.integrate(at[:5], at[5:7], at[7])[0]

    assert_allclose([(value(a) - value(-a)) / 0.02 for a in axes], 0, atol=0.01)
    bends = [
        [value(a - b) + value(b - a) - value(a + b) - value(-a - b) for a in axes] for b in axes
    ]
    assert_allclose(np.divide(bends, 4e-4), np.eye(size), atol=0.04)
    assert_allclose(
        model.conf_int(0.9)[:size, 1],
        top[:size] + stats.norm.isf(0.05) * np.diag(covariance) ** 0.5,
    )


def test_intervals_and_draws_agree_on_the_missing_responses(kind, Regressor):
    W, X, y, _ = market(kind, side=25, slope=1.5, share=0.04, sigma2_eps=2.0)
    model, m = SelectionRegressor(Regressor(W), 1.5).fit(X, y), np.isnan(y)
    frame, drawn = model.predict_frame(X, 0.9)[m], model.sample_y(X, 4000, 0)[m]
    assert_array_equal(frame["mean"], model.impute()[m])
    assert (frame["mean"] < model.predict(X)[m]).all()
    assert_allclose(drawn.mean(axis=1), frame["mean"], atol=0.08)
    assert_allclose(drawn.std(axis=1), frame["std"], 0.05)
    assert_allclose(np.mean(drawn < frame[["lower"]].to_numpy()), 0.05, atol=0.004)
    assert_allclose(np.mean(drawn > frame[["upper"]].to_numpy()), 0.05, atol=0.004)
    true = model.predict_frame(X, sample_weight=np.inf)[m]
    assert_array_equal(true["mean"], model.predict(X)[m])
    assert_allclose(model.predict(X, True)[1][m] ** 2, true["std"] ** 2 + model.sigma2_eps_)
    assert_allclose(model.sample_y(X, 4000, 0, np.inf)[m].std(axis=1), true["std"], 0.05)


@pytest.mark.parametrize("margin", [-4.0, 0.0, 1.0, 40.0])
@pytest.mark.parametrize("slope", [-8.0, 0.0, 0.7])
def test_the_unobserved_distribution_against_its_density(slope, margin):
    y, spread = np.linspace(-16, 16, 64001), np.sqrt(1 + slope**2 * 2)
    density = stats.norm.pdf(y, 0, 2**0.5) * stats.norm.cdf(margin * spread - slope * y)
    density /= density.sum()
    mean = density @ y
    ends = np.interp([0.005, 0.995], np.cumsum(density) - density / 2, y) - mean
    found = Unobserved(Structure(0.5, 1.5, 1.0, slope), np.array([margin]), np.array([0.5]))
    assert_allclose(found.std(np.zeros(1)) ** 2, density @ (y - mean) ** 2, 1e-6)
    assert_allclose(found.ends(np.zeros(1), 0.99).ravel(), ends, 1e-4)


@forbids_weak
def test_it_removes_the_bias_from_responses_that_it_never_saw(kind, Regressor):
    W, X, y, truth = market(kind, side=50, share=0.7)
    model, m = SelectionRegressor(Regressor(W)).fit(X, y), np.isnan(y)
    plain = Regressor(W).fit(X, y)
    assert abs(np.mean((model.impute() - truth)[m])) < np.mean((plain.impute() - truth)[m]) / 5
    assert abs(model.slope_ - 0.5) < 2.5 * model.standard_errors()[-1]
    lower, upper = model.predict_interval(X)[m].T
    assert 0.93 < np.mean((lower < truth[m]) & (truth[m] < upper)) < 0.97

    # The draws' total carries the slope's uncertainty, as the sensitivity shows it.
    step = model.standard_errors()[-1]
    by_slope = np.ptp(model.sensitivity(model.slope_ + np.array([-step, step]))["mean_imputed"]) / 2
    known = SelectionRegressor(Regressor(W), model.slope_).fit(X, y)
    spreads = [each.sample_y(X, 1000, 0)[m].mean(axis=0).std() for each in (model, known)]
    assert_allclose(spreads[0], np.hypot(by_slope, spreads[1]), 0.08)


@forbids_weak
def test_sensitivity_is_a_fit_at_each_slope(kind, Regressor):
    W, X, y, _ = market(kind)
    model = SelectionRegressor(Regressor(W)).fit(pl.DataFrame({"slope": X[:, 0]}), y)
    table = model.sensitivity([1.5, 0, -0.4, model.slope_])
    assert isinstance(table, pl.DataFrame)
    for row in table.iter_rows(named=True):
        alone = SelectionRegressor(Regressor(W), row["slope"]).fit(X, y)
        found = [row[k] for k in ("intercept", "slope (column)", "rho", "sigma2_eps", "sigma2_e")]
        assert_allclose(found, parameters(alone), 5e-3, 2e-3)
        assert_allclose(row["log_likelihood"], alone.log_likelihood_, atol=1e-4)
        assert_allclose(row["mean_imputed"], alone.impute()[np.isnan(y)].mean(), atol=2e-3)
    test, values = model.summary().tests["slope 0"], table["log_likelihood"]
    assert_allclose([values[3], test.statistic], [values.max(), 2 * (values[3] - values[1])], 1e-6)
    assert_allclose(test.p_value, stats.chi2.sf(test.statistic, 1))
    assert np.isnan([alone.standard_errors()[-1], alone.summary().tests["slope 0"].p_value]).all()
    assert_allclose(model.aic_, alone.aic_ + 2, atol=1e-3)


def test_the_units_of_y_and_the_order_of_the_units_change_nothing(kind, Regressor):
    W, X, y, _ = market(kind)
    model, order = (
        SelectionRegressor(Regressor(W)).fit(X, y),
        np.random.default_rng(0).permutation(900),
    )
    other = SelectionRegressor(Regressor(W[order][:, order])).fit(
        X[order] * 1e4, 3e9 - 1e5 * y[order]
    )
    assert_allclose(-1e5 * other.slope_, model.slope_, 2e-3)
    assert_allclose(1e5 * other.standard_errors()[-1], model.standard_errors()[-1], 1e-2)
    assert_allclose((3e9 - other.impute()) / 1e5, model.impute()[order], atol=5e-3)
    assert_allclose(
        other.predict(X[order] * 1e4, True)[1] / 1e5, model.predict(X, True)[1][order], 5e-3
    )


def test_only_the_selection_can_show_the_sign_of_rho():
    """On a checkerboard, neighbours are both observed only where both happen to be high."""
    W, X, y, _ = market("sem", 45, slope=1.0, seed=1, share=0.7, rho=-0.95, sigma2_eps=0.1)
    model = SelectionRegressor(HSEMRegressor(W)).fit(X, y)
    assert HSEMRegressor(W).fit(X, y).rho_ > 0.5
    assert_allclose(model.rho_, -0.95, 0.05)
    assert abs(model.slope_ - 1) < 2.5 * model.standard_errors()[-1]


def test_without_a_field_it_is_heckmans_model_and_says_that_the_slope_is_weak():
    X = np.random.default_rng(0).normal(size=(1500, 1))
    truth = X[:, 0] + np.random.default_rng(1).normal(size=1500)
    y = hide(truth, 1.0, 0.5)
    with pytest.warns(DegenerateFitWarning, match="barely identified"):
        model = SelectionRegressor(HSEMRegressor(rho=0, measurement_error=False)).fit(X, y)
    m, Z = np.isnan(y), np.c_[np.ones(1500), X]

    def loss(p):
        mean, index, std, slope = Z @ p[:2], Z @ p[2:4], np.exp(p[4]), p[5]
        seen = stats.norm.logpdf(y, mean, std) + special.log_ndtr(index + slope * np.nan_to_num(y))
        unseen = special.log_ndtr(-(index + slope * mean) / np.hypot(1, slope * std))
        return -np.where(m, unseen, seen).sum()

    best = optimize.minimize(loss, [0, 1, 0, 0, 0, 1.0])
    assert_allclose(model.log_likelihood_, -best.fun, atol=1e-3)
    assert_allclose(model.slope_, best.x[5], atol=0.01)
    assert any("barely identified" in flag for flag in model.summary().flags)


@pytest.mark.parametrize(
    ("options", "reason"),
    [({"side": 7}, "barely identified"), ({"slope": 1e6, "side": 20}, "sharp cut-off")],
)
def test_it_says_when_the_slope_is_barely_identified(options, reason):
    W, X, y, _ = market("sem", **options)
    with pytest.warns(DegenerateFitWarning, match=reason):
        SelectionRegressor(HSEMRegressor(W)).fit(X, y)


@pytest.mark.parametrize("slope", ["estimate", 0.2])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@allows_weak
def test_it_names_a_gift_that_would_pass_for_selection(slope):
    W, X, y, _ = market("sam", slope=0.0)
    row = np.flatnonzero(~np.isnan(y))[7]
    y[row] -= 50
    with pytest.warns(DegenerateFitWarning, match=f"responses in rows {row} are up to"):
        model = SelectionRegressor(HSAMRegressor(W), slope).fit(X, y)
    assert any("pass for strong selection" in flag for flag in model.summary().flags)


def test_with_nothing_missing_it_is_the_plain_model():
    W, X, _, truth = market("sam", side=10)
    with pytest.warns(DegenerateFitWarning, match="No response is missing"):
        model = SelectionRegressor(HSAMRegressor(W)).fit(X, truth)
    plain = HSAMRegressor(W).fit(X, truth)
    assert (model.aic_, model.slope_) == (plain.aic_, 0)
    assert_array_equal(model.predict(X, True), plain.predict(X, True))
    assert np.isnan(model.summary().tests["slope 0"].p_value)


@pytest.mark.filterwarnings("ignore::sklearn_hsar.exceptions.ExtrapolationWarning")
def test_a_class_that_is_never_observed_says_nothing_of_the_slope():
    W, X, y, _ = market("sem", side=40)
    is_vacant = np.arange(1600) % 37 == 0
    usual = SelectionRegressor(HSEMRegressor(W)).fit(X, y)
    with pytest.warns(RedundantColumnsWarning):
        model = SelectionRegressor(HSEMRegressor(W)).fit(
            np.c_[X, is_vacant], np.where(is_vacant, np.nan, y)
        )
    assert any("never observed, going by 'x1'." in flag for flag in model.summary().flags)
    assert abs(model.slope_ - usual.slope_) < usual.standard_errors()[-1] / 2
    assert_array_equal(model.support(np.c_[X, is_vacant])["supported"], ~is_vacant)
    assert np.isfinite(model.predict_interval(np.c_[X, is_vacant])).all()


def test_an_unfinished_search_is_reported():
    W, X, y, _ = market("sam")
    with pytest.warns(ConvergenceWarning) as warned:
        model = SelectionRegressor(HSAMRegressor(W, max_iter=2)).fit(X, y)
    assert "selection model" in str(warned[-1].message)
    assert not model.converged_
    assert np.isnan(model.standard_errors()).all()


def test_wrappers_and_subsets_of_rows_give_the_same_fit():
    W, X, y, _ = market("sam")
    X, y, seen = pd.DataFrame(X, columns=["a"]), pd.Series(y), ~np.isnan(y)
    model = SelectionRegressor(HSAMRegressor(W)).fit(X, y)
    subset = SelectionRegressor(HSAMRegressor(W, X_all=X)).fit(X[seen], y[seen])
    assert_allclose(subset.predict_frame(X), model.predict_frame(X), atol=1e-6)
    assert_allclose(
        subset.sensitivity([model.slope_])["mean_imputed"], model.impute()[~seen].mean(), 1e-3
    )
    pipeline = make_pipeline(StandardScaler(), SelectionRegressor(HSAMRegressor(W)))
    wrapped = Transductive(pipeline, X).fit(X[::-1], y[::-1])
    assert_allclose(wrapped.impute()[::-1], model.impute(), atol=1e-3)
    assert_allclose(wrapped.predict_interval(X[5:20]), model.predict_interval(X[5:20]), atol=1e-3)
    assert_allclose(model.explain(X).sum(axis=1), model.predict(X))


@pytest.mark.parametrize("slope", ["estimate", 0.4, 0])
def test_it_saves_and_loads(slope):
    W, X, y, _ = market("sam")
    model = SelectionRegressor(HSAMRegressor(W), slope).fit(X, y)
    saved = skops.io.dumps(model)
    for loaded in (
        pickle.loads(pickle.dumps(model)),
        skops.io.loads(saved, trusted=skops.io.get_untrusted_types(data=saved)),
    ):
        assert_allclose(loaded.predict_frame(X + 1), model.predict_frame(X + 1), atol=1e-8)
        assert_allclose(loaded.sample_y(X, 2, 0), model.sample_y(X, 2, 0), atol=1e-8)
        assert_allclose(loaded.sensitivity([0.3]), model.sensitivity([0.3]), 1e-4)
        assert repr(loaded.summary()) == repr(model.summary())


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"solver": "direct"}, "solver='direct'"),
        ({"criterion": "reml"}, "criterion='reml'"),
        ({"error_df": 4}, "error_df"),
        ({"warm_start": True}, "warm_start"),
        ({"W": KNNWeights(5, coords=["x", "y"], shared_spots="merge")}, "shared_spots"),
        ({"unit_id": "id"}, "repeats"),
    ],
)
def test_it_refuses_options_by_name(options, name):
    table, y = houses("sem")
    rows = np.r_[:150, :10]
    table, y = table.assign(id=np.arange(150)).iloc[rows], y[rows] + np.arange(160) / 160
    model = SelectionRegressor(HSEMRegressor(**{"W": KNNWeights(5, coords=["x", "y"])} | options))
    with pytest.raises(ValueError, match=f"does not support {name}"):
        model.fit(table, y)
    with pytest.raises(NotFittedError):
        model.sensitivity([0])


def test_other_refusals():
    W, X, y, _ = market("sam")
    model = SelectionRegressor(HSAMRegressor(W), 0.5).fit(X, y)
    for call, message in (
        (lambda: model.fit(X, y, sample_weight=np.ones(900)), "does not support sample_weight"),
        (lambda: model.predict_interval(X, sample_weight=2), "does not support sample_weight"),
        (lambda: SelectionRegressor(StandardScaler()).fit(X, y), "spatial must be"),
        (lambda: SelectionRegressor(model.spatial, "auto").fit(X, y), 'slope must be "estimate"'),
        (lambda: SelectionRegressor(model.spatial, 0.5).fit(X, y * 1e5), "for each unit of y"),
        (lambda: model.sensitivity([0, np.nan]), "slopes must be finite"),
        (lambda: model.conf_int(method="profile"), "does not support method='profile'"),
        (lambda: model.comparables(X), "no comparables"),
        (lambda: LeaveOneOutDisplay.from_estimator(model), "no leave-one-out"),
        (lambda: LikelihoodSurfaceDisplay.from_estimator(model), "sensitivity"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    assert model.slope_ == 0.5
