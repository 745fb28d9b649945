"""A user's own trend: their columns, their settings, their weights and their back end."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor, StackingRegressor, VotingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_hsar import HSEMRegressor, StackedTrendRegressor
from sklearn_hsar.weights import KNNWeights

from .problems import town

TOWN, PRICE, Y = town(120)
COUNT = np.arange(120)
DAYS = pd.Timestamp("2020") + pd.to_timedelta(COUNT, "D")
TABLE = TOWN.assign(
    zoned=DAYS.tz_localize("Europe/Paris"),
    wait=pd.to_timedelta(COUNT, "h"),
    shore=pd.Categorical(COUNT % 2 == 0),
    grade=pd.Categorical(np.array(["b", "a", "c"])[COUNT % 3], ["c", "b", "a"], ordered=True),
    pool=COUNT % 3 == 0,
    rooms=pd.array([None, *(1 + COUNT[1:] % 5)], dtype="Int16"),
    zip=[f"0213{k % 3}" for k in COUNT],
    area=[f"{900 + 7 * k:,}.5" for k in COUNT],
    month=DAYS.to_period("M"),
    coded=pd.arrays.ArrowExtensionArray(pa.array(["a", "b"] * 60).dictionary_encode()),
)


class Spy(DummyRegressor):
    def predict(self, X):
        self.asked_ = X
        return super().predict(X)


def stack(trend, **options):
    spatial = HSEMRegressor(KNNWeights(6, coords=["x", "y"]))
    return StackedTrendRegressor(spatial, trend, cv=2, random_state=0, **options)


def received(model, table):
    """What the trend gets of these new rows."""
    model.predict(table)
    return model.trends_[0].asked_


@pytest.mark.filterwarnings("ignore:.*cannot be estimated")
def test_columns_arrive_untouched_and_declared_ones_as_declared():
    new = TABLE.assign(x=TABLE.x + 5)
    pd.testing.assert_frame_equal(
        received(stack(Spy(), sale_date=None).fit(TABLE, Y), new)[list(TABLE)], new
    )
    declared = stack(Spy(), sale_date=None, column_types={"area": "number", "zip": "ignore"}).fit(
        TABLE, Y
    )
    assert received(declared, new).area.tolist() == (900.5 + 7 * COUNT).tolist()
    assert "zip" not in received(declared, new)


@pytest.mark.parametrize("library", [pl.from_pandas, pa.Table.from_pandas])
def test_other_libraries_arrive_in_the_nearest_types(library):
    table = TABLE[["x", "y", "zoned", "wait", "grade", "pool", "zip"]]
    found = received(stack(Spy()).fit(library(table), Y), library(table.assign(x=table.x + 5)))
    assert found.zoned[0].year == 2020
    assert found.grade.dtype == "category"
    for name in table.columns[2:]:
        assert found[name].tolist() == table[name].tolist()


@pytest.mark.filterwarnings("ignore:.*cannot be estimated")
def test_a_later_table_arrives_in_the_fitted_types_and_spellings():
    new = TABLE.drop(columns="coded").assign(x=TABLE.x + 5)
    other = new.assign(
        sqft=new.sqft.map("{:,}".format),
        zoned=new.zoned.dt.tz_convert("UTC"),
        shore=new.shore.astype(bool),
        grade=new.grade.astype(str) + " ",
        pool=1.0 * new.pool,
        rooms=new.rooms.astype(float),
        zip=new.zip.astype(int),
    )
    model = stack(Spy()).set_params(sale_date=None).fit(TABLE.drop(columns="coded"), Y)
    pd.testing.assert_frame_equal(received(model, other)[list(new)], new)
    assert received(model, new.assign(sqft=1000.5)).sqft[0] == 1000.5
    assert received(model, new[:1].assign(zoned=None)).zoned.dtype == new.zoned.dtype


def test_text_that_the_trend_reads_itself_is_refused_in_another_spelling():
    table = TOWN.assign(area=TABLE.area)
    model = stack(Spy()).fit(table, Y)
    for area in ("1.200,5", 1200):
        with pytest.raises(ValueError, match="'area' of X is written in another way"):
            model.predict(table.assign(area=area))


def test_a_column_that_one_sale_has_does_not_stop_a_booster():
    table = TOWN.assign(pool=np.where(np.isnan(Y).argmin() == COUNT, 300, np.nan))
    booster = HistGradientBoostingRegressor(min_samples_leaf=3)
    assert stack(booster).fit(table, Y).score(table, PRICE) > 0.5


def test_the_trend_runs_under_the_users_settings():
    by_name = make_column_transformer((StandardScaler(), ["sqft"]))
    expected = stack(make_pipeline(by_name, LinearRegression())).fit(TOWN, Y).predict(TOWN + 1)
    graded = TOWN.assign(grade=TABLE.grade)
    default = stack(None).fit(graded, PRICE).predict(graded.assign(sqft=1000))
    with config_context(transform_output="pandas"):
        model = stack(make_pipeline(SimpleImputer(), by_name, LinearRegression())).fit(TOWN, Y)
        assert_allclose(model.predict(TOWN + 1), expected)
        assert_allclose(stack(None).fit(graded, PRICE).predict(graded.assign(sqft=1000)), default)


LINE = LinearRegression()
PIPELINE = make_pipeline(StandardScaler(), LINE)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "trend",
    [
        GridSearchCV(LINE, {}, cv=2),
        GridSearchCV(PIPELINE, {}, cv=2),
        TransformedTargetRegressor(),
        TransformedTargetRegressor(PIPELINE),
        VotingRegressor([("a", LINE), ("b", "drop")]),
        make_pipeline(StandardScaler(), PIPELINE),
    ],
)
def test_weights_reach_a_trend_in_any_nesting(trend, routing):
    weights = 1.0 + COUNT % 7
    expected = stack(LINE).fit(TOWN, Y, weights).trend_values_
    assert np.abs(expected - stack(LINE).fit(TOWN, Y).trend_values_).max() > 0.01
    with config_context(enable_metadata_routing=routing):
        assert_allclose(stack(trend).fit(TOWN, Y, weights).trend_values_, expected, atol=1e-6)


def test_weights_follow_the_users_routing():
    weights = 1.0 + COUNT % 7
    expected = stack(LINE).fit(TOWN, Y, weights).trend_values_
    with config_context(enable_metadata_routing=True):
        line = LinearRegression().set_fit_request(sample_weight=True)
        scaled = make_pipeline(StandardScaler().set_fit_request(sample_weight=False), line)
        voting = VotingRegressor([("a", scaled)])
        assert_allclose(stack(voting).fit(TOWN, Y, weights).trend_values_, expected, atol=1e-6)


def test_a_nested_trend_that_takes_no_weights_is_refused():
    nearest = KNeighborsRegressor()
    for trend in (GridSearchCV(nearest, {}), StackingRegressor([("a", LINE), ("b", nearest)])):
        with pytest.raises(ValueError, match="trend takes no sample_weight"):
            stack(trend).fit(TOWN, Y, 1.0 + COUNT % 7)


FORKING = """
import joblib, numpy as np
from sklearn.model_selection import cross_val_score
from sklearn_hsar import HSEMRegressor, StackedTrendRegressor
from sklearn_hsar.weights import KNNWeights
X = np.random.default_rng(0).random((100, 4))
X, y = X[:, :3], X[:, 2] + X[:, 3]
model = StackedTrendRegressor(HSEMRegressor(KNNWeights(5, coords=[0, 1])), cv=2, random_state=0)
expected = model.fit(X, y).predict(X)
for backend in ("multiprocessing", "threading"):
    with joblib.parallel_config(backend=backend):
        assert np.allclose(model.set_params(n_jobs=2).fit(X, y).predict(X), expected)
        scores = cross_val_score(model.set_params(n_jobs=None), X, y, cv=2, n_jobs=2)
        assert np.isfinite(scores).all()
"""


def test_no_back_end_hangs_after_openmp_has_run():
    env = {**os.environ, "OMP_NUM_THREADS": "2", "OMP_WAIT_POLICY": "passive"}
    assert subprocess.run([sys.executable, "-c", FORKING], env=env, timeout=600).returncode == 0


@pytest.mark.parametrize(
    "written",
    [
        lambda dates: dates.dt.date,
        lambda dates: dates.dt.tz_localize("America/Chicago"),
        lambda dates: dates.dt.strftime("%b %d %Y"),
        lambda dates: dates.dt.strftime("%Y%m%d").astype(float),
    ],
)
def test_an_undated_row_arrives_with_the_valuation_date(written):
    sold = written(pd.Series(DAYS).where(COUNT > 0))
    model = stack(Spy(), valuation_date="2020-02-01").fit(TOWN.assign(sold=sold), Y)
    found = received(model, TOWN.assign(sold=sold, x=TOWN.x + 5))["sold"]
    assert found.tolist() == [sold[31], *sold[1:]]
