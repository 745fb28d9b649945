"""Columns of every type from every library, and what the observed rows can say of them."""

import geopandas as gpd
import libpysal
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from libpysal.graph import Graph
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import DataConversionWarning
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_hsar import HSAMRegressor, HSEMRegressor
from sklearn_hsar.exceptions import ExtrapolationWarning, RedundantColumnsWarning
from sklearn_hsar.model_selection import Transductive
from sklearn_hsar.plotting import PredictionMapDisplay
from sklearn_hsar.weights import DelaunayWeights, DistanceBandWeights, KNNWeights

from .problems import houses, small
from .textbook import Textbook, parameters

W, X, Y = small("sem")
FRAME, UNSOLD = pd.DataFrame(X, columns=["a", "b"]), np.flatnonzero(np.isnan(Y))
DAYS = np.random.default_rng(0).integers(18_000, 19_000, 100)
LIBRARIES = [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas]


@pytest.mark.parametrize("library", LIBRARIES)
def test_dates_are_days_in_any_unit(library):
    dates = pd.Series(DAYS.astype("M8[D]"))
    right = HSEMRegressor(W).fit(np.c_[X, DAYS], Y)
    with pytest.warns(DataConversionWarning, match="'sold'.*slope per day"):
        model = HSEMRegressor(W).fit(library(FRAME.assign(sold=dates.astype("M8[ms]"))), Y)
    assert_allclose(model.coef_, right.coef_)
    for same in (dates.astype("M8[ns]"), dates.dt.date, dates.dt.tz_localize("UTC")):
        assert_allclose(
            model.predict(library(FRAME.assign(sold=same))), right.predict(np.c_[X, DAYS])
        )


@pytest.mark.parametrize("library", LIBRARIES)
def test_predict_frame(library):
    table = library(FRAME)
    model = HSEMRegressor(W).fit(table, Y)
    for asked in (model, Transductive(HSEMRegressor(W), table).fit(table, Y)):
        found = asked.predict_frame(table, 0.8)
        assert type(found) is type(table)
        columns = [np.asarray(found[name]) for name in ("mean", "std", "lower", "upper")]
        assert_allclose(
            columns, [*model.predict(table, True), *model.predict_interval(table, 0.8).T]
        )
    moved = library(FRAME.assign(a=FRAME.a + 1))
    assert_allclose(asked.predict(moved), model.predict(table) + model.coef_[0])


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": [np.nan] + [1.0] * 149}, "column 'x'. A unit needs its place"),
        ({"a": "01/03/2020"}, "Column 'a'.*pd.to_datetime"),
        ({"a": pd.to_datetime([None] + ["2020"] * 149)}, "date at which to value"),
        ({"b": [f"{'brick' * 200} {k}" for k in range(150)]}, "Column 'b'.*unit_id"),
    ],
)
def test_advice_fits_the_column(change, message, library):
    table, y = houses("sem")
    with pytest.raises(ValueError, match=message) as error:
        HSEMRegressor(KNNWeights(coords=["x", "y"])).fit(library(table.assign(**change)), y)
    assert len(str(error.value)) < 320


@pytest.mark.parametrize("form", ["kernel", "graph", "frame", "sparse", "array"])
def test_advice_on_self_weights_works_when_followed(form):
    xy = np.random.default_rng(0).random((100, 2))
    kernel = libpysal.weights.Kernel(xy, k=6, fixed=False)
    weights = {
        "kernel": kernel,
        "graph": Graph.from_W(kernel),
        "frame": pd.DataFrame(kernel.full()[0]),
        "sparse": kernel.sparse,
        "array": kernel.full()[0],
    }[form]
    with pytest.raises(ValueError, match="own neighbour") as error:
        HSEMRegressor(weights).fit(X, Y)
    scope = {"W": weights, "np": np, "libpysal": libpysal}
    exec(str(error.value).split("Use ")[1].split(", and then")[0], scope)
    right = HSEMRegressor(kernel.full()[0] * (1 - np.eye(100))).fit(X, Y)
    assert HSEMRegressor(scope["W"]).fit(X, Y).rho_ == pytest.approx(right.rho_, abs=1e-6)


