"""The matcher's rules, one by one, each against the answer of a fit that needs no matching."""

import pickle

import geopandas as gpd
import libpysal
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.ensemble import BaggingRegressor
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_hsar import HSAMRegressor, HSEMRegressor, StackedTrendRegressor
from sklearn_hsar.datasets import make_hsar
from sklearn_hsar.exceptions import UnitMatchWarning
from sklearn_hsar.model_selection import ObservedKFold, Transductive
from sklearn_hsar.weights import KNNWeights, lattice_weights

from .problems import houses
from .test_table_handling import COLUMNS, as_form, town

BUILDER = KNNWeights(5, coords=["x", "y"])
TOWN, W = town(1)
X, Y = TOWN[COLUMNS], TOWN.price
RIGHT = HSEMRegressor(W).fit(X, Y)
SHUFFLE = np.random.default_rng(0).permutation(len(X))


def flats():
    rng, building = np.random.default_rng(0), np.repeat(np.arange(60), 6)
    x, y = rng.uniform(0, 1000, (60, 2))[building].T
    table = pd.DataFrame({"beds": rng.integers(1, 4, 360) * 1.0, "x": x, "y": y})
    return table, table.beds + rng.normal(size=60)[building] + 0.3 * rng.normal(size=360)


@pytest.mark.filterwarnings("ignore:.*shared_spots")
def test_a_held_out_flat_is_not_its_sold_twin():
    train, test, y, _ = train_test_split(*flats(), random_state=0)
    model = HSEMRegressor(BUILDER).fit(train, y)
    new = model.predict(test.assign(beds=test.beds + 1e-4), return_std=True)
    assert_allclose(model.predict(test, return_std=True), new, atol=1e-3)
    model.fit(train.reset_index(drop=True), y.to_numpy())
    with pytest.warns(UnitMatchWarning, match="Nothing says which unit.*unit_id"):
        found = model.predict(test.reset_index(drop=True))
    assert np.mean(np.abs(found - new[0]) < 1e-3) > 0.95


