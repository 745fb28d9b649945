"""Lag and error together, and panels, against one dense Gaussian written from the definitions."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from sklearn_hsar import HSACRegressor, HSAMRegressor, HSEMRegressor, StackedTrendRegressor
from sklearn_hsar.exceptions import DegenerateFitWarning, InsufficientMemoryError
from sklearn_hsar.model_selection import LeaveOneOutSearch
from sklearn_hsar.weights import KNNWeights, lattice_weights

XY, YEARS = ["x", "y"], np.array([2010, 2011, 2012, 2015, 2017])
TRUTH = {"intercept": 1.0, "size": 2.0, "rho": 0.5, "sigma2_eps": 0.3, "sigma2_e": 1.0}
TRUTH |= {"lambda": 0.6, "persistence": 0.7, "sigma2[id]": 0.5}


def moments(case, values, X=None):
    """The design and the covariance of the true values, for rows that fill whole periods."""
    X, n = case.full if X is None else X, len(case.W)
    years, identity = np.unique(X.year), np.eye(n)
    inverse = np.linalg.inv(identity - values["rho"] * case.W)
    root = inverse @ np.linalg.inv(identity - values.get("lambda", 0) * case.W_error)
    over_time = values.get("persistence", 0.0) ** np.abs(years[:, None] - years)
    K = values["sigma2_e"] * np.kron(over_time, root @ root.T)
    K += values.get("sigma2[id]", 0) * np.equal.outer(*[X.id.to_numpy()] * 2)
    design = np.c_[np.ones(len(X)), X["size"]]
    spills = case.Regressor is not HSEMRegressor
    return (np.kron(np.eye(years.size), inverse) @ design if spills else design), K


def simulated(Regressor, years=None, groups=False, n=45, seed=0, **truth):
    rng, periods = np.random.default_rng(seed), [0] if years is None else years
    places = pd.DataFrame(rng.random((n, 2)), columns=XY)
    W, W_error = (KNNWeights(k, coords=XY, symmetric=k > 3).build(places).toarray() for k in (5, 3))
    full = pd.concat([places.assign(id=range(n), year=t) for t in periods], ignore_index=True)
    full["size"] = rng.normal(size=len(full))
    case = SimpleNamespace(Regressor=Regressor, W=W, W_error=W_error, full=full)
    absent = {"lambda": Regressor is not HSACRegressor, "sigma2[id]": not groups}
    values = {name: x for name, x in (TRUTH | truth).items() if not absent.get(name)}
    design, K = moments(case, values)
    root = np.linalg.cholesky(K + values["sigma2_eps"] * np.eye(len(K)))
    y = design @ [1, 2] + root @ rng.normal(size=len(K))
    case.y = np.where(rng.random(y.size) < 0.3, np.nan, y)
    case.X = full[["id", "size"] + ["year"] * (years is not None)]
    case.options = {"unit_id": "id", "group_effects": ["id"] if groups else None}
    case.options |= {} if years is None else {"period": "year"}
    case.options |= {"W_error": W_error} if Regressor is HSACRegressor else {}
    return case


def estimates(model):
    return model.summary(method="wald").to_frame()["estimate"].to_dict()


def log_likelihood(case, values):
    (design, K), o = moments(case, values), ~np.isnan(case.y)
    V = K[o][:, o] + values["sigma2_eps"] * np.eye(o.sum())
    mean = design[o] @ [values["intercept"], values["size"]]
    return stats.multivariate_normal(mean, V).logpdf(case.y[o])


def conditional(design, K, y, eps):
    """With the coefficients refitted: each row's mean, and the covariance of new observations."""
    o = ~np.isnan(y)
    precision = np.linalg.inv(K[o][:, o] + eps * np.eye(o.sum()))
    gain, cov_beta = K[:, o] @ precision, np.linalg.inv(design[o].T @ precision @ design[o])
    left = design - gain @ design[o]
    mean = gain @ y[o] + left @ cov_beta @ design[o].T @ precision @ y[o]
    return mean, K - gain @ K[o] + left @ cov_beta @ left.T + eps * np.eye(len(K))


