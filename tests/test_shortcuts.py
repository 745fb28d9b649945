"""What large fits do to save time must not change what they find."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_info, threadpool_limits

from sklearn_hsar import HSAMRegressor, HSEMRegressor
from sklearn_hsar._inference import profile
from sklearn_hsar._linalg import one_way, threads
from sklearn_hsar._linalg.normal import NormalMatrix
from sklearn_hsar._model import objective, starts
from sklearn_hsar._units.cells import RowIndex
from sklearn_hsar.datasets import make_hsar
from sklearn_hsar.simulation import run_study
from sklearn_hsar.weights import KNNWeights, lattice_weights

from .problems import houses, small
from .textbook import Textbook, parameters


def dense_log_det_gradient(kind, W, X, y, transform, x):
    book = Textbook(kind, W, X, y)

    def log_det(x):
        rho, noise, signal, *_ = transform.params(x)
        return np.linalg.slogdet(book.observed_covariance(book.parts(rho)[1], noise, signal))[1]

    return np.array([log_det(x + h) - log_det(x - h) for h in 1e-5 * np.eye(2)]) / 2e-5


def test_gradients_of_the_log_determinant(kind, Regressor, engine):
    W, X, y = small(kind)
    likelihood = Regressor(W, **engine).fit(X, y)._model.likelihood
    point = likelihood.at(np.array([2.4, 0.5]))
    expected = dense_log_det_gradient(kind, W, X, y, likelihood.transform, point.x)
    assert_allclose(likelihood.log_det_gradient(point), expected, atol=1e-4)

    # Over a whole basis of probes, the estimate is the trace itself.
    total = likelihood.n * likelihood.trace_estimates(point, np.eye(likelihood.n))
    assert_allclose(total, expected, rtol=1e-6)


@pytest.mark.parametrize("x", [(2.4, 0.5), (-1.0, 0.9), (6.0, 0.2)])
def test_gradient_of_the_likelihood(x, kind, Regressor, engine):
    W, X, y = small(kind)
    likelihood, book = Regressor(W, **engine).fit(X, y)._model.likelihood, Textbook(kind, W, X, y)

    def value(x):
        return book.best_beta(*likelihood.transform.params(x)[:3], rescale=True)

    point = likelihood.at(np.array(x))
    expected = np.array([value(x + h) - value(x - h) for h in 1e-5 * np.eye(2)]) / 2e-5
    of_log_det = dense_log_det_gradient(kind, W, X, y, likelihood.transform, x)
    assert_allclose(likelihood.scores(point) - of_log_det / 2, expected, atol=1e-5)


@pytest.mark.parametrize("missing", [0, 0.5])
@pytest.mark.parametrize("symmetric", [True, False])
def test_many_covariates_in_the_lag_model(symmetric, missing, backend):
    W = KNNWeights(5, coords=[0, 1], symmetric=symmetric).build(
        np.random.default_rng(0).random((120, 2))
    )
    d = make_hsar(model="sam", W=W, coef=np.linspace(-1, 2, 9), missing=missing, random_state=0)
    book = Textbook("sam", W, d.data, d.target)
    model = HSAMRegressor(W, backend=backend).fit(d.data, d.target)
    assert model.log_likelihood_ == pytest.approx(book.log_likelihood(parameters(model)), abs=1e-9)
    dense = HSAMRegressor(W, solver="direct").fit(d.data, d.target)
    assert model.log_likelihood_ == pytest.approx(dense.log_likelihood_, abs=1e-7)
    assert_allclose(model.standard_errors(), dense.standard_errors(), rtol=1e-3)

    likelihood, is_quick = model._model.likelihood, []
    for x in product((-2.0, 0.0, 2.0, 7.0), (0.0, 1e-9, 0.5, 1 - 1e-9, 1.0)):
        point = likelihood.at(np.array(x))
        assert point.value == pytest.approx(
            book.best_beta(*point.params[:3], rescale=True), abs=1e-7
        )
        is_quick.append(likelihood._regression._without_trends(point.params) is not None)
    assert any(is_quick)
    assert not all(is_quick)


@pytest.mark.parametrize("rho", [0.6, 0.95])
def test_one_way_graph_matches_the_dense_solver(rho, kind, Regressor, backend, monkeypatch):
    monkeypatch.setattr(one_way, "MANY_UNITS", 0)
    points = np.random.default_rng(0).random((200, 2))
    W = KNNWeights(5, coords=[0, 1], symmetric=False).build(points)
    d = make_hsar(model=kind, W=W, rho=rho, sigma2_eps=0.3, missing=0.2, random_state=0)
    model = Regressor(W, backend=backend).fit(d.data, d.target)
    dense = Regressor(W, solver="direct").fit(d.data, d.target)
    assert model.log_likelihood_ == pytest.approx(dense.log_likelihood_, abs=1e-7)
    assert_allclose(model.standard_errors(), dense.standard_errors(), rtol=1e-3)
    assert_allclose(model.predict_interval(d.data), dense.predict_interval(d.data), atol=1e-4)


def test_long_range_field_starts_near_its_maximum():
    d = make_hsar(90, rho=0.99, sigma2_eps=1, sigma2_e=0.2, missing=0.5, random_state=0)
    model = HSEMRegressor(d.W).fit(d.data, d.target)
    likelihood = model._model.likelihood
    matched, usual = (
        model.log_likelihood_ - likelihood.at(x).value
        for x in (
            starts.first(objective.Objective(likelihood, likelihood.transform), 1, None).x,
            likelihood.transform.at_level(*starts.USUAL),
        )
    )
    assert 0 < matched < usual / 10


@pytest.mark.parametrize(
    ("rho", "sigma2_eps", "sigma2_e"), [(0.99, 1, 0.05), (-0.8, 1, 1), (0.6, 0, 1), (0.7, 1, 0.01)]
)
def test_shortcuts_reach_the_same_maximum(rho, sigma2_eps, sigma2_e, kind, Regressor, monkeypatch):
    true = {"rho": rho, "sigma2_eps": sigma2_eps, "sigma2_e": sigma2_e}
    d = make_hsar(40, model=kind, missing=0.3, random_state=0, **true)
    quick = Regressor(d.W).fit(d.data, d.target)
    monkeypatch.setattr(objective, "MANY_OBSERVED", np.inf)
    plain = Regressor(d.W, tol=0).fit(d.data, d.target)
    assert quick.converged_
    assert quick.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=2e-6)


def test_few_sales_on_a_large_graph_match_the_dense_formulas(kind, Regressor):
    d = make_hsar(33, model=kind, sigma2_eps=0.5, missing=0.75, random_state=0)
    model, book = Regressor(d.W).fit(d.data, d.target), Textbook(kind, d.W, d.data, d.target)
    assert model.log_likelihood_ == pytest.approx(book.log_likelihood(parameters(model)), abs=1e-9)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(objective, "MANY_OBSERVED", np.inf)
        plain = Regressor(d.W, tol=0).fit(d.data, d.target)
        errors = plain.standard_errors()
    assert model.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=1e-6)
    assert_allclose(model.standard_errors(), errors, rtol=1e-3)


def test_rows_are_found_alike_one_by_one_and_together():
    rng = np.random.default_rng(0)
    own = rng.standard_normal((300, 3)) * [1, 1e4, 1e-3] + [0, 5e6, 0]
    asked = np.vstack([own[:20], own[20:40].astype("f4"), own[40:60] * (1 + 1e-5), own[:2] * 1e9])
    expected = np.r_[0:40, [-1] * 22]
    index = RowIndex(own)
    assert index.find(asked)[0].tolist() == expected.tolist()
    assert [index.find(row[None])[0][0] for row in asked] == expected.tolist()


def test_path_does_not_depend_on_row_order_or_units(kind, Regressor):
    table, y = houses(kind, n=1600)
    order = np.random.default_rng(0).permutation(y.size)
    model = Regressor(KNNWeights(5, coords=["x", "y"]))
    first = parameters(model.fit(table, y))
    second = parameters(model.fit(table.iloc[order], -100 * y[order]))
    assert_allclose(second / [-100, -100, -100, 1, 1e4, 1e4], first, rtol=1e-6)


def test_updated_coefficients_give_the_same_standard_errors(kind, Regressor, monkeypatch):
    d = make_hsar(75, model=kind, missing=0.1, random_state=0)
    quick = Regressor(d.W).fit(d.data, d.target).standard_errors()
    monkeypatch.setattr(objective.Objective, "near", lambda self, point, x: self.at(x))
    assert_allclose(quick, Regressor(d.W).fit(d.data, d.target).standard_errors(), rtol=1e-4)


def test_overlapping_fits_leave_thread_settings_as_they_were():
    def settings():
        levels = [runtime.omp_get_max_active_levels() for runtime in threads.libraries().openmp]
        return levels, [library["num_threads"] for library in threadpool_info()]

    W, X, y = small("sem", side=20)
    with threadpool_limits(2):
        before = settings()
        workers = [threading.Thread(target=HSEMRegressor(W).fit, args=(X, y)) for _ in range(4)]
        for worker in workers:
            worker.start()
        HSEMRegressor(W).fit(X, y)
        for worker in workers:
            worker.join()
        assert settings() == before


def count_factorisations(monkeypatch):
    calls, values = [], NormalMatrix.values
    monkeypatch.setattr(NormalMatrix, "values", lambda *args: calls.append(1) or values(*args))
    return calls


def test_a_long_range_field_is_searched_once(monkeypatch):
    rng, calls = np.random.default_rng(0), count_factorisations(monkeypatch)
    X = rng.random((8000, 3))
    y = X[:, 0] + np.sin(9 * X[:, 1]) * np.cos(7 * X[:, 2]) + 0.3 * rng.standard_normal(8000)
    y[1200:] = np.nan
    assert HSEMRegressor(KNNWeights(8, coords=[1, 2])).fit(X, y).rho_ > 0.99
    assert len(calls) < 30


def test_a_warm_start_reuses_the_ordering_and_ends_at_the_same_maximum(kind, Regressor):
    W, X, y = small(kind, side=30)
    model = Regressor(W, warm_start=True).fit(X, y)
    normal, y = model._model.workspace.covariance.normal, np.where(np.arange(900) < 5, np.nan, y)
    cold = Regressor(W).fit(X, y)
    assert model.fit(X, y).log_likelihood_ == pytest.approx(cold.log_likelihood_, abs=1e-5)
    assert model.n_iter_ < cold.n_iter_
    assert model._model.workspace.covariance.normal is normal
    queen = lattice_weights(30, 30, "queen")
    expected = Regressor(queen).fit(X, y).log_likelihood_
    assert model.set_params(W=queen).fit(X, y).log_likelihood_ == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("measurement_error", [True, False])
def test_later_predictions_reuse_the_factors(measurement_error, backend, monkeypatch):
    table, y = houses("sem", n=500)
    options = {"W": KNNWeights(5, coords=["x", "y"]), "measurement_error": measurement_error}
    model = HSEMRegressor(backend=backend, **options).fit(table[:150], y[:150])
    dense = HSEMRegressor(solver="direct", **options).fit(table[:150], y[:150])
    model.predict(table[100:300], return_std=True), model.predict(table[300:], return_std=True)
    calls, batches = count_factorisations(monkeypatch), [table[k::7] for k in range(7)]
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda rows: model.predict(rows, return_std=True), batches))
    assert not calls
    for rows, values in zip(batches, found, strict=True):
        assert_allclose(values, dense.predict(rows, return_std=True), atol=1e-6)
    many = pd.concat([table[150:]] * 4, ignore_index=True) + 1e-3
    assert_allclose(model.predict(many, True), dense.predict(many, True), atol=1e-6)


def test_an_unconverged_profile_is_flagged_and_counted(monkeypatch, capsys):
    monkeypatch.setattr(profile._Region, "_confirmed", lambda *args: False)
    W, X, y = small("sem", side=8)
    with pytest.warns(ConvergenceWarning, match="profile interval of .*sigma2_e"):
        summary = HSEMRegressor(W, verbose=1).fit(X, y).summary()
    assert any("may be too short" in flag for flag in summary.flags)
    assert "6/6" in capsys.readouterr().err
    options = {"methods": "mml-p", "intervals": "profile", "progress": False, "random_state": 0}
    study = run_study("sem", 6, missing=0.2, n_replications=2, n_jobs=1, **options)
    assert study.table[0]["n_unconverged_profile"] == 2


def test_threads_that_finish_out_of_order_restore_blas():
    code = """
import threading
from threadpoolctl import threadpool_info, threadpool_limits
from sklearn_hsar._linalg.threads import single_threaded_blas as one

def in_thread(*steps):
    thread = threading.Thread(target=lambda: [step() for step in steps])
    thread.start()
    return thread

in_thread(lambda: threadpool_limits(2, "blas")).join()
before, entered, left = threadpool_info(), threading.Event(), threading.Event()
with one:
    second = in_thread(one.__enter__, entered.set, left.wait, one.__exit__)
    entered.wait()
left.set()
second.join()
assert threadpool_info() == before
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