@pytest.mark.parametrize("rows", ["within buildings", "all but one", "shuffled"])
@pytest.mark.filterwarnings("ignore:.*shared_spots")
def test_distinct_flats_are_found_after_a_reset_index(rows):
    table, y = flats()
    table["beds"] += np.random.default_rng(1).random(360)
    model = HSEMRegressor(BUILDER).fit(table, y)
    order = {
        "within buildings": np.lexsort([table.beds, np.arange(360) // 6]),
        "all but one": np.arange(1, 360),
        "shuffled": np.random.default_rng(0).permutation(360),
    }[rows]
    found = model.predict(table.iloc[order].reset_index(drop=True))
    assert_array_equal(found, model.predict(table)[order])


@pytest.mark.parametrize("form", ["frame", "array", "transductive"])
def test_inspection_with_a_builder_is_that_with_its_graph_fixed(form, kind, Regressor):
    table, y = houses(kind)
    plain, builder = table[["a", "b"]], KNNWeights(5, coords=[2, 3])
    built, fixed = Regressor(builder, durbin=[1]), Regressor(builder.build(table), durbin=[1])
    if form == "array":
        table, plain = table.to_numpy(), plain.to_numpy()
    if form == "transductive":
        scale = make_column_transformer((StandardScaler(), [0, 1]), remainder="passthrough")
        built = Transductive(make_pipeline(scale, built), table)
    built.fit(table, y), fixed.fit(plain, y)
    rows = slice(None) if form == "array" else slice(40, 120)
    curves, drops = [], []
    for model, given in ((built, table[rows]), (fixed, plain[rows])):
        curves.append(partial_dependence(model, given, [0], grid_resolution=4)["average"])
        drops.append(permutation_importance(model, given, y[rows], random_state=0).importances[:2])
    assert_allclose(*curves, atol=1e-5)
    assert_allclose(*drops, atol=1e-5)


@pytest.mark.parametrize("stacked", [False, True])
def test_rounding_makes_no_new_location(stacked):
    table, y = houses("sam")
    table = table * [1, 1, 1e4, 1e4] + [0, 0, 5e5, 4e6]
    model = HSAMRegressor(KNNWeights(5, coords=[2, 3]))
    model = StackedTrendRegressor(model, LinearRegression(), 3, 0) if stacked else model
    rotate = make_column_transformer((PCA(), [0, 1]), remainder="passthrough")
    pipe, unsold = make_pipeline(rotate, model).fit(table, y), np.flatnonzero(np.isnan(y))
    for rows in (unsold, unsold[:1]):
        for asked in (table.iloc[rows], table.iloc[rows].astype("float32")):
            assert_allclose(pipe.predict(asked), model.impute()[rows], atol=1e-5)


@pytest.mark.parametrize("form", ["frame", "Graph by id"])
def test_the_index_of_y_survives_a_transformer(form):
    weights, table = as_form(form, W, TOWN)
    table = table.iloc[SHUFFLE]
    pipe = make_pipeline(StandardScaler(), HSEMRegressor(weights)).fit(table[COLUMNS], table.price)
    assert_allclose(pipe.predict(table[COLUMNS]), RIGHT.predict(X)[SHUFFLE], atol=1e-6)
    assert_allclose(pipe.predict(X), RIGHT.predict(X), atol=1e-6)


def test_the_data_never_choose_between_positions_and_the_labels_of_y():
    weights, table = as_form("W by position", W, TOWN)
    pipe, table = make_pipeline(StandardScaler(), HSEMRegressor(weights)), table.iloc[SHUFFLE]
    with pytest.raises(ValueError, match="order of the index of y.*unit_id"):
        pipe.fit(table[COLUMNS], table.price)
    pipe.set_output(transform="pandas").fit(table[COLUMNS], table.price)
    assert_allclose(pipe.predict(X), RIGHT.predict(X), atol=1e-6)


def test_W_numbered_by_position_after_a_sort():
    table = TOWN.sort_values("a")
    weights = libpysal.weights.KNN(table[["x", "y"]].to_numpy(), 5, silence_warnings=True)
    right = HSEMRegressor(weights.sparse).fit(table[COLUMNS].to_numpy(), table.price.to_numpy())
    with pytest.raises(ValueError, match="numbers units by position"):
        HSEMRegressor(weights).fit(table[COLUMNS], table.price)
    with pytest.raises(ValueError, match="rows of X_all"):
        HSEMRegressor(weights, X_all=table[COLUMNS]).fit(table[COLUMNS][5:], table.price[5:])
    pipe = make_pipeline(StandardScaler(), HSEMRegressor(weights)).fit(table[COLUMNS], table.price)
    assert pipe[-1].rho_ == pytest.approx(right.rho_, abs=1e-6)


def test_traces_of_another_order():
    moved = TOWN.iloc[SHUFFLE]
    text = [f"lot {i}" for i in range(400)]
    sorted_ids = pd.DataFrame(W.toarray(), text, text).sort_index().sort_index(axis=1)
    mapped = gpd.GeoDataFrame(moved[["a"]], geometry=gpd.points_from_xy(moved.x, moved.y))
    for weights, table, y, message in (
        (W, moved[COLUMNS], moved.price, "sorted order of the index of X"),
        (W, moved[COLUMNS].reset_index(), moved.price.to_numpy(), "column 'index'"),
        (W, mapped.reset_index(drop=True), moved.price.to_numpy(), "no nearer on the map"),
        (sorted_ids, X.to_numpy(), Y.to_numpy(), "sorted order of its labels"),
        (lattice_weights(20, 20), X.to_numpy(), np.sort(Y), "sorted by value"),
    ):
        with pytest.raises(ValueError, match=message):
            HSEMRegressor(weights).fit(table, y)


def test_an_invented_index_on_a_subset():
    d = make_hsar(20, sigma2_eps=0.1, missing=0.3, random_state=0)
    model, sold = HSEMRegressor(pd.DataFrame(d.W.toarray())), ~np.isnan(d.target)
    with pytest.raises(ValueError, match="read as the first 280 of W's 400"):
        model.fit(pd.DataFrame(d.data[sold]), d.target[sold])
    head = HSEMRegressor(d.W).fit(d.data, np.where(np.arange(400) < 300, d.target, np.nan))
    assert model.fit(pd.DataFrame(d.data[:300]), d.target[:300]).rho_ == pytest.approx(head.rho_)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.filterwarnings("ignore::sklearn_hsar.exceptions.DegenerateFitWarning")
def test_resampled_rows(discrete):
    table, weights = town(2, discrete=discrete, missing=0)
    rows = np.random.default_rng(0).integers(400, size=400)
    values, y = table[[*COLUMNS, "x", "y"]].to_numpy(), table.price.to_numpy()
    for model, width in ((weights, 3), (KNNWeights(coords=[3, 4]), 5)):
        with pytest.raises(ValueError, match="copies of others"):
            HSEMRegressor(model).fit(values[rows, :width], y[rows])
    with pytest.raises(ValueError, match="reorder or resample"):
        RIGHT.predict(X.iloc[rows].reset_index(drop=True))


def test_bagging_keeps_rows_with_their_units():
    y = Y.fillna(pd.Series(RIGHT.predict(X)))
    bag = BaggingRegressor(HSEMRegressor(W), 1, random_state=0).fit(X, y)
    counts = np.bincount(bag.estimators_samples_[0], minlength=400)
    assert bag.estimators_[0].rho_ == pytest.approx(HSEMRegressor(W).fit(X, y, counts).rho_)


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, lambda t: t.to_numpy()])
def test_text_ids(library, kind, Regressor):
    ids = np.array([f"lot {i}" for i in range(400)], dtype=object)
    table = X.assign(parcel=ids)
    model = Regressor(pd.DataFrame(W.toarray(), ids, ids), unit_id=3, durbin=[1])
    model.fit(library(table.iloc[SHUFFLE]), Y.to_numpy()[SHUFFLE])
    right = Regressor(W, durbin=[1]).fit(X, Y)
    assert_allclose(model.coef_, right.coef_)
    assert model.covariate_names_.tolist() in (COLUMNS, ["x0", "x1", "x2"])
    for loaded in (model, pickle.loads(pickle.dumps(model))):
        assert_allclose(loaded.predict(library(table[7:20])), right.predict(X)[7:20])


