import copy
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import Ridge

from sklearn_hsar import HSAMRegressor, HSEMRegressor, StackedTrendRegressor
from sklearn_hsar._saving.versioned import FORMAT_VERSION
from sklearn_hsar._units.cells import RowIndex
from sklearn_hsar.model_selection import Transductive
from sklearn_hsar.weights import KNNWeights

from .problems import houses, small
from .stored_models import outputs, stored_path
from .textbook import quantile


def widened(intervals, mean, model, level):
    """Earlier releases took the variances as known."""
    mean = np.asarray(mean)[:, None]
    return mean + (intervals - mean) * quantile(model, level) / stats.norm.ppf((1 + level) / 2)


def assert_same_outputs(actual, expected, tolerance):
    assert actual.keys() == expected.keys()
    for name in expected:
        assert_allclose(actual[name], expected[name], tolerance, tolerance, err_msg=name)


@pytest.mark.parametrize("form", ["plain", "stacked", "transductive"])
def test_round_trips(form, kind, Regressor, tmp_path):
    table, y = houses(kind, n=80)
    model = Regressor(KNNWeights(5, coords=["x", "y"]), durbin=["a"])
    model = {
        "plain": model,
        "stacked": StackedTrendRegressor(model, Ridge(), random_state=0),
        "transductive": Transductive(model, table),
    }[form]
    assert repr(pickle.loads(pickle.dumps(model))) == repr(model)
    size = len(pickle.dumps(model.fit(table, y)))
    asked = table + 0.01 * (table.index.to_numpy() % 2)[:, None]
    expected = outputs(model, asked)
    assert len(pickle.dumps(model)) == size, "factors and other caches are not saved"
    joblib.dump(model, tmp_path / "model")
    mapped = joblib.load(tmp_path / "model", mmap_mode="r")
    for loaded in (pickle.loads(pickle.dumps(model)), mapped, copy.deepcopy(model)):
        assert_same_outputs(outputs(loaded, asked), expected, 1e-6)


def test_loads_where_scikit_sparse_is_absent(backend, monkeypatch):
    W, X, y = small("sam")
    model = HSAMRegressor(W, backend=backend).fit(X, y)
    saved, expected = pickle.dumps(model), outputs(model, X)
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)
    monkeypatch.setitem(sys.modules, "cvxopt.cholmod", None)
    loaded = pickle.loads(saved)
    assert loaded._model.workspace.backend == "scipy"
    assert_same_outputs(outputs(loaded, X), expected, 1e-4)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_stored_models_of_every_format(version):
    stored = pickle.loads(Path(stored_path(version)).read_bytes())
    if version > 1:
        is_same = stored["scikit-learn"].split(".")[:2] == sklearn.__version__.split(".")[:2]
        usable = [case for case in stored["cases"] if is_same or b"HistGradient" not in case[0]]
        stored = [(pickle.loads(model), np.array(X), found) for model, X, found in usable]
    assert len(stored) >= 4
    for model, X, expected in stored:
        found = outputs(model, X)
        if version == 1 and "loo" in expected:
            # Its leave-one-out kept coefficients that had seen the response, and so erred less.
            y = model.impute()
            assert np.nanstd(found.pop("loo") - y) > np.nanstd(expected.pop("loo") - y)
        if version < 4 and isinstance(model, StackedTrendRegressor):
            # Its intervals are learnt anew.
            (mean, std), (old_mean, old_std) = found.pop("predict"), expected.pop("predict")
            assert_allclose(mean, old_mean, 1e-4)
            assert 0.6 < np.median(std / old_std) < 1.6
        if version < 4 and "interval" in expected:
            # Those of sold units are wider still, since they allow for the split of the variance.
            least = widened(expected.pop("interval"), model.predict(X), model, 0.95)
            gains = np.abs(found.pop("interval") - least)
            assert_allclose(gains[:, 0], gains[:, 1], atol=1e-4)
            assert (np.ptp(model.predict_interval(X), axis=1) > np.ptp(least, axis=1) - 1e-4).all()
            assert (gains < 0.05 * np.ptp(least, axis=1).max()).all()
        assert_same_outputs(found, expected, 1e-4)


def test_a_newer_format_is_refused():
    state = HSEMRegressor().__getstate__()
    assert state["_format_version"] == FORMAT_VERSION
    with pytest.raises(ValueError, match="Upgrade sklearn-hsar"):
        HSEMRegressor().__setstate__({**state, "_format_version": FORMAT_VERSION + 1})


