"""Text and categories in the plain models, against dummies that pandas makes."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from sklearn_hsar import HSEMRegressor, SelectionRegressor
from sklearn_hsar.exceptions import ExtrapolationWarning, RedundantColumnsWarning
from sklearn_hsar.weights import KNNWeights

from .problems import houses, small

W, X, Y = small("sem")
FRAME, LEVEL = pd.DataFrame(X, columns=["a", "b"]), np.random.default_rng(0).integers(3, size=100)
Y, WARD = Y + 2.0 * LEVEL, np.array(["north", "east", "west"])[LEVEL]


def coded(table):
    return pd.get_dummies(table, drop_first=True, dtype=float)


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_levels_fit_as_dummies_do(Regressor, library, dtype):
    table = FRAME.assign(ward=pd.Series(WARD, dtype=dtype))
    right = Regressor(W, durbin=["ward_north", "ward_west"]).fit(coded(table), Y)
    model = pickle.loads(pickle.dumps(Regressor(W, durbin=["ward"]).fit(library(table), Y)))
    assert model.covariate_names_.tolist() == ["a", "b", "ward[north]", "ward[west]"]
    assert model.column_types_["ward"] == "category"
    assert_allclose([*model.coef_, *model.lag_coef_], [*right.coef_, *right.lag_coef_])
    moved = table.assign(ward=np.roll(WARD, 1))
    assert_allclose(model.predict(library(moved), True), right.predict(coded(moved), True))
    assert_allclose(model.impacts().total, right.impacts().total)


@pytest.mark.parametrize(
    ("cells", "types", "names"),
    [
        (pd.Categorical(WARD, ["west", "unused", "east", "north"]), None, ["east", "north"]),
        (pd.Categorical(5 * LEVEL), None, ["5", "10"]),
        (5 * LEVEL, {"zip": "category"}, ["5", "10"]),
        ([f"0213{k}" for k in LEVEL], None, ["02131", "02132"]),
        (np.where(LEVEL == 1, None, WARD), None, ["west", "missing"]),
    ],
)
def test_the_order_and_names_of_levels(cells, types, names):
    model = HSEMRegressor(W, column_types=types).fit(FRAME.assign(zip=cells), Y)
    assert model.covariate_names_[2:].tolist() == [f"zip[{name}]" for name in names]
    right = HSEMRegressor(W).fit(coded(FRAME.assign(ward=WARD)), Y)
    assert model.log_likelihood_ == pytest.approx(right.log_likelihood_)


def test_the_reference_is_the_first_level_with_a_response():
    table, weights = FRAME.assign(ward=WARD), 1.0 * (WARD != "east")
    with pytest.warns(RedundantColumnsWarning, match=r"ward\[east\]"):
        model = HSEMRegressor(W).fit(table, Y, weights)
    assert model.covariate_names_[2:].tolist() == ["ward[east]", "ward[west]"]
    assert model.support(table)["supported"].tolist() == (WARD != "east").tolist()


def test_a_new_level_is_an_average_one_and_is_flagged():
    table, y = houses("sem")
    table["ward"] = np.resize(WARD, len(table))
    model, row = HSEMRegressor(KNNWeights(coords=["x", "y"])).fit(table, y), table[:1]
    shares = table["ward"][~np.isnan(y)].value_counts(normalize=True)
    average = sum(share * model.predict(row.assign(ward=ward)) for ward, share in shares.items())
    with pytest.warns(ExtrapolationWarning, match="'ward'"):
        assert_allclose(model.predict(row.assign(ward="south")), average)
    assert "level of ward" in model.support(row.assign(ward="south"))["reason"].item()


def test_selection_takes_levels():
    table = FRAME.assign(ward=WARD)
    found, right = (
        SelectionRegressor(HSEMRegressor(W), slope=0.5).fit(X, Y).predict(X)
        for X in (table, coded(table))
    )
    assert_allclose(found, right)