def test_geometry_gives_the_coordinates():
    table, y = houses("sem")
    table = table.assign(x=10 + table.x, y=60 + table.y)
    points = gpd.points_from_xy(table.x, table.y, crs=4326)
    mapped = gpd.GeoDataFrame(table[["a", "b"]], geometry=points)
    for Builder, size in ((KNNWeights, 5), (DistanceBandWeights, 15)):
        right = HSEMRegressor(Builder(size, coords=["x", "y"], metric="haversine"))
        right.fit(table[10:], y[10:])
        model = HSEMRegressor(Builder(size, coords="geometry")).fit(mapped[10:], y[10:])
        assert model.covariate_names_.tolist() == ["a", "b"]
        for asked in (mapped, mapped.to_crs(32632)):
            assert_allclose(model.predict(asked, True), right.predict(table, True), atol=1e-6)
    assert_array_equal(PredictionMapDisplay.from_estimator(model, mapped).coords, table[["x", "y"]])
    plots = mapped.to_crs(32632)
    centres = plots.get_coordinates()
    plots["geometry"] = plots.buffer(5)
    for builder, same in ((DelaunayWeights(coords="geometry"), DelaunayWeights(coords=[0, 1])),):
        assert (builder.build(plots) != same.build(centres)).nnz == 0
        assert (builder.build(mapped).sign() != same.build(centres).sign()).nnz <= 4
    fixed = HSEMRegressor(KNNWeights(coords="geometry").build(plots))
    assert_array_equal(fixed.fit(plots, y).coef_, fixed.fit(table[["a", "b"]], y).coef_)


@pytest.mark.parametrize(
    "names", [("lat", "lon"), ("Latitude", "Longitude"), ("gpsLat", "gps_lng")]
)
def test_latitude_first_is_noticed(names):
    table = pd.DataFrame(np.random.default_rng(0).random((90, 2)) + np.array([55, 12]), None, names)
    right = KNNWeights(coords=[1, 0], metric="haversine").build(table.to_numpy())
    for metric in ("auto", "haversine"):
        assert (KNNWeights(coords=list(names), metric=metric).build(table) != right).nnz == 0
    assert (KNNWeights(coords=list(names), metric="euclidean").build(table) != right).nnz
    with pytest.raises(ValueError, match="kilometres or degrees"):
        DistanceBandWeights(0.2, coords=list(names)).build(table)


@pytest.mark.parametrize("dtype", [float, np.float32])
def test_delaunay_on_a_line_is_the_chain(dtype):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        along, angle = rng.permutation(40) + rng.random(40) / 2, rng.uniform(0, 3)
        line = np.outer(along, [np.cos(angle), np.sin(angle)]) + 10 ** rng.uniform(0, 4, 2)
        links = DelaunayWeights(coords=[0, 1]).build(line.astype(dtype)).toarray() > 0
        order = np.argsort(along)
        assert_array_equal(links[order][:, order], np.eye(40, k=1) + np.eye(40, k=-1))


def test_a_wild_value_is_named(Regressor):
    wild = FRAME.set_axis([f"lot {i}" for i in range(100)])
    model = Regressor(W).fit(wild, Y)
    wild.iloc[UNSOLD[3], 1] = 300.0
    wrapped = Transductive(make_pipeline(StandardScaler(), Regressor(W)), wild)
    for call, row in (
        (lambda: model.predict(wild), UNSOLD[3]),
        (lambda: Regressor(W).fit(wild, pd.Series(Y, wild.index)).impute(), UNSOLD[3]),
        (lambda: wrapped.fit(wild, Y).sample_y(wild.iloc[UNSOLD]), 3),
    ):
        message = rf"rows {row} \(label 'lot {UNSOLD[3]}'\).*far outside.*'(b|x1)'"
        with pytest.warns(ExtrapolationWarning, match=message):
            call()


@pytest.mark.parametrize("drop_first", [False, True])
@pytest.mark.parametrize("unsold", ["A", "D"])
def test_a_category_with_no_sale_is_not_estimable(unsold, drop_first):
    district = np.array([name for name in "ABCD" if name != unsold])[DAYS % 3]
    district[UNSOLD[:2]] = unsold
    table = pd.get_dummies(FRAME.assign(district=district), drop_first=drop_first)
    with pytest.warns(RedundantColumnsWarning):
        model = HSEMRegressor(W).fit(table, Y)
    message = f"rows {UNSOLD[0]}, {UNSOLD[1]} cannot be estimated.*district_"
    for call in (model.impute, lambda: model.predict_interval(table)):
        with pytest.warns(ExtrapolationWarning, match=message):
            call()
    assert np.isfinite(model.predict(table[district != unsold].astype("float32"))).all()


def test_the_lag_model_estimates_a_column_of_unsold_units(engine):
    W, X, y = small("sam")
    X = np.c_[X, np.isnan(y) * (np.arange(100) % 2)]
    y = y + np.linalg.solve(np.eye(100) - 0.85 * W.toarray(), 8 * X[:, 2])
    model, book = HSAMRegressor(W, **engine).fit(X, y), Textbook("sam", W, X, y)
    assert model.coef_[2] == pytest.approx(8, abs=3 * model.standard_errors()[3])
    assert model.log_likelihood_ == pytest.approx(book.search(starts=1), abs=1e-6)
    assert_allclose(model.predict(X, True), book.predict(parameters(model)), atol=1e-6)
    assert "chi2(3)" in model.summary(method="wald").tests["no spatial dependence"].reference
