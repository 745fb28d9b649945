"""The likelihood, its maximum and the predictions, against dense formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from sklearn_hsar import HSAMRegressor, HSEMRegressor
from sklearn_hsar.datasets import make_hsar
from sklearn_hsar.exceptions import DegenerateFitWarning
from sklearn_hsar.weights import KNNWeights, lattice_weights, row_standardize

from .conftest import ENGINES
from .problems import random_graph, random_problem, small
from .selection_oracle import hide
from .textbook import Textbook, parameters


# Seeds 42, 82 and 263 hide their maximum behind another one.
@pytest.mark.parametrize("seed", [*range(14), 19, 29, 42, 82, 263])
@pytest.mark.filterwarnings("ignore::sklearn_hsar.exceptions.DegenerateFitWarning")
def test_random_problems(seed, kind, Regressor):
    W, X, y = random_problem(seed, kind)
    book, measurement_error = Textbook(kind, W, X, y), seed % 10 != 9
    best = book.search(measurement_error, starts=2)
    for engine in ENGINES:
        model = Regressor(W, measurement_error=measurement_error, islands="zero", **engine).fit(
            X, y
        )
        assert model.converged_
        # At rho's bound, A'A has lost ten digits.
        tolerance = 1e-4 if model._model.on_boundary[0] else 1e-7
        found = parameters(model)
        assert model.log_likelihood_ == pytest.approx(book.log_likelihood(found), abs=tolerance)
        assert model.log_likelihood_ >= best - 10 * tolerance
        mean, covariance = book.conditional(found)
        predicted, std = model.predict(X, return_std=True)
        assert_allclose(predicted, mean, atol=tolerance, rtol=tolerance)
        assert_allclose(std**2, np.diag(covariance), atol=tolerance, rtol=10 * tolerance)
        loo = book.leave_one_out(found)
        assert_allclose(model.loo_predict(), loo, atol=10 * tolerance, rtol=10 * tolerance)


@pytest.mark.parametrize("rho", [-1.6, -0.7, 0.0, 0.97])
def test_enough_data_for_a_single_local_search(rho, kind, Regressor):
    W = lattice_weights(16, 16, "queen")
    d = make_hsar(model=kind, W=W, rho=rho, sigma2_eps=0.3, missing=0.1, random_state=1)
    model = Regressor(W).fit(d.data, d.target)
    assert model.converged_
    assert model.log_likelihood_ >= Textbook(kind, W, d.data, d.target).search(starts=1) - 1e-6
    assert rho > -1 or model.rho_ < -1


def test_a_broad_trend_behind_negative_dependence():
    rows, columns = np.indices((36, 36)).reshape(2, -1)
    d = make_hsar(36, rho=-0.7, sigma2_eps=0.0, random_state=0)
    y = d.target + 1.2 * np.cos(rows / 10) * np.cos(columns / 10)
    model = HSEMRegressor(d.W).fit(d.data, y)
    # The maximum near rho = -0.9 is 38 lower than this point.
    rival = Textbook("sem", d.W, d.data, y).best_beta(0.999, 1, 4.4e-4, rescale=True)
    assert model.log_likelihood_ >= rival


@pytest.mark.filterwarnings("ignore::sklearn_hsar.exceptions.DegenerateFitWarning")
@pytest.mark.parametrize("seed", [2, 11, 75])
def test_a_negative_lag_behind_residuals_that_look_alike(seed):
    rng = np.random.default_rng(seed)
    W = random_graph(rng, 600, "islands")
    options = {"rho": -0.85, "sigma2_eps": 1.0, "sigma2_e": 0.0, "coef": [2, -1]}
    d = make_hsar(model="sam", W=W, random_state=rng, **options)
    y = hide(d.target, 0.3, 0.65, seed, 0.5 * d.data[:, 0])
    rival = Textbook("sam", W, d.data, y).best_beta(-0.85, 1, 0, rescale=True)
    assert HSAMRegressor(W, islands="zero").fit(d.data, y).log_likelihood_ >= rival


def test_solvers_find_the_same_parameters(kind, Regressor):
    W, X, y = small(kind)
    first, *rest = (parameters(Regressor(W, **engine).fit(X, y)) for engine in ENGINES)
    for other in rest:
        assert_allclose(other, first, rtol=1e-7)


def test_no_measurement_error_is_reached_exactly(engine):
    d = make_hsar(10, sigma2_eps=0.0, missing=0.3, random_state=1)
    model = HSEMRegressor(d.W, **engine).fit(d.data, d.target)
    classic = HSEMRegressor(d.W, measurement_error=False, **engine).fit(d.data, d.target)
    assert model.sigma2_eps_ == 0
    assert_allclose(parameters(model), parameters(classic), rtol=1e-6)
    seen = ~np.isnan(d.target)
    assert_allclose(model.predict(d.data)[seen], d.target[seen], atol=1e-10)


def test_no_field_is_reached_exactly(engine):
    d = make_hsar(10, model="sam", sigma2_e=0.0, missing=0.3, random_state=1)
    model = HSAMRegressor(d.W, **engine).fit(d.data, d.target)
    assert model.sigma2_e_ == 0
    assert model.rho_ == pytest.approx(0.8, abs=0.05)
    assert np.isnan(model.standard_errors()).tolist() == [False] * 4 + [True]
    assert "sigma2_e is at its boundary" in str(model.summary())


def test_rho_at_its_bound_warns(engine):
    rng = np.random.default_rng(0)
    W = row_standardize(np.kron(np.eye(10), np.eye(8, k=1) + np.eye(8, k=-1)))
    X, noise = rng.standard_normal((80, 1)), np.tile([1, 1, -1, -1], 20) * rng.uniform(0, 1, 80)
    y = X[:, 0] + np.repeat(5 * rng.standard_normal(10), 8) + noise
    with pytest.warns(DegenerateFitWarning, match="rho is at its bound"):
        model = HSEMRegressor(W, **engine).fit(X, y)
    assert 0.9999 < model.rho_ < 1
    assert np.isnan(model.standard_errors()[-3])
    assert model.conf_int()[-3, 1] > 0.9999
    assert "rho is at its bound" in str(model.summary())


@pytest.mark.parametrize("target", ["linear", "constant", "zero", "own mean"])
def test_exact_fit_is_finite_and_flagged(target, kind, Regressor):
    d = make_hsar(8, model=kind, sigma2_eps=0.0, sigma2_e=0.0, random_state=0)
    y = {"linear": 2 * d.data[:, 0], "constant": 7.0, "zero": 0.0, "own mean": d.target}[target]
    y = y + np.zeros(64)
    with pytest.warns(DegenerateFitWarning, match="exact"):
        model = Regressor(d.W).fit(d.data, np.where(np.arange(64) % 5, y, np.nan))
    assert np.isfinite([*parameters(model), model.log_likelihood_]).all()
    assert_allclose(model.predict_interval(d.data), np.c_[y, y], atol=1e-6)
    assert np.isnan(model.standard_errors()).all()
    assert np.isnan(model.conf_int()).all()
    assert "The fit is exact" in str(model.summary())


def test_nearly_exact_fit_converges():
    d = make_hsar(20, model="sam", sigma2_eps=1e-10, sigma2_e=1e-10, random_state=0)
    model = HSAMRegressor(d.W).fit(d.data, d.target)
    assert model.converged_
    assert model.rho_ == pytest.approx(0.8, abs=1e-6)
    assert 5e-11 < model.sigma2_e_ < 2e-10


@pytest.mark.parametrize("side", [10, 30])
def test_running_out_of_iterations_is_reported(side, kind, Regressor):
    W, X, y = small(kind, side=side)
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        model = Regressor(W, max_iter=1).fit(X, y)
    assert not model.converged_
    assert model.n_iter_ == 1
    assert np.isnan(model.standard_errors()).all()
    assert "did not converge" in str(model.summary())


def test_zero_tolerance_stops_at_rounding(kind, Regressor):
    W, X, y = small(kind, side=30)
    tight, usual = Regressor(W, tol=0).fit(X, y), Regressor(W).fit(X, y)
    assert tight.converged_
    assert tight.log_likelihood_ == pytest.approx(usual.log_likelihood_, abs=1e-6)


def test_without_an_intercept(kind, Regressor):
    W, X, y = small(kind)
    with_ones = Regressor(W, fit_intercept=False).fit(np.c_[np.ones(100), X], y)
    usual = Regressor(W).fit(X, y)
    assert with_ones.intercept_ == 0
    assert_allclose(parameters(with_ones)[1:], parameters(usual), rtol=1e-6)
    assert_allclose(with_ones.standard_errors(), np.r_[np.nan, usual.standard_errors()], rtol=1e-4)


def test_verbose_shows_progress(capsys):
    W, X, y = small("sem")
    HSEMRegressor(W).fit(X, y)
    assert capsys.readouterr().out == ""
    model = HSEMRegressor(W, verbose=1).fit(X, y)
    assert f"log-likelihood {model.log_likelihood_:.6f}" in capsys.readouterr().out


def test_a_faint_broad_field_behind_gross_errors():
    # A few gross errors leave neighbours looking unrelated, or negatively related.
    rng = np.random.default_rng(1)
    X = rng.random((6000, 3))
    y = 0.25 * np.sin(6 * X[:, 1]) * np.cos(5 * X[:, 2]) - 12 * (rng.random(6000) < 0.02)
    model = HSEMRegressor(KNNWeights(8, coords=[1, 2]), error_df=np.inf)
    model.fit(X, y + 0.2 * rng.standard_normal(6000))
    likelihood, at_level = model._model.likelihood, model._model.transform.at_level
    grid = [likelihood.at(at_level(a, level)).value for a in (5, 7, 9) for level in (0.5, 1, 2, 3)]
    assert model.rho_ > 0.99
    assert model.log_likelihood_ >= max(grid)


def test_a_weak_maximum_leaves_room_for_another():
    # The first local search ends near rho = 0.6, which is 0.8 lower.
    d = make_hsar(16, rho=0.1, random_state=168)
    model = HSEMRegressor(d.W).fit(d.data, d.target)
    assert model.rho_ < -0.9
    assert model.log_likelihood_ >= Textbook("sem", d.W, d.data, d.target).search(starts=1) - 1e-6


def test_covariates_that_do_not_spill_over_settle_rho():
    d = make_hsar(16, model="sam", rho=0.0, random_state=0)
    model = HSAMRegressor(d.W).fit(d.data, d.target)
    assert model.log_likelihood_ >= Textbook("sam", d.W, d.data, d.target).search(starts=2) - 1e-6
