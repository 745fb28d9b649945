"""What large fits do to save time must not change what they find."""

import threading
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

from sklearn_hsar import HSAMRegressor, HSEMRegressor
from sklearn_hsar._linalg import one_way, threads
from sklearn_hsar._model import objective as slopes
from sklearn_hsar._model import probes, start
from sklearn_hsar._search import differences as stencil
from sklearn_hsar._search import quadratic
from sklearn_hsar.datasets import make_hsar
from sklearn_hsar.weights import KNNWeights

from .problems import houses, small
from .textbook import Textbook, parameters


def dense_log_det_gradient(kind, W, X, y, transform, x):
    book = Textbook(kind, W, X, y)

    def log_det(x):
        rho, noise, signal = transform.params(x)
        return np.linalg.slogdet(book.observed_covariance(book.parts(rho)[1], noise, signal))[1]

    return np.array([log_det(x + h) - log_det(x - h) for h in 1e-5 * np.eye(2)]) / 2e-5


def test_gradients_of_the_log_determinant(kind, Regressor, engine):
    W, X, y = small(kind)
    likelihood = Regressor(W, **engine).fit(X, y)._model.likelihood
    point = likelihood.at(np.array([2.4, 0.5]))
    expected = dense_log_det_gradient(kind, W, X, y, likelihood.transform, point.x)
    assert_allclose(likelihood.log_det_gradient(point), expected, atol=1e-4)

    # Over a whole basis of probes, the estimate is the trace itself.
    estimator, total = probes.TraceProbes(likelihood), 0
    for columns in np.hsplit(np.eye(likelihood.n), likelihood.n // 2):
        estimator._signs = columns
        total += 2 * estimator.log_det_gradient(point)
    assert_allclose(total, expected, rtol=1e-6)


@pytest.mark.parametrize("earlier_v", [0.5, 0.3], ids=["v fixed", "v moved"])
@pytest.mark.parametrize("tolerance", [0, 1e-3, 0.1])
def test_interpolated_slope_keeps_its_tolerance(tolerance, earlier_v, kind, Regressor, engine):
    W, X, y = small(kind)
    likelihood = Regressor(W, **engine).fit(X, y)._model.likelihood
    slope = slopes.LogDetSlope(likelihood)
    for a in (1.0, 2.0, 2.3, 2.39):
        slope.note(likelihood.at(np.array([a, earlier_v])))
    slope.note(point := likelihood.at(np.array([2.4, 0.5])))
    expected = dense_log_det_gradient(kind, W, X, y, likelihood.transform, point.x)[0]
    assert slope.slope(point, lambda _: tolerance) == pytest.approx(expected, abs=1e-4 + tolerance)


@pytest.mark.parametrize("x", [(2.4, 0.5), (-1.0, 0.9), (6.0, 0.2)])
def test_gradient_of_the_likelihood(x, kind, Regressor, engine):
    W, X, y = small(kind)
    likelihood, book = Regressor(W, **engine).fit(X, y)._model.likelihood, Textbook(kind, W, X, y)

    def value(x):
        return book.best_beta(*likelihood.transform.params(x), rescale=True)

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
        assert point.value == pytest.approx(book.best_beta(*point.params, rescale=True), abs=1e-7)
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
        for x in (start.starting_point(likelihood, 1), start._USUAL)
    )
    assert 0 < matched < usual / 10


@pytest.mark.parametrize(
    ("rho", "sigma2_eps", "sigma2_e"), [(0.99, 1, 0.05), (-0.8, 1, 1), (0.6, 0, 1), (0.7, 1, 0.01)]
)
def test_shortcuts_reach_the_same_maximum(rho, sigma2_eps, sigma2_e, kind, Regressor, monkeypatch):
    true = {"rho": rho, "sigma2_eps": sigma2_eps, "sigma2_e": sigma2_e}
    d = make_hsar(40, model=kind, missing=0.3, random_state=0, **true)
    quick = Regressor(d.W).fit(d.data, d.target)
    for module in (quadratic, start):
        monkeypatch.setattr(module, "MANY_OBSERVED", np.inf)
    plain = Regressor(d.W, tol=0).fit(d.data, d.target)
    assert quick.converged_
    assert quick.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=2e-6)


def test_path_does_not_depend_on_row_order_or_units(kind, Regressor):
    table, y = houses(kind, n=1600)
    order = np.random.default_rng(0).permutation(y.size)
    model = Regressor(KNNWeights(5, coords=["x", "y"]))
    first = parameters(model.fit(table, y))
    second = parameters(model.fit(table.iloc[order], -100 * y[order]))
    assert_allclose(second / [-100, -100, -100, 1, 1e4, 1e4], first, rtol=1e-6)


def test_one_corner_gives_the_same_standard_errors(kind, Regressor, monkeypatch):
    d = make_hsar(75, model=kind, missing=0.1, random_state=0)
    quick = Regressor(d.W).fit(d.data, d.target).standard_errors()
    monkeypatch.setattr(stencil, "_ONE_CORNER", np.inf)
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
