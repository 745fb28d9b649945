"""What large fits do to save time must not change what they find."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

from sklearn_hsar import HSEMRegressor
from sklearn_hsar._linalg import threads
from sklearn_hsar._model import newton, shortcuts, stencil
from sklearn_hsar.datasets import make_hsar
from sklearn_hsar.weights import KNNWeights

from .problems import houses, small
from .textbook import Textbook, parameters


def dense_log_det_gradient(kind, W, X, y, chart, x):
    book = Textbook(kind, W, X, y)

    def log_det(x):
        rho, noise, signal = chart.shape(x)
        return np.linalg.slogdet(book.observed_covariance(book.parts(rho)[1], noise, signal))[1]

    return np.array([log_det(x + h) - log_det(x - h) for h in 1e-5 * np.eye(2)]) / 2e-5


def test_gradients_of_the_log_determinant(kind, Regressor, engine):
    W, X, y = small(kind)
    likelihood = Regressor(W, **engine).fit(X, y)._model.likelihood
    slopes = shortcuts.FilterSlopes(likelihood)
    for a in (1.0, 2.0, 2.3, 2.39, 2.4):
        point = likelihood.at(np.array([a, 0.5]))
        slopes.note(point.x)
    expected = dense_log_det_gradient(kind, W, X, y, likelihood.chart, point.x)
    for tolerance in (0, 1e-3):
        found = likelihood.log_det_gradient(point, slopes.slope(point, tolerance))
        assert_allclose(found, expected, atol=1e-4 + 2 * tolerance)

    # Over a whole basis of probes, the estimate is the trace itself.
    probes, total = shortcuts.TraceProbes(likelihood), 0
    for columns in np.hsplit(np.eye(likelihood.n), likelihood.n // 2):
        probes._signs = columns
        total += 2 * probes.log_det_gradient(point)
    assert_allclose(total, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("rho", "sigma2_eps", "sigma2_e"), [(0.99, 1, 0.05), (-0.8, 1, 1), (0.6, 0, 1), (0.7, 1, 0.01)]
)
def test_shortcuts_reach_the_same_maximum(rho, sigma2_eps, sigma2_e, kind, Regressor, monkeypatch):
    true = {"rho": rho, "sigma2_eps": sigma2_eps, "sigma2_e": sigma2_e}
    d = make_hsar(40, model=kind, missing=0.3, random_state=0, **true)
    quick = Regressor(d.W).fit(d.data, d.target)
    monkeypatch.setattr(newton, "_MANY_OBSERVED", np.inf)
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
        levels = [runtime.omp_get_max_active_levels() for runtime in threads._openmp_runtimes()]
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
