"""Input that is untidy but usable gives the answer that tidy input does."""

import pickle

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.metrics import r2_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_hsar import HSEMRegressor
from sklearn_hsar.exceptions import RedundantColumnsWarning

from .problems import small
from .textbook import Textbook, parameters

W, X, Y = small("sem")
# Whole numbers, which every type holds exactly.
X, Y = np.round(10 * X), np.round(10 * Y)
GAP = np.isnan(Y)
CLEAN = HSEMRegressor(W).fit(X, Y)


@pytest.mark.parametrize(
    "y",
    [
        Y.astype(np.float32),
        [None if np.isnan(value) else value for value in Y],
        np.ma.array(np.nan_to_num(Y, nan=999).astype(int), mask=GAP),
        pd.Series(Y, index=np.arange(100) + 5, name="price"),
        pd.Series(Y).astype("Int64"),
        pd.Series(Y).astype("Float32"),
        pd.Series(np.where(GAP, pd.NA, Y)),
        pd.DataFrame({"price": Y}),
        pl.Series("price", Y).fill_nan(None).cast(pl.Int64),
        pl.DataFrame({"price": Y}),
    ],
    ids=lambda y: f"{type(y).__name__}-{getattr(y, 'dtype', '')}",
)
def test_forms_of_y(y):
    model = HSEMRegressor(W).fit(X, y)
    assert_array_equal(parameters(model), parameters(CLEAN))
    filled = model.impute()
    assert type(filled) is type(y)
    assert getattr(filled, "name", None) == getattr(y, "name", None)
    if isinstance(y, pd.Series | pd.DataFrame):
        assert filled.index.equals(y.index)
    values = np.asarray(filled).astype(float).ravel()
    assert_array_equal(values[~GAP], Y[~GAP])
    assert_allclose(values[GAP], CLEAN.predict(X)[GAP], rtol=1e-6)
    assert model.score(X, y) == r2_score(Y[~GAP], CLEAN.predict(X)[~GAP])


@pytest.mark.parametrize(
    "features",
    [
        X.astype(np.float32),
        X.astype(int),
        X.tolist(),
        np.asfortranarray(X),
        sparse.csr_matrix(X),
        sparse.coo_array(X),
        pd.DataFrame(X, columns=["a", "b"]).astype({"a": "Int32", "b": "Float64"}),
        pl.DataFrame(X, schema=["a", "b"]),
    ],
    ids=lambda x: type(x).__name__,
)
def test_forms_of_X(features):
    assert_array_equal(HSEMRegressor(W).fit(features, Y).predict(features), CLEAN.predict(X))


def messy_weights():
    """Every entry split in two and out of order, with explicit zeros and 64-bit indices."""
    rows = np.split(np.arange(W.nnz), W.indptr[1:-1])
    indices = [np.r_[W.indices[row][::-1], i, W.indices[row]] for i, row in enumerate(rows)]
    data = [np.r_[W.data[row][::-1], 0, W.data[row]] / 2 for row in rows]
    indptr = np.cumsum([0, *map(len, data)])
    return sparse.csr_array((np.concatenate(data), np.concatenate(indices), indptr), W.shape)


@pytest.mark.parametrize(
    "weights",
    [
        messy_weights(),
        W.toarray(),
        W.toarray().tolist(),
        W.tocoo(),
        W.tolil(),
        sparse.csc_matrix(W),
        pd.DataFrame(W.toarray()),
        pd.DataFrame(W.toarray()).iloc[:, ::-1],
        pd.DataFrame(W.toarray()).astype(pd.SparseDtype(float, 0.0)),
    ],
    ids=lambda w: type(w).__name__,
)
def test_forms_of_W(weights):
    before = pickle.dumps(weights)
    assert_array_equal(parameters(HSEMRegressor(weights).fit(X, Y)), parameters(CLEAN))
    assert pickle.dumps(weights) == before


def test_single_precision_and_rescaled_W():
    assert HSEMRegressor(W.astype(np.float32)).fit(X, Y).rho_ == pytest.approx(CLEAN.rho_, abs=1e-6)
    for scale in (1e-6, 1e6, -1.0):
        assert HSEMRegressor(W * scale).fit(X, Y).rho_ * scale == pytest.approx(CLEAN.rho_, 1e-6)


def test_read_only_memory_maps(tmp_path, Regressor, backend):
    joblib.dump((W, X, Y), tmp_path / "data")
    mapped_W, mapped_X, mapped_y = joblib.load(tmp_path / "data", mmap_mode="r")
    model = Regressor(mapped_W, backend=backend).fit(mapped_X, mapped_y)
    assert_array_equal(model.predict(mapped_X), Regressor(W, backend=backend).fit(X, Y).predict(X))


