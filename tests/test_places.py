"""Coordinates that are missing, wrong or in another CRS, and graphs that come with labels."""

import numpy as np
import pandas as pd
import pytest
from libpysal.graph import Graph, read_parquet
from numpy.testing import assert_allclose

from sklearn_hsar import HSEMRegressor, StackedTrendRegressor
from sklearn_hsar.exceptions import PlaceWarning, UnitMatchWarning
from sklearn_hsar.model_selection import Transductive
from sklearn_hsar.weights import DistanceBandWeights, KNNWeights

from .problems import lots, small, town

TOWN, PRICE, Y = town()
PARCELS, UNSOLD = TOWN.assign(pin=np.arange(400)), np.flatnonzero(np.isnan(Y))[:40]
GRAPH = KNNWeights(6, coords=["x", "y"])
LOTS, LOT_PRICES = lots()


def plain():
    return HSEMRegressor(GRAPH, unit_id="pin")


def stack():
    return StackedTrendRegressor(plain(), cv=2, random_state=0)


def test_coordinates_that_arrive_later_make_a_new_location():
    blank, asked = PARCELS.copy(), PARCELS.iloc[UNSOLD]
    blank.loc[UNSOLD, ["x", "y"]] = np.nan
    with pytest.warns(UnitMatchWarning, match="no coordinates"):
        model = stack().fit(blank, Y)
    found = model.predict(asked, True)
    assert_allclose(found, model.predict(asked.assign(pin=asked.pin + 1000), True))
    errors = [np.std(mean - PRICE[UNSOLD]) for mean in (found[0], model.impute()[UNSOLD])]
    assert errors[0] < 0.8 * errors[1]


def with_older_rows(model, **change):
    older = PARCELS.iloc[UNSOLD].assign(**change)
    return model.fit(pd.concat([older, PARCELS], ignore_index=True), np.r_[Y[UNSOLD], Y])


def test_a_row_without_coordinates_is_where_its_unit_is():
    model, right = with_older_rows(stack(), x=np.nan), with_older_rows(stack())
    found, expected = model.predict(PARCELS.assign(y=np.nan), True), right.predict(PARCELS, True)
    # The trees see the unit's place, which is rounded more finely than a row's.
    assert_allclose(found[0], expected[0], atol=1e-3)
    assert_allclose(found[1], expected[1], rtol=0.05)


@pytest.mark.parametrize("make", [plain, stack])
def test_one_id_in_two_places_is_refused(make):
    with pytest.raises(ValueError, match="'pin' has 0 in two distant.*rows 0, 1, .* 35 more"):
        with_older_rows(make(), x=0.0, y=0.0)


def test_a_units_rows_may_differ_a_little():
    with_older_rows(plain(), x=PARCELS.x + 100).predict(PARCELS.assign(y=PARCELS.y - 100))
    blocks = PARCELS.assign(pin=(PARCELS.x // 1000) * 1e4 + PARCELS.y // 1000)
    assert plain().fit(blocks, Y).summary(method="wald").counts["units"] == 25


@pytest.mark.parametrize("make", [plain, stack])
def test_new_rows_far_from_all_fitted_ones_are_told(make):
    model, new = make().fit(PARCELS, Y), PARCELS[:9].assign(pin=range(1000, 1009))
    model.predict(new.assign(x=new.x + 2000))
    for wrong in (
        {"x": new.x / 1000, "y": new.y / 1000},
        {"x": new.y, "y": new.x},
        {"x": 0, "y": 0},
    ):
        with pytest.warns(PlaceWarning, match="further from the other units"):
            model.predict(new.assign(**wrong))


def test_placeholder_coordinates_are_told_at_fit_and_later():
    table = PARCELS.copy()
    table.loc[:4, ["x", "y"]] = 0.0
    with pytest.warns(PlaceWarning, match="Rows 0, 1, 2, 3, 4 of X are further"):
        model = plain().fit(table, Y)
    with pytest.warns(PlaceWarning, match="Rows 0 of X are further"):
        model.predict(table[:1].assign(pin=-1))


def test_a_crs_on_one_side_only_is_refused():
    bare = LOTS.set_crs(None, allow_override=True)
    for fitted, asked in ((LOTS, bare), (bare, LOTS)):
        model = HSEMRegressor(KNNWeights(coords="geometry")).fit(fitted, LOT_PRICES)
        with pytest.raises(ValueError, match="'geometry' of X has (no|a) CRS"):
            model.predict(asked)


def test_grads_are_converted_to_degrees():
    points, band = LOTS.set_geometry(LOTS.centroid), DistanceBandWeights(0.3, coords="geometry")
    right = HSEMRegressor(band).fit(points.to_crs(4275), LOT_PRICES)
    model = HSEMRegressor(band).fit(points.to_crs(4275).to_crs(4807), LOT_PRICES)
    assert_allclose(
        model.predict(points.to_crs(4275)), right.predict(points.to_crs(4275)), atol=1e-6
    )


def test_the_active_geometry_is_used():
    table = LOTS.rename_geometry("lot").assign(office=LOTS.centroid.to_numpy()[::-1])
    for active in ("lot", "office"):
        found = KNNWeights(coords="geometry").build(table.set_geometry(active))
        assert (found != KNNWeights(coords=active).build(table)).nnz == 0
    with pytest.raises(ValueError, match="active geometry. Pass coords='office'"):
        KNNWeights(coords="geometry").build(
            LOTS.assign(office=LOTS.centroid).set_geometry("office")
        )


@pytest.mark.parametrize("form", ["plain", "X_all", "transductive", "stack"])
def test_a_reprojected_polygon_is_the_same_parcel(form):
    model = HSEMRegressor(KNNWeights(6, coords="geometry"), X_all=LOTS if form == "X_all" else None)
    model = {
        "transductive": Transductive(model, LOTS),
        "stack": StackedTrendRegressor(model, cv=2, random_state=0),
    }.get(form, model)
    model.fit(LOTS.to_crs(3857) if form in ("X_all", "transductive") else LOTS, LOT_PRICES)
    for asked in (LOTS.to_crs(4326), LOTS.to_crs(4326).to_crs(LOTS.crs)):
        assert_allclose(model.predict(asked[::2]), model.predict(LOTS)[::2], atol=1e-9)


def test_labelled_graphs_are_built_by_label(tmp_path):
    W, X, y = small("sem")
    ids = np.random.default_rng(0).permutation(100) * 3 + 1000
    graph = Graph.from_sparse(W, ids=ids.tolist())
    graph.to_parquet(tmp_path / "graph")
    sparse_frame = pd.DataFrame.sparse.from_spmatrix(W, ids, ids)
    for weights in (read_parquet(tmp_path / "graph"), graph.to_W(), sparse_frame):
        model = HSEMRegressor(weights).fit(pd.DataFrame(X, ids), y)
        assert model.rho_ == pytest.approx(HSEMRegressor(W).fit(X, y).rho_, abs=1e-6)