def test_threads_can_share_a_model():
    W, X, y = small("sam", side=20)
    shared, own = (HSAMRegressor(W).fit(X, y) for _ in range(2))
    calls = [lambda m: m.conf_int(), lambda m: m.impacts().total_se, lambda m: m.loo_predict()]
    calls += [lambda m, i=i: np.array(m.predict(X + i, return_std=True)) for i in range(9)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda call: call(shared), calls))
    for call, result in zip(calls, results, strict=True):
        assert_array_equal(np.round(result, 6), np.round(call(own), 6))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_format_1_keeps_its_slope_for_dates():
    # Release 0.1 fitted this to a polars frame, with a slope for each microsecond.
    stored = Path(stored_path(1)).with_name("dates_format_1.pickle")
    model, columns, expected = pickle.loads(stored.read_bytes())
    assert_allclose(model.predict(pl.DataFrame(columns)), expected, atol=1e-6)


def test_the_rounding_that_matching_allows_is_part_of_the_format():
    """It decides whether a saved model takes a row for a fitted unit."""
    # The middle 80% of the values span 800.
    for start, allowed in ((1e6, 2e-7 * 1e6 + 5e-7 * 800), (0.0, 5e-7 * 800)):
        index = RowIndex(start + np.arange(1001.0)[:, None])
        cells = start + allowed * np.array([[0.99], [1.01]])
        assert index.same(cells, np.zeros(2, dtype=int)).ravel().tolist() == [True, False]


INDEXES = {
    "range": pd.RangeIndex(5, 165, 2, name="row"),
    "text": pd.Index([f"lot {k}" for k in range(80)]),
    "pairs": pd.MultiIndex.from_product([["a", "b"], range(40)], names=["street", "number"]),
    "days": pd.date_range("2020", periods=80),
    "dated pairs": pd.MultiIndex.from_product([["a", "b"], pd.date_range("2020", periods=40)]),
    "zoned": pd.date_range("2020", periods=80, tz="Europe/Paris"),
    "months": pd.period_range("2020", periods=80, freq="M"),
    "nullable": pd.Index(range(80), dtype="Int64"),
    "category": pd.CategoricalIndex([f"lot {k}" for k in range(80)], ordered=True),
}


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_skops_saves_a_fitted_model(index):
    table, y = houses("sem", n=80)
    table, y = table.set_axis(index), pd.Series(y, index, name="price")
    graded = table.assign(grade=pd.Categorical(["a", "b"] * 40), street=["high", None] * 40)
    plain = HSEMRegressor(KNNWeights(5, coords=["x", "y"]))
    stack = StackedTrendRegressor(plain, cv=2, random_state=0)
    own = StackedTrendRegressor(plain, DummyRegressor(), cv=2)
    for model, X in ((plain, table), (own, graded), (Transductive(stack, graded), graded)):
        saved = skops.io.dumps(model.fit(X, y))
        loaded = skops.io.loads(saved, trusted=skops.io.get_untrusted_types(data=saved))
        assert_allclose(loaded.predict(X[::-2], True), model.predict(X[::-2], True), atol=1e-7)
        pd.testing.assert_series_equal(loaded.impute(), model.impute())
    pd.testing.assert_frame_equal(loaded.X_all, graded)


def test_frames_among_the_arguments_come_back_as_they_were():
    days = pd.Series(pd.to_datetime(["2020-03-29 12:00", None, "2021-01-01 00:00"]))
    frame = pd.DataFrame(
        {
            "zoned": days.dt.tz_localize("Europe/Paris"),
            "month": days.dt.to_period("M"),
            "count": pd.array([2**60 + 1, None, 3], dtype="Int64"),
            "text": pd.array(["a", None, "None"], dtype="string"),
            "mixed": ["a", 1, None],
            "band": pd.cut([1, 2, 3], 2),
            "arrow": pd.array([1.5, None, 2], dtype="float64[pyarrow]"),
        }
    )
    for X_all in (frame, frame.set_index("zoned"), frame.set_index(["month", "mixed"]), frame[[]]):
        loaded = pickle.loads(pickle.dumps(HSEMRegressor(X_all=X_all)))
        pd.testing.assert_frame_equal(loaded.X_all, X_all)


def test_dates_as_arguments_and_odd_steps_of_labels_are_saved():
    table, y = houses("sem", n=80)
    index = pd.bdate_range("2020-01-01", periods=80, freq="C", holidays=["2020-01-20"])
    table, y = table.assign(sold=index).set_axis(index), pd.Series(y, index)
    spatial = HSEMRegressor(KNNWeights(5, coords=["x", "y"]))
    model = StackedTrendRegressor(spatial, cv=2, valuation_date=index[-1]).fit(table, y)
    saved = skops.io.dumps(model)
    loaded = skops.io.loads(saved, trusted=skops.io.get_untrusted_types(data=saved))
    assert loaded.valuation_date == index[-1]
    pd.testing.assert_series_equal(loaded.impute(), model.impute(), check_freq=False)
