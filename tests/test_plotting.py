import numpy as np
import pytest
from matplotlib import pyplot as plt
from matplotlib.dates import date2num
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.dummy import DummyRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_hsar import HSEMRegressor
from sklearn_hsar.model_selection import Transductive
from sklearn_hsar.plotting import (
    ComparablesDisplay,
    LeaveOneOutDisplay,
    LikelihoodSurfaceDisplay,
    PredictionMapDisplay,
    PriceIndexDisplay,
)
from sklearn_hsar.weights import KNNWeights

from .markets import GRAPH, boom_and_bust, roll, stack
from .problems import houses, small
from .textbook import Textbook


@pytest.fixture(autouse=True)
def _draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def test_map_shows_the_predictions_at_their_places():
    table, y = houses("sem")
    model = HSEMRegressor(KNNWeights(5, coords=["x", "y"])).fit(table, y)
    for coords in (None, ["x", "y"], table[["x", "y"]][::-1], table[["x", "y"]].to_numpy()):
        display = PredictionMapDisplay.from_estimator(model, table, coords, name="$ per m^$")
        for points, values in zip(display.points_, model.predict(table, True), strict=True):
            assert_array_equal(points.get_offsets(), table[["x", "y"]])
            assert_array_equal(points.get_array(), values)


def test_map_needs_coordinates():
    W, X, y = small("sem")
    model = HSEMRegressor(W).fit(X, y)
    with pytest.raises(ValueError, match="Pass coords"):
        PredictionMapDisplay.from_estimator(model, X)
    with pytest.raises(ValueError, match=r"shape \(100, 2\)"):
        PredictionMapDisplay.from_estimator(model, X, X[:5])


@pytest.mark.parametrize("measurement_error", [True, False])
def test_surface_is_the_likelihood(measurement_error, kind, Regressor):
    W, X, y = small(kind)
    model, book = (
        Regressor(W, measurement_error=measurement_error).fit(X, y),
        Textbook(kind, W, X, y),
    )
    display = LikelihoodSurfaceDisplay.from_estimator(model, grid_resolution=5)
    expected = [
        [book.best_beta(r, 1 / t, 1, rescale=True) for r in display.rho] for t in display.theta
    ]
    assert_allclose(display.log_likelihood, expected, atol=1e-5)
    assert display.rho[0] < model.rho_ < display.rho[-1]


def test_leave_one_out_through_wrappers():
    W, X, y = small("sem", side=30)
    model = Transductive(make_pipeline(StandardScaler(), HSEMRegressor(W)), X).fit(X, y)
    display = LeaveOneOutDisplay.from_estimator(model, ax=plt.subplots(1, 3)[1])
    expected = np.c_[model.estimator_[-1].loo_predict(), y][~np.isnan(y)]
    assert_array_equal(display.axes_[0].collections[0].get_offsets(), expected)
    assert np.std((display.observed - display.predicted) / display.std) == pytest.approx(
        1, abs=0.05
    )


def test_a_map_in_degrees_keeps_its_shape_and_shows_every_point():
    table, y = houses("sem")
    table = table.assign(x=10 + table.x, y=59.5 + table.y).rename(columns={"x": "lon", "y": "lat"})
    model = HSEMRegressor(KNNWeights(5, coords=["lon", "lat"], metric="haversine")).fit(table, y)
    for coords in (None, ["lat", "lon"]):
        display = PredictionMapDisplay.from_estimator(model, table, coords)
        assert_array_equal(display.coords, table[["lon", "lat"]])
        assert display.axes_[0].get_aspect() == pytest.approx(2, rel=0.01)
    brightness = display.points_[1].cmap(np.linspace(0, 1, 9))[:, :3].mean(axis=1)
    assert brightness.max() < 0.6
    assert brightness[-1] < 0.1


def test_the_index_display_shows_the_table_and_the_sales():
    X, y, _ = roll(400)
    model = stack(DummyRegressor(), cv=2).fit(X, y)
    display = PriceIndexDisplay.from_estimator(model, "Q", "2021-01-01", 0.8)
    table, (past, forecast) = model.price_index("Q", "2021-01-01", 0.8), display.ax_.lines
    assert_array_equal(np.r_[past.get_ydata()[:-1], forecast.get_ydata()[1:]], table["index"])
    assert_array_equal(display.upper, table.upper)
    assert past.get_xdata()[-1] == forecast.get_xdata()[0] == date2num(X.date.max())
    assert sorted(display.sale_dates) == sorted(X.date.dropna().to_numpy("M8[D]"))
    errors = display.implied - boom_and_bust(display.sale_dates)
    assert abs(errors.mean()) < 0.05
    assert errors.std() < 0.13
    with pytest.raises(TypeError, match="Only a StackedTrendRegressor"):
        PriceIndexDisplay.from_estimator(HSEMRegressor(GRAPH).fit(*houses("sem")))


def test_the_comparables_display_shows_the_table_at_its_places():
    X, y = houses("sem")
    model = HSEMRegressor(GRAPH).fit(X, y)
    display, table = (
        ComparablesDisplay.from_estimator(model, X[3:4], 4),
        model.comparables(X[3:4], 4),
    )
    _, house, *sales = (points.get_offsets() for points in display.ax_.collections)
    assert_array_equal(house, X[["x", "y"]][3:4])
    assert_array_equal(np.vstack(sales), X[["x", "y"]].loc[table.sale])
    assert_array_equal(display.weight, table.weight)
    with pytest.raises(ValueError, match="one row"):
        ComparablesDisplay.from_estimator(model, X)