def test_with_a_builder_the_id_alone_decides():
    table = TOWN[[*COLUMNS, "x", "y", "unit"]]
    model = HSEMRegressor(BUILDER, unit_id="unit").fit(table, Y)
    with pytest.raises(ValueError, match="'unit' has 0 in two distant places"):
        model.predict(table.assign(x=0.0))
    assert_allclose(model.predict(table.assign(x=table.x + 20)), RIGHT.predict(X))
    new = model.predict(table.assign(unit=table.unit + 400))
    assert_allclose(new, model.predict(table.assign(unit=-1 - table.unit, x=table.x + 1e-7)))
    assert np.abs(new - RIGHT.predict(X)).mean() > 0.1


@pytest.mark.parametrize(
    ("ids", "message"),
    [
        (np.arange(400) + 1, "unknown ids: 400.*positions"),
        (np.r_[[" "], np.arange(1, 400).astype(str)], "gap in row 0"),
        (np.r_[np.nan, 1:400], "gap in row 0"),
        (np.float32(np.arange(400) + 3e7), "float32, which has rounded"),
    ],
)
def test_ids_that_cannot_be_right(ids, message):
    with pytest.raises(ValueError, match=message):
        HSEMRegressor(W, unit_id="id").fit(X.assign(id=ids), Y)


def test_transductive_finds_W_in_any_nesting():
    weights, table = as_form("frame", W, TOWN)
    everyone, cv = table[COLUMNS].iloc[SHUFFLE], [(np.arange(400), np.arange(400))]
    bare = make_pipeline(StandardScaler(), HSEMRegressor())
    inner = GridSearchCV(HSEMRegressor(weights), {"tol": [1e-8]}, cv=cv)
    for nest in (
        GridSearchCV(bare, {"hsemregressor__W": [weights]}, cv=cv),
        GridSearchCV(bare, {"hsemregressor": [HSEMRegressor(weights)]}, cv=cv),
        make_pipeline(StandardScaler(), make_pipeline(inner)),
    ):
        model = Transductive(nest, everyone).fit(table[COLUMNS], table.price)
        found = model.predict_frame(everyone[:9])
        assert found.index.equals(everyone.index[:9])
        assert_allclose(found, RIGHT.predict_frame(X).iloc[SHUFFLE[:9]], atol=1e-6)
    rivals = {"hsemregressor__W": [weights, weights.iloc[::-1, ::-1]]}
    with pytest.raises(ValueError, match="order their units differently"):
        Transductive(GridSearchCV(bare, rivals, cv=ObservedKFold()), everyone).fit(
            everyone, Y[:].values
        )


def test_transductive_goes_by_the_id():
    table = X.assign(id=np.arange(400))
    scale = make_column_transformer((StandardScaler(), COLUMNS), remainder="passthrough")
    pipe = make_pipeline(scale, HSEMRegressor(W, unit_id="remainder__id"))
    everyone, sold = table.iloc[SHUFFLE].reset_index(drop=True), Y.notna()
    model = Transductive(pipe.set_output(transform="pandas"), everyone)
    model.fit(table[sold].reset_index(drop=True), Y[sold].to_numpy())
    assert_allclose(model.predict(table[5:].reset_index(drop=True)), RIGHT.predict(X)[5:], 0, 1e-6)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "lil", "dok", "dia"])
@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_any_sparse_format_saves(form):
    table = sparse.csr_array(X.to_numpy()).asformat(form)
    model = Transductive(HSEMRegressor(W.asformat(form)), table).fit(table, Y.to_numpy())
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(table), RIGHT.predict(X))


def test_sorted_rows_are_no_evidence_for_a_lattice():
    # Sorted by size, neighbours in the table's order resemble each other with no field at all.
    d = make_hsar(20, rho=0.0, random_state=0)
    table = pd.DataFrame({"size": d.data[:, 0], "price": d.target}).sort_values("size")
    model = HSEMRegressor(libpysal.weights.lat2W(20, 20)).fit(table[["size"]], table["price"])
    expected = HSEMRegressor(1.0 * (d.W > 0)).fit(d.data, d.target)
    assert model.log_likelihood_ == pytest.approx(expected.log_likelihood_)