CASES = {
    "sac": lambda: simulated(HSACRegressor, n=160),
    "sem panel": lambda: simulated(HSEMRegressor, YEARS),
    "sam panel": lambda: simulated(HSAMRegressor, YEARS),
    "sem panel, unit effects": lambda: simulated(HSEMRegressor, YEARS, groups=True, seed=1),
    "sac panel": lambda: simulated(HSACRegressor, YEARS),
}


@pytest.mark.parametrize(
    "options", [{}, {"measurement_error": False}, {"solver": "direct"}], ids=str
)
@pytest.mark.parametrize("name", CASES)
def test_the_fit_is_the_dense_gaussians(name, options):
    case = CASES[name]()
    model = case.Regressor(case.W, **case.options, **options).fit(case.X, case.y)
    model = pickle.loads(pickle.dumps(model))
    values, is_free = estimates(model), ~np.isnan(model.standard_errors())
    assert model.log_likelihood_ == pytest.approx(log_likelihood(case, values), abs=1e-8)

    top, steps = np.array([*values.values()]), 3e-4 * np.eye(is_free.size)[is_free]

    def at(step):
        return log_likelihood(case, dict(zip(values, top + step, strict=True)))

    assert_allclose([(at(a) - at(-a)) / 6e-4 for a in steps], 0, atol=0.02)
    bends = [[at(a + b) - at(a - b) - at(b - a) + at(-a - b) for a in steps] for b in steps]
    expected = np.linalg.inv(-np.array(bends) / 36e-8)
    assert_allclose(model.standard_errors()[is_free], np.sqrt(expected.diagonal()), 0.01)

    design, K = moments(case, values)
    mean, covariance = conditional(design, K, case.y, model.sigma2_eps_)
    found, std = model.predict(case.X, return_std=True)
    assert_allclose(found, mean, atol=1e-7)
    assert_allclose(std**2, covariance.diagonal(), atol=1e-7)
    assert_allclose(np.cov(model.sample_y(case.X[::9], 20_000, 0)), covariance[::9, ::9], atol=0.1)

    rows, ids = np.flatnonzero(~np.isnan(case.y)), case.X.id.to_numpy()
    for left_out, held_out in (
        (np.arange(ids.size), model.loo_predict()),
        (ids, model._fitted.held_out_means(False)),
    ):
        for i in rows[:5]:
            y = np.where(left_out == left_out[i], np.nan, case.y)
            assert held_out[i] == pytest.approx(conditional(design, K, y, model.sigma2_eps_)[0][i])


@pytest.mark.parametrize("name", [name for name in CASES if "panel" in name])
def test_skipped_and_later_periods_are_forecast(name):
    case = CASES[name]()
    model = case.Regressor(case.W, **case.options).fit(case.X, case.y)
    one, rng = case.full[:45], np.random.default_rng(0)
    new = pd.concat([one.assign(year=t, size=rng.normal(size=45)) for t in (2013, 2019)])
    whole = pd.concat([case.full.assign(response=case.y), new]).sort_values(["year", "id"])
    design, K = moments(case, estimates(model), whole)
    mean, covariance = conditional(design, K, whole.response.to_numpy(), model.sigma2_eps_)
    found, std = model.predict(new[list(case.X)], return_std=True)
    is_new = whole.year.isin([2013, 2019])
    assert_allclose(found, mean[is_new], atol=1e-7)
    assert_allclose(std**2, covariance.diagonal()[is_new], atol=1e-7)


