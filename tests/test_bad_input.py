"""Input that cannot be used is refused, with the cause."""

import sys
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.exceptions import NotFittedError

from sklearn_hsar import HSAMRegressor, HSEMRegressor, _estimators
from sklearn_hsar.datasets import load_lucas_county, make_hsar
from sklearn_hsar.exceptions import InsufficientMemoryError, SlowBackendWarning
from sklearn_hsar.weights import DistanceBandWeights, lattice_weights, row_standardize

from .conftest import INSTALLED
from .problems import small

W, X, Y = small("sem")
FRAME = pd.DataFrame(X, columns=["a", "b"])


def put(array, where, value):
    changed = array.toarray() if sparse.issparse(array) else array.copy()
    changed[where] = value
    return changed


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": put(X, (3, 1), np.nan)}, "X contains NaN in row 3, column 1"),
        ({"X": put(X, (4, 0), -np.inf)}, "X contains infinity in row 4, column 0"),
        ({"X": np.ma.array(X, mask=put(X > 99, (5, 1), True))}, "X contains NaN in row 5"),
        ({"X": FRAME.assign(b=[pd.NA, *X[1:, 1]])}, "row 0, column 'b'"),
        ({"X": FRAME.assign(wall=[f"lot {k}" for k in FRAME.index])}, "'wall'.*unit_id"),
        ({"X_all": put(X, (7, 0), np.nan)}, "X_all contains NaN in row 7"),
        ({"X_all": X[:50]}, "X_all has 50 rows but W has 100"),
        ({"y": put(Y, 9, np.inf)}, "y contains infinity in row 9"),
        ({"y": Y * np.nan}, "y has no observed value"),
        ({"y": put(Y * np.nan, slice(5), X[:5, 0] ** 2)}, "y has too few.*5 samples.*6 parameters"),
        ({"y": Y[:99]}, "X has 100 rows but y has 99"),
        ({"y": ["cheap"] * 100}, "y must hold real numbers"),
        ({"y": Y * 1e200}, "y is of size.*Rescale"),
        ({"X": FRAME, "y": pd.Series(Y)[::-1]}, "same labels in different orders"),
        ({"W": None}, "W is missing"),
        ({"W": "rook.gal"}, "W must be a matrix"),
        ({"W": W[:99]}, r"W must be square.*\(99, 100\)"),
        ({"W": W * 0}, "W has no links"),
        ({"W": put(W, (2, 3), np.nan)}, "W contains NaN in row 2, column 3"),
        ({"W": put(W, (6, 6), 0.5)}, "W has a nonzero diagonal, first in row 6"),
        ({"W": lattice_weights(9, 9)}, "X has 100 rows but W has only 81"),
        ({"W": lattice_weights(11, 11)}, "X has 100 rows but W has 121"),
        ({"W": pd.DataFrame(W.toarray()).rename(columns=str)}, "rows and columns of W"),
        ({"solver": "fast"}, "solver must be one of 'mml-p', 'direct'"),
        ({"backend": "gpu"}, "backend must be one of"),
        ({"measurement_error": "no"}, "measurement_error must be one of"),
        ({"max_iter": 0}, "max_iter must be an integer"),
        ({"tol": -1}, "tol must be"),
        ({"durbin": "a"}, "durbin must be a list"),
        ({"durbin": ["a"]}, "X has no column names"),
        ({"durbin": [5]}, "durbin names column 5, which is not in X"),
        ({"durbin": [0, 0]}, "twice"),
    ],
)
def test_refusals_leave_no_half_fitted_model(change, message, Regressor):
    options = {"W": W, "X": X, "y": Y, **change}
    features, y = options.pop("X"), options.pop("y")
    model = Regressor(**options)
    with pytest.raises(ValueError, match=message):
        model.fit(features, y)
    assert not [name for name in vars(model) if name.endswith("_")]
    with pytest.raises(NotFittedError):
        model.impute()


def test_failed_refit_keeps_the_earlier_model():
    model = HSAMRegressor(W).fit(FRAME, Y)
    before = model.predict(FRAME)
    with pytest.raises(ValueError, match="no observed value"):
        model.fit(X[:, :1], Y * np.nan)
    np.testing.assert_array_equal(model.predict(FRAME), before)


