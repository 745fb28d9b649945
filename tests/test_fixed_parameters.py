"""rho and sigma2_eps held fixed, and the true value behind a response."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict

from sklearn_hsar import HSAMRegressor, HSEMRegressor, StackedTrendRegressor
from sklearn_hsar.datasets import make_hsar
from sklearn_hsar.exceptions import DegenerateFitWarning
from sklearn_hsar.model_selection import ObservedKFold
from sklearn_hsar.plotting import LikelihoodSurfaceDisplay
from sklearn_hsar.weights import KNNWeights

from .problems import random_problem, small, town
from .textbook import Textbook, parameters, quantile, rho_range

HELD = [{"sigma2_eps": 0.8}, {"rho": 0.6}, {"rho": -0.2, "sigma2_eps": 1.3}]


def survey(kind, reml=False):
    """With weights, repeats and gaps: the rows with their ids, and the dense model."""
    options = {"missing": 0.25, "weight_spread": 0.7, "repeats": 0.3, "random_state": 3}
    d = make_hsar(8, model=kind, rho=0.6, sigma2_eps=1.0, sigma2_e=2.0, coef=(2, -1), **options)
    book = Textbook(kind, d.W, d.data, d.target, d.unit_id, d.sample_weight, reml)
    return d.W, np.c_[d.data, d.unit_id], book


def holding(held):
    return {"rho": held.get("rho"), "eps": held.get("sigma2_eps")}


@pytest.mark.parametrize("held", HELD, ids=str)
@pytest.mark.parametrize("criterion", ["ml", "reml"])
def test_the_maximum_and_the_true_values(held, criterion, kind, Regressor, engine):
    W, X, book = survey(kind, criterion == "reml")
    model = Regressor(W, unit_id=2, criterion=criterion, **held, **engine).fit(X, book.y, book.w)
    params = parameters(model)
    assert all(getattr(model, f"{name}_") == value for name, value in held.items())
    assert_allclose(model.log_likelihood_, book.best_beta(*params[-3:]), atol=1e-8)
    assert_allclose(model.log_likelihood_, book.search_holding(**holding(held)), atol=1e-6)
    assert_allclose(model.aic_, 2 * (6 - len(held)) - 2 * model.log_likelihood_)
    mean, std = book.predict(params)
    true_std = np.sqrt(std**2 - model.sigma2_eps_)
    assert_allclose(model.predict(X, True, np.inf), [mean, true_std], atol=1e-7)
    assert_allclose(model.loo_predict(), book.leave_one_out(params), atol=1e-7)


@pytest.mark.parametrize("held", HELD, ids=str)
def test_inference_counts_them_as_fixed(held, kind, Regressor):
    W, X, book = survey(kind)
    model = Regressor(W, unit_id=2, **held).fit(X, book.y, book.w)
    is_free = np.array([True] * 3 + [name not in held for name in ("rho", "sigma2_eps")] + [True])
    expected = book.covariance(parameters(model), np.flatnonzero(is_free))
    assert_allclose(model.cov_params()[np.ix_(is_free, is_free)], expected, 2e-3, 2e-5)
    assert np.isnan(model.standard_errors()[~is_free]).all()
    assert np.isfinite(model.impacts().total_se).all()

    intervals, cutoff = model.conf_int(), model.log_likelihood_ - stats.chi2.ppf(0.95, 1) / 2
    assert np.isnan(intervals[~is_free]).all()
    for name, ends in zip(("rho", "eps", "e"), intervals[3:], strict=True):
        for end in ends[~np.isnan(ends)]:
            at = holding(held) | {name: end}
            value = book.search_holding(**at) if None in [*at.values(), at.get("e")] else None
            value = book.best_beta(at["rho"], at["eps"], at["e"]) if value is None else value
            assert_allclose(value, cutoff, atol=3e-3)

    summary = model.summary()
    assert all(f"{name} is fixed at {value}." in summary.flags for name, value in held.items())
    spatial, noise, *_ = summary.tests.values()
    assert np.isnan(spatial.p_value) == ("rho" in held)
    if "rho" not in held:
        null = book.search_holding(rho=0.0, eps=held["sigma2_eps"])
        assert_allclose(spatial.statistic, 2 * (model.log_likelihood_ - null), atol=1e-5)
        assert (spatial.reference, noise.reference) == (
            "chi2(1)",
            "not tested: sigma2_eps is fixed",
        )
    loaded = pickle.loads(pickle.dumps(model))
    assert_allclose(loaded.conf_int(), intervals, atol=1e-4)


def test_rho_alone_is_held_in_the_classic_model_and_its_test(kind, Regressor):
    W, X, y = small(kind)
    book, classic = Textbook(kind, W, X, y), Regressor(W, rho=0.7, sigma2_eps=0).fit(X, y)
    assert_allclose(classic.log_likelihood_, book.best_beta(0.7, 0, 1, rescale=True))
    expected = book.covariance(parameters(classic), [0, 1, 2, 5])
    assert_allclose(classic.standard_errors()[[0, 1, 2, 5]] ** 2, np.diag(expected), 1e-3)
    for end in classic.conf_int()[-1]:
        assert_allclose(classic.log_likelihood_ - book.best_beta(0.7, 0, end), 1.9207, atol=1e-3)
    model = Regressor(W, rho=0.7).fit(X, y)
    test = model.summary().tests["no measurement error"]
    assert_allclose(test.statistic, 2 * (model.log_likelihood_ - classic.log_likelihood_))


@pytest.mark.parametrize("seed", range(14))
@pytest.mark.filterwarnings("ignore::sklearn_hsar.exceptions.DegenerateFitWarning")
def test_awkward_problems_reach_the_maximum(seed, kind, Regressor):
    W, X, y = random_problem(seed, kind)
    rng = np.random.default_rng(seed)
    w, rho = np.exp(rng.normal(size=y.size) * (seed % 3)), rng.uniform(*rho_range(W)) * 0.95
    book, eps = Textbook(kind, W, X, y, w=w), 10.0 ** rng.choice([-9, -2, -0.5, 0, 2])
    for held in ({"rho": rho}, {"sigma2_eps": eps}, {"rho": rho, "sigma2_eps": eps}):
        model = Regressor(W, islands="zero", **held).fit(X, y, w)
        assert model.converged_
        assert model.log_likelihood_ > book.search_holding(**holding(held)) - 1e-4
        assert_allclose(model.log_likelihood_, book.log_likelihood(parameters(model)), atol=1e-4)


@pytest.mark.parametrize("rho", [0.97, 0.05, -0.6, 0.6])
@pytest.mark.parametrize("sigma2_eps", [2.0, 0.05])
def test_holding_a_large_fit_at_its_own_estimates_changes_nothing(rho, sigma2_eps, kind, Regressor):
    options = {"missing": 0.3, "weight_spread": 1.0, "random_state": 1}
    d = make_hsar(45, model=kind, rho=rho, sigma2_eps=sigma2_eps, **options)
    free = Regressor(d.W, tol=1e-11).fit(d.data, d.target, d.sample_weight)
    for held in ({"rho": free.rho_}, {"sigma2_eps": free.sigma2_eps_ or 1e-12}):
        model = Regressor(d.W, **held).fit(d.data, d.target, d.sample_weight)
        assert_allclose(model.log_likelihood_, free.log_likelihood_, atol=1e-4)
        assert_allclose(parameters(model), parameters(free), 2e-3, 2e-3)


def areas(n=40):
    rng = np.random.default_rng(0)
    X, variances = pd.DataFrame({"size": rng.normal(size=n)}), rng.uniform(0.2, 3, n)
    y = 1 + 2 * X["size"] + rng.normal(size=n) + rng.normal(size=n) * variances**0.5
    return X, y, variances


def test_without_W_it_is_the_fay_herriot_model(Regressor, engine):
    X, y, variances = areas()
    Z = np.c_[np.ones(40), X]

    def gls(e):
        covariance = np.linalg.inv(Z.T / (e + variances) @ Z)
        return covariance @ Z.T @ (y / (e + variances)), covariance

    def loss(e):
        return -stats.norm.logpdf(y, Z @ gls(e)[0], np.sqrt(e + variances)).sum()

    e = optimize.minimize_scalar(loss, bounds=(0, 9), options={"xatol": 1e-9}).x
    (beta, covariance), kept = gls(e), e / (e + variances)
    model = Regressor(rho=0, sigma2_eps=1, **engine).fit(X, y, 1 / variances)
    assert_allclose(parameters(model), [*beta, 0, 1, e], 1e-5)
    of_trend = np.einsum("ij,jk,ik->i", Z, covariance, Z)
    expected = kept * y + (1 - kept) * (Z @ beta), kept * variances + (1 - kept) ** 2 * of_trend
    assert_allclose(model.predict(X, True, np.inf), [expected[0], expected[1] ** 0.5], 1e-5)

    # Other labels are other areas, even with the same covariates.
    mean, std = model.predict(X[:3].set_axis([40, 1, 77]), True, np.inf)
    assert_allclose(mean, [Z[0] @ beta, expected[0][1], Z[2] @ beta], 1e-5)
    assert_allclose(std**2, [e + of_trend[0], expected[1][1], e + of_trend[2]], 1e-5)
    with pytest.raises(ValueError, match="Give new units labels of their own"):
        model.predict(pd.DataFrame({"size": np.arange(50.0) / 50}))


@pytest.mark.parametrize("form", ["frame", "array", "ids"])
def test_without_W_held_out_rows_are_new_units(form):
    X, y, _ = areas()
    model = HSEMRegressor(rho=0, sigma2_eps=0.5, unit_id="id" if form == "ids" else None)
    table = {"frame": X, "array": X.to_numpy(), "ids": X.assign(id=np.arange(40) * 3)}[form]
    found = cross_val_predict(model, table, y.to_numpy(), cv=KFold(2))
    line = np.polyfit(X["size"][20:], y[20:], 1)
    assert_allclose(found[:20], np.polyval(line, X["size"][:20]))


def test_without_W_unsampled_areas_are_imputed_and_drawn(Regressor, engine):
    X, y, variances = areas()
    model = Regressor(rho=0, sigma2_eps=1, **engine).fit(X, y.where(y.index > 4), 1 / variances)
    alone = Regressor(rho=0, sigma2_eps=1).fit(X[5:], y[5:], 1 / variances[5:])
    mean, std = alone.predict(X[:5], True)
    assert_allclose(model.impute()[:5], mean, 1e-6)
    assert_allclose(model.sample_y(X, 4000, 0)[:5].std(axis=1), std, 0.05)


def test_without_W_a_doubtful_match_is_refused():
    X, y, _ = areas()
    named, rounded = X.set_axis([f"area {k}" for k in range(40)]), X.round(1).to_numpy()
    values, counts = np.unique(rounded, return_counts=True)
    for fitted, asked, message in (
        (X, X[:3].set_axis([9, 16, 50]), "other covariates than the fitted rows"),
        (named, X, "look like fitted units"),
        (named, X[:10], "look like fitted units"),
        (X.to_numpy(), X.to_numpy() + 0.01, "look like fitted units"),
        (rounded, values[counts == 1][:1, None], "may be chance"),
    ):
        model = HSEMRegressor(rho=0, sigma2_eps=0.5).fit(fitted, y.to_numpy())
        with pytest.raises(ValueError, match=message):
            model.predict(asked)


def test_true_values_come_with_a_warning_where_the_field_is_faint():
    X, y, _ = areas()
    residual = np.var(y - np.polyval(np.polyfit(X["size"], y, 1), X["size"]))
    model = HSEMRegressor(rho=0, sigma2_eps=0.9 * residual).fit(X, y)
    assert_allclose(model.sigma2_e_, 0.1 * residual, 1e-4)
    with pytest.warns(DegenerateFitWarning, match="hardly tell sigma2_e from 0"):
        model.predict(X, True, np.inf)


def test_a_stack_narrows_the_true_value_of_a_precisely_surveyed_area():
    table, _, _ = town(600)
    rng, std = np.random.default_rng(1), np.resize([0.1, 1.0], 600)
    truth = table["sqft"] / 1000 + np.sin(table["x"] / 700) + rng.normal(size=600)
    spatial = HSEMRegressor(KNNWeights(8, coords=["x", "y"]), sigma2_eps=1)
    stack = StackedTrendRegressor(spatial, cv=3, random_state=0)
    stack.fit(table, truth + std * rng.normal(size=600), std**-2)
    mean, claimed = stack.predict(table, True, np.inf)
    for rows in (std < 1, std == 1):
        assert 0.8 < claimed[rows].mean() / (mean - truth)[rows].std() < 2


def test_at_rho_0_unweighted_variances_merge(Regressor):
    X, y, _ = areas()
    with pytest.warns(DegenerateFitWarning, match="only the sum of the two variances"):
        model = Regressor(rho=0).fit(X, y)
    residuals = y - np.polyval(np.polyfit(X["size"], y, 1), X["size"])
    assert_allclose(model.predict(X), y - residuals)
    assert_allclose([model.sigma2_eps_, model.sigma2_e_], [residuals.var(ddof=0), 0])
    assert_allclose(
        model.aic_, 6 - 2 * stats.norm.logpdf(residuals, 0, residuals.std(ddof=0)).sum()
    )
    spatial, noise, *_ = model.summary().tests.values()
    assert np.isnan([spatial.p_value, noise.p_value]).all()


def test_a_known_noise_bounds_an_exact_fit(Regressor):
    W, X, _ = small("sem")
    model = Regressor(W, sigma2_eps=2.0).fit(X, X @ [1.0, 2.0])
    assert model.sigma2_e_ == 0
    assert_allclose(model.log_likelihood_, 100 * stats.norm.logpdf(0, 0, 2**0.5))
    with pytest.warns(DegenerateFitWarning, match="sigma2_e is estimated as 0"):
        model.predict_interval(X, sample_weight=np.inf)


@pytest.mark.parametrize("options", [{}, {"error_df": 4}, {"measurement_error": False}], ids=str)
def test_an_infinite_weight_describes_the_true_value(options):
    W, X, y = small("sam")
    model = HSAMRegressor(W, **options).fit(X, y)
    frame, weights = model.predict_frame(X, 0.9, np.inf), np.where(np.isnan(y), np.inf, 1)
    noise = model.sigma2_eps_ * (2 if "error_df" in options else 1)
    assert_allclose(frame["std"] ** 2, model.predict(X, True)[1] ** 2 - noise, atol=1e-12)
    if options:  # Otherwise it averages over the split between the variances.
        assert_allclose(frame["upper"] - frame["mean"], quantile(model, 0.9) * frame["std"])
    assert_allclose(model.sample_y(X, 4000, 0, np.inf).std(axis=1), frame["std"], 0.06, 1e-6)
    assert_array_equal(model.predict(X, True, weights)[1][np.isnan(y)], frame["std"][np.isnan(y)])


def test_they_hold_under_heavy_tails_in_a_search_and_in_a_plot():
    W, X, y = small("sem")
    assert HSEMRegressor(W, rho=0.7, error_df=4).fit(X, y).rho_ == 0.7
    model = HSEMRegressor(W, X_all=X, sigma2_eps=1.0, warm_start=True)
    search = GridSearchCV(model, {"rho": [-0.5, 0.85]}, cv=ObservedKFold(3), error_score="raise")
    assert search.fit(X, y).best_estimator_.rho_ == 0.85
    display = LikelihoodSurfaceDisplay.from_estimator(model.fit(X, y), grid_resolution=3)
    expected = Textbook("sem", W, X, y).best_beta(display.rho[1], 1.0, display.theta[1])
    assert_allclose(display.log_likelihood[1, 1], expected)
    plt.close("all")


def test_they_hold_in_every_field_of_a_stack():
    table, _, y = town()
    spatial = HSEMRegressor(KNNWeights(8, coords=["x", "y"]), rho=0.95, sigma2_eps=0.006)
    stack = StackedTrendRegressor(spatial, cv=3, random_state=0).fit(table, y)
    state = stack.__getstate__()["_fitted_state"]
    for name, value in (("estimate/rho", 0.95), ("held/sigma2_eps", 0.006)):
        found = [state[key] for key in state if key.endswith(name)]
        assert found == [value]
    assert (stack.spatial_.rho_, stack.spatial_.sigma2_eps_) == (0.95, 0.006)
    assert (stack.predict(table, True, np.inf)[1] < stack.predict(table, True)[1]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rho": 1.0}, "outside the range that W allows"),
        ({"rho": -1.5}, "outside the range that W allows"),
        ({"rho": "0.5"}, "rho must be None or a finite number"),
        ({"rho": np.nan}, "rho must be None or a finite number"),
        ({"sigma2_eps": -1}, "non-negative"),
        ({"sigma2_eps": np.ones(100)}, "reciprocals as sample_weight"),
        ({"sigma2_eps": 1e-200}, "units of y squared"),
        ({"sigma2_eps": 1, "measurement_error": False}, "holds it at 0"),
        ({"sigma2_eps": 1, "error_df": 4}, "sigma2_eps and error_df"),
        ({"sigma2_eps": 0, "error_df": 4}, "there is none"),
        ({"W": None, "rho": 0.5}, "W is missing"),
        ({"W": None, "rho": 0, "durbin": True}, "durbin"),
    ],
)
def test_refusals(options, message):
    W, X, y = small("sem")
    with pytest.raises(ValueError, match=message):
        HSEMRegressor(**{"W": W, **options}).fit(X, y)