def test_an_unbalanced_shuffled_panel_is_one_with_missing_responses():
    case = simulated(HSEMRegressor, YEARS)
    whole = HSEMRegressor(case.W, **case.options).fit(case.X, case.y)
    rows = np.random.default_rng(0).permutation(np.flatnonzero(~np.isnan(case.y)))
    some = HSEMRegressor(case.W, **case.options).fit(case.X.iloc[rows], case.y[rows])
    assert_allclose(some.predict(case.X), whole.predict(case.X), atol=1e-4)
    by_spot = HSEMRegressor(KNNWeights(5, coords=XY), period="year")
    by_spot.fit(case.full.drop(columns="id"), case.y)
    assert by_spot.log_likelihood_ == pytest.approx(whole.log_likelihood_)
    held = HSEMRegressor(case.W, **case.options, persistence=0.2).fit(case.X, case.y)
    assert held.persistence_ == 0.2
    assert held.log_likelihood_ == pytest.approx(log_likelihood(case, estimates(held)))
    with pytest.raises(ValueError, match="Add those rows, with NaN in y"):
        HSAMRegressor(case.W, **case.options).fit(case.X.iloc[rows], case.y[rows])
    # Covariates that never change are known in every period, if the unit has a row at all.
    lasting = case.X.assign(size=np.sin(case.X.id))
    lag = HSAMRegressor(case.W, **case.options)
    kept = ~np.isnan(case.y) | (case.X.year == YEARS[0])
    expected = lag.fit(lasting, case.y).predict(lasting)
    assert_allclose(lag.fit(lasting[kept], case.y[kept]).predict(lasting), expected, atol=1e-4)
    with pytest.raises(ValueError, match="Add those rows, with NaN in y"):
        lag.fit(lasting[case.X.id > 0], case.y[case.X.id > 0])
    with pytest.raises(ValueError, match="name the units' column with unit_id"):
        HSAMRegressor(by_spot.W, period="year").fit(case.full.drop(columns="id"), case.y)


@pytest.mark.parametrize("name", ["sac", "sac panel"])
def test_a_new_location_looks_to_both_graphs(name):
    case = CASES[name]()
    graphs = KNNWeights(5, coords=XY), KNNWeights(3, coords=XY, symmetric=False)
    X, n = case.full[[*case.X, *XY]], len(case.W)
    model = HSACRegressor(graphs[0], **case.options | {"W_error": graphs[1]}).fit(X, case.y)
    new = X[::n].assign(id=n, x=X.x[3] + 0.01, y=X.y[3])
    nearest = np.argsort(np.hypot(X.x[:n] - new.x[0], X.y[:n] - new.y[0]).to_numpy())
    case.W, case.W_error = (np.pad(W, (0, 1)) for W in (case.W, case.W_error))
    case.W[n, nearest[:5]], case.W_error[n, nearest[:3]] = 1 / 5, 1 / 3
    whole = pd.concat([X.assign(response=case.y), new]).assign(year=lambda t: t.get("year", 0))
    whole = whole.sort_values(["year", "id"])
    design, K = moments(case, estimates(model), whole)
    mean, covariance = conditional(design, K, whole.response.to_numpy(), model.sigma2_eps_)
    found, std = pickle.loads(pickle.dumps(model)).predict(new, return_std=True)
    assert_allclose(found, mean[n :: n + 1], atol=1e-7)
    assert_allclose(std**2, covariance.diagonal()[n :: n + 1], atol=1e-7)


@pytest.mark.parametrize(("name", "which"), [("sac", "lambda"), ("sem panel", "persistence")])
def test_profile_intervals_end_where_the_dense_likelihood_has_fallen(name, which):
    case = CASES[name]()
    model = case.Regressor(case.W, **case.options).fit(case.X, case.y)
    values = estimates(model)
    others = [name for name in values if name != which]
    bounds = [
        (1e-9, 9) if "sigma" in n else (-0.9, 0.99) if n == "rho" else (-9, 9) for n in others
    ]
    for end in model.conf_int()[-1]:
        best = optimize.minimize(
            lambda x, end=end: (
                -log_likelihood(case, dict(zip(others, x, strict=True)) | {which: end})
            ),
            [values[name] for name in others],
            bounds=bounds,
        )
        assert model.log_likelihood_ + best.fun == pytest.approx(1.9207, abs=0.01)


