"""LAPACK's band Cholesky, against dense algebra and the sparse factors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from sklearn_hsar._linalg.backends import analyze
from sklearn_hsar._linalg.band import Band
from sklearn_hsar._linalg.filter import Filter
from sklearn_hsar._linalg.normal import NormalMatrix
from sklearn_hsar._linalg.patterns import lower_triangle, submatrix
from sklearn_hsar._linalg.selected_inversion import inverse_on
from sklearn_hsar.datasets import make_hsar
from sklearn_hsar.weights import lattice_weights


def shuffled(rows, columns, kind="rook"):
    order = np.random.default_rng(0).permutation(rows * columns)
    return submatrix(lattice_weights(rows, columns, kind), order)


@pytest.mark.parametrize("shape", [(20, 55), (28, 40), (36, 36)])
def test_a_band_against_dense_algebra(shape):
    W = shuffled(*shape)
    A = sparse.eye_array(W.shape[0]) - 0.8 * W
    Q = sparse.csr_array(A.T @ A)
    pattern, b = lower_triangle(Q), np.random.default_rng(0).normal(size=(W.shape[0], 3))
    band, inverse = analyze(pattern, "scipy"), np.linalg.inv(Q.toarray())
    assert isinstance(band, Band)
    with pytest.raises(np.linalg.LinAlgError):
        band.factorize(pattern.data - 0.3)
    assert band.factorize(pattern.data) == pytest.approx(-np.linalg.slogdet(inverse)[1], abs=1e-8)
    assert_allclose(inverse_on(pattern, *band.lower()), inverse[pattern.T.nonzero()], atol=1e-9)
    for some in (b, b[:, 0], b[:, :0]):
        assert_allclose(band.solve(some), inverse @ some, atol=1e-9)


@pytest.mark.parametrize("kind", ["rook", "queen"])
def test_the_filter_on_a_band(kind):
    W = shuffled(45, 46, kind)
    A, b = np.eye(W.shape[0]) + 0.7 * W.toarray(), np.random.default_rng(0).normal(size=W.shape[0])
    found = Filter(W, "scipy")
    assert found.log_det(-0.7) == pytest.approx(np.linalg.slogdet(A)[1], abs=1e-8)
    assert_allclose(A @ found.solve(-0.7, b), b, atol=1e-10)
    assert_allclose(A.T @ found.solve(-0.7, b, transposed=True), b, atol=1e-10)


def test_only_compact_graphs_get_a_band(lucas):
    assert NormalMatrix(shuffled(71, 71), "scipy").is_banded
    assert not NormalMatrix(shuffled(200, 200), "scipy").is_banded
    assert not NormalMatrix(submatrix(lucas.W, np.arange(8000)), "scipy").is_banded


def test_a_fit_on_a_band_equals_that_on_a_sparse_factor(kind, Regressor, monkeypatch):
    d = make_hsar(46, model=kind, missing=0.6, random_state=0)

    def answers():
        model = Regressor(d.W, backend="scipy").fit(d.data, d.target)
        std = model.predict(d.data, return_std=True)[1]
        return np.r_[model.log_likelihood_, model.standard_errors(), std, model.loo_predict()]

    on_band = answers()
    monkeypatch.setattr("sklearn_hsar._linalg.band._LEAST_ROWS", np.inf)
    assert_allclose(on_band, answers(), rtol=1e-4, atol=1e-5)