def test_results_do_not_depend_on_earlier_calls(engine):
    fresh, used = (HSEMRegressor(W, **engine).fit(X, Y) for _ in range(2))
    used.predict(X, return_std=True)
    assert_array_equal(used.conf_int(), fresh.conf_int())
    assert_array_equal(used.sample_y(X, random_state=0), fresh.sample_y(X, random_state=0))


def test_later_changes_to_the_inputs_do_not_reach_the_model():
    weights, features, y = W.copy(), X.copy(), Y.copy()
    model = HSEMRegressor(weights).fit(features, y)
    weights.data[:], features[:], y[:] = 0, 0, 0
    model.impute()[:] = model.predict(X)[:] = model.cov_params()[:] = model.conf_int()[:] = 0
    assert_array_equal(model.predict(X, return_std=True), CLEAN.predict(X, return_std=True))
    assert_array_equal(model.conf_int(), CLEAN.conf_int())


@pytest.mark.parametrize("side", [10, 25])
@pytest.mark.parametrize(
    ("x_scale", "x_shift", "y_scale", "y_shift"),
    [([1e8, 1e-8], 0, 1, 0), (1, 1e6, 1, 0), (1, 0, 1e8, 0), (1e8, 0, 1e-8, 0), (1, 0, 1, 1e6)],
)
def test_units_of_measure(side, x_scale, x_shift, y_scale, y_shift, kind, Regressor):
    W, X, y = small(kind, side=side)
    model, moved_X = Regressor(W).fit(X, y), X * x_scale + x_shift
    moved = Regressor(W).fit(moved_X, y * y_scale + y_shift)
    assert moved.rho_ == pytest.approx(model.rho_, abs=1e-6)
    mean, std = moved.predict(moved_X, return_std=True)
    expected = model.predict(X, return_std=True)
    assert_allclose([(mean - y_shift) / y_scale, std / y_scale], expected, atol=1e-5)
    assert moved.standard_errors()[-3] == pytest.approx(model.standard_errors()[-3], rel=1e-3)


def test_islands_and_components_without_observations(kind, Regressor, engine):
    W, X, y = small(kind)
    W = sparse.block_diag([W, W[:20][:, :20], sparse.csr_array((4, 4))], format="csr")
    X, y = np.r_[X, X[:24] + 1], np.r_[y, [np.nan] * 22, 1.0, 2.0]
    model, book = Regressor(W, islands="zero", **engine).fit(X, y), Textbook(kind, W, X, y)
    assert_allclose(model.predict(X, return_std=True), book.predict(parameters(model)), atol=1e-6)
    assert list(model.summary(method="wald").counts.values()) == [124, 72, 4, 6, 3]


@pytest.mark.parametrize("shift", [0, 1e6])
def test_redundant_columns(shift, kind, Regressor):
    W, X, y = small(kind)
    group = np.arange(100) % 2
    full = pd.DataFrame(X, columns=["a", "b"]).assign(
        odd=group, even=1 - group, constant=0.1, both=X @ [0.3, 7], unsold=np.isnan(y) * group
    )
    if kind == "sam":
        # There a column that is zero on the sold units still acts on them.
        full = full.assign(unsold=0.0)
    with pytest.warns(RedundantColumnsWarning, match="'even', 'constant', 'both', 'unsold'") as got:
        model = Regressor(W).fit(full + shift, y)
    assert len(got) == 1
    lean = Regressor(W).fit(full.iloc[:, :3], y)
    assert_allclose(model.coef_, np.r_[lean.coef_, 0, 0, 0, 0], atol=1e-6)
    assert_array_equal(model.coef_[3:], 0)
    errors = np.r_[lean.standard_errors()[1:4], [np.nan] * 4, lean.standard_errors()[4:]]
    assert_allclose(model.standard_errors()[1:], errors, rtol=1e-3)
    known = full["unsold"] == 0
    expected = lean.predict(full.iloc[:, :3])[known]
    assert_allclose(model.predict(full[known] + shift), expected, atol=1e-5)
    assert np.isnan(model.impacts().total_se).tolist() == [False] * 3 + [True] * 4


def test_last_step_of_a_pipeline(kind, Regressor):
    W, X, y = small(kind)
    pipe, plain = make_pipeline(StandardScaler(), Regressor(W)).fit(X, y), Regressor(W).fit(X, y)
    assert_allclose(pipe.predict(X, return_std=True), plain.predict(X, return_std=True), atol=1e-6)
    assert_allclose(pipe[-1].impute(), plain.impute(), atol=1e-6)
    assert pipe.score(X, y) == pytest.approx(plain.score(X, y))