@pytest.mark.parametrize(
    "call",
    [
        lambda model: model.conf_int(95),
        lambda model: model.conf_int(method="bootstrap"),
        lambda model: model.predict_interval(X, level=1),
        lambda model: model.sample_y(X, 0),
        lambda model: load_lucas_county(missing=90),
        lambda model: make_hsar(5, model="sar"),
        lambda model: lattice_weights(3, 3, "bishop"),
    ],
)
def test_bad_arguments(call):
    with pytest.raises(ValueError, match="must be"):
        call(HSEMRegressor(W).fit(X, Y))


def star(n):
    links = sparse.csr_array((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), (n, n))
    return row_standardize(links + links.T)


def random_links(n):
    ends = np.arange(n).repeat(3)
    others = (ends + np.random.default_rng(0).integers(1, n, ends.size)) % n
    return row_standardize(sparse.csr_array((np.ones(ends.size), (ends, others)), (n, n)))


@pytest.mark.parametrize(
    ("make_options", "message"),
    [
        (lambda: {"W": lattice_weights(100, 200), "solver": "direct"}, 'Use solver="mml-p"'),
        (lambda: {"W": star(20_000)}, "row 0 alone has 19,999 neighbours.*Remove hubs"),
        (lambda: {"W": DistanceBandWeights(0.4, coords=[0, 1])}, "smaller radius"),
        (lambda: {"W": DistanceBandWeights(0.04, coords=[0, 1])}, "A'A nearly dense"),
        (lambda: {"W": random_links(20_000)}, "long-range links"),
    ],
)
@pytest.mark.filterwarnings("ignore::sklearn_hsar.exceptions.SlowBackendWarning")
def test_jobs_beyond_memory_are_refused_before_allocating(make_options, message, monkeypatch):
    monkeypatch.setenv("SKLEARN_HSAR_MEMORY_GB", "0.25")
    rng, model = np.random.default_rng(0), HSEMRegressor(**make_options())
    tracemalloc.start()
    try:
        with pytest.raises(InsufficientMemoryError, match=message) as refusal:
            model.fit(rng.random((20_000, 3)), rng.random(20_000))
        assert tracemalloc.get_traced_memory()[1] < 0.25e9
    finally:
        tracemalloc.stop()
    assert refusal.match(r"needs about [\d.,]+ GB.*limit is 0.25 GB.*SKLEARN_HSAR_MEMORY_GB")


@pytest.mark.parametrize("limit", ["0.02", "0.06"], ids=["by its links", "by its factor"])
@pytest.mark.filterwarnings("ignore::sklearn_hsar.exceptions.SlowBackendWarning")
def test_a_lattice_with_too_many_units_is_told_so(limit, backend, monkeypatch):
    monkeypatch.setenv("SKLEARN_HSAR_MEMORY_GB", limit)
    model, values = HSEMRegressor(lattice_weights(220, 220), backend=backend), np.arange(48_400.0)
    with pytest.raises(InsufficientMemoryError, match="too many units: a fit on 48,400"):
        model.fit(np.sin(values)[:, None], np.cos(values**2))


def test_the_memory_limit_is_adjustable(monkeypatch):
    model = HSEMRegressor(W, solver="direct")
    for setting, message in (("1e-5", "limit is 1e-05 GB"), ("lots", "not a positive number")):
        monkeypatch.setenv("SKLEARN_HSAR_MEMORY_GB", setting)
        with pytest.raises(ValueError, match=message):
            model.fit(X, Y)
    monkeypatch.setenv("SKLEARN_HSAR_MEMORY_GB", "1")
    assert model.fit(X, Y).converged_


def test_without_scikit_sparse(monkeypatch, lucas):
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)
    if "cvxopt" in INSTALLED:
        assert HSEMRegressor(W).fit(X, Y).backend_ == "cvxopt"
    monkeypatch.setitem(sys.modules, "cvxopt.cholmod", None)
    _estimators._mention_fast_path.cache_clear()
    with pytest.raises(ImportError, match="libsuitesparse-dev"):
        HSEMRegressor(W, backend="cholmod").fit(X, Y)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert HSEMRegressor(W).fit(X, Y).backend_ == "scipy"
        assert not caught
        for _ in range(2):
            HSEMRegressor(lucas.W, measurement_error=False).fit(lucas.data, lucas.target)
    assert [warning.category for warning in caught] == [SlowBackendWarning]
    assert "[fast]" in str(caught[0].message)