def test_the_higher_of_two_maxima_is_found_and_the_other_told_of():
    W, rng = lattice_weights(20, 20), np.random.default_rng(0)
    inverses = [np.linalg.inv(np.eye(400) - value * W.toarray()) for value in (0.8, -0.3)]
    X = rng.normal(size=(400, 1))
    y = inverses[0] @ (0.03 * X[:, 0] + inverses[1] @ rng.normal(size=400))
    with pytest.warns(DegenerateFitWarning, match="another maximum, at rho = .* and lambda ="):
        model = HSACRegressor(W, measurement_error=False).fit(X, y)
    rivals = [
        HSACRegressor(W, measurement_error=False, rho=rho).fit(X, y).log_likelihood_
        for rho in np.linspace(-0.9, 0.95, 20)
    ]
    assert model.log_likelihood_ >= max(rivals)
    assert any("another maximum" in flag for flag in model.summary(method="wald").flags)
    low, high = model.conf_int()[2]
    assert low < model.lambda_ < high
    assert low < model.rho_ < high


@pytest.mark.filterwarnings("ignore::sklearn_hsar.exceptions.DegenerateFitWarning")
def test_on_few_responses_no_nested_model_beats_lag_and_error():
    W, rng = lattice_weights(7, 7), np.random.default_rng(0)
    for _ in range(8):
        X, inverse = rng.normal(size=(49, 1)), np.linalg.inv(np.eye(49) - 0.3 * W.toarray())
        y = inverse @ (0.2 * X[:, 0] + rng.normal(size=49)) + 0.5 * rng.normal(size=49)
        y[rng.random(49) < 0.3] = np.nan
        nested = HSEMRegressor(W), HSAMRegressor(W), HSACRegressor(W, measurement_error=False)
        best = max(model.fit(X, y).log_likelihood_ for model in nested)
        assert HSACRegressor(W).fit(X, y).log_likelihood_ > best - 0.01


@pytest.mark.parametrize("name", ["sac", "sam panel"])
def test_they_work_in_a_search_and_with_other_noises(name):
    case = CASES[name]()
    model, wrong = case.Regressor(**case.options), np.roll(case.W, 1, (0, 1))
    search = LeaveOneOutSearch(model, {"W": [wrong, case.W]}).fit(case.X, case.y)
    assert search.best_index_ == 1
    for options in ({"criterion": "reml"}, {"error_df": 30}, {"sigma2_eps": 0.3}, {"durbin": True}):
        other = case.Regressor(case.W, **case.options, **options).fit(case.X, case.y)
        assert_allclose(other.impute(), search.impute(), atol=0.5, err_msg=str(options))


def test_refusals(monkeypatch):
    case = simulated(HSEMRegressor, YEARS)
    model = HSEMRegressor(case.W, **case.options)
    for X, message in (
        (case.X.assign(year=case.X.year / 2), "whole number"),
        (case.X.assign(year=pd.Timestamp("2020")), "holds dates"),
        (case.X.assign(year=10 * case.X.year + 4), "holds codes such as"),
        (case.X.assign(year=100 * case.X.year + 12), "holds codes such as"),
        (case.X.assign(year=2020), "one value only"),
    ):
        with pytest.raises(ValueError, match=message):
            model.fit(X, case.y)
    with pytest.raises(ValueError, match="without period"):
        StackedTrendRegressor(model).fit(case.X, case.y)
    with pytest.raises(ValueError, match="both be builders"):
        HSACRegressor(case.W, KNNWeights(coords=XY)).fit(case.full[:45], case.y[:45])
    monkeypatch.setenv("SKLEARN_HSAR_MEMORY_GB", "1")
    X = pd.DataFrame({"id": np.arange(10_000), "year": np.arange(10_000) % 50})
    with pytest.raises(InsufficientMemoryError, match="10,000 areas and 50 periods"):
        model.set_params(W=lattice_weights(100, 100)).fit(X, np.sin(X.id))
