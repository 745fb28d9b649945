import numpy as np
import pandas as pd
import polars as pl
import pytest
from libpysal.weights import lat2W
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import Voronoi
from sklearn.metrics import pairwise_distances
from sklearn.metrics.pairwise import euclidean_distances, haversine_distances

from sklearn_hsar import HSEMRegressor
from sklearn_hsar.weights import (
    DelaunayWeights,
    DistanceBandWeights,
    KNNWeights,
    lattice_weights,
    row_standardize,
)

from .problems import houses
from .textbook import Textbook, parameters

XY = {"coords": [0, 1]}
POINTS = np.random.default_rng(0).random((120, 2))
# Around the date line and up to the pole.
GLOBE = np.c_[(POINTS[:, 0] * 80 + 320) % 360 - 180, 60 + 30 * POINTS[:, 1]]
BUILDERS = [KNNWeights(5, **XY), DistanceBandWeights(0.15, **XY), DelaunayWeights(**XY)]


def standard(links):
    return links / np.maximum(links.sum(axis=1, keepdims=True), 1e-300)


def distances(metric):
    if metric == "euclidean":
        return POINTS, euclidean_distances(POINTS) + 1e9 * np.eye(120)
    return GLOBE, 6371.0088 * haversine_distances(np.radians(GLOBE[:, ::-1])) + 1e9 * np.eye(120)


@pytest.mark.parametrize("shape", [(3, 5), (1, 4), (4, 2)])
@pytest.mark.parametrize("contiguity", ["rook", "queen"])
def test_lattice_matches_libpysal(shape, contiguity):
    expected = lat2W(*shape, rook=contiguity == "rook").full()[0]
    assert_allclose(lattice_weights(*shape, contiguity).toarray(), standard(expected))


def test_row_standardize_keeps_islands_and_labels():
    links, expected = [[0, 1, 3], [2, 0, 0], [0, 0, 0]], [[0, 0.25, 0.75], [1, 0, 0], [0, 0, 0]]
    assert_array_equal(row_standardize(links).toarray(), expected)
    table = pd.DataFrame(links, index=list("abc"), columns=list("abc"))
    assert_array_equal(row_standardize(table[list("cab")]).loc[list("abc"), list("abc")], expected)
    with pytest.raises(ValueError, match="negative weights"):
        row_standardize(-table)


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("metric", ["euclidean", "haversine"])
def test_nearest_neighbours(metric, symmetric):
    points, distance = distances(metric)
    links = distance.argsort(axis=1).argsort(axis=1) < 6
    built = KNNWeights(6, symmetric=symmetric, metric=metric, **XY).build(points)
    assert_allclose(built.toarray(), standard(links | links.T if symmetric else links))


@pytest.mark.parametrize("decay", [None, "inverse", "exponential", "gaussian"])
@pytest.mark.parametrize(("metric", "radius"), [("euclidean", 0.1), ("haversine", 300)])
def test_distance_band(metric, radius, decay):
    points, distance = distances(metric)
    d, inside = np.minimum(distance / radius, 2), distance <= radius
    weight = {None: 1, "inverse": 1 / np.maximum(d, 0.01), "exponential": np.exp(-3 * d)}
    expected = standard(inside * weight.get(decay, np.exp(-3 * d**2)))
    builder = DistanceBandWeights(radius, decay=decay, metric=metric, **XY)
    assert_allclose(builder.build(points).toarray(), expected, rtol=1e-8)
    others = builder.weights(points[1:])
    assert_allclose(
        builder.attach(points[1:], others, points[:1]).toarray(), expected[:1, 1:], 1e-8
    )


def test_delaunay_links_touching_voronoi_cells():
    links = np.zeros((120, 120))
    links[tuple(Voronoi(POINTS).ridge_points.T)] = 1
    for points in (POINTS, 1000 * POINTS + 5e8):
        assert_allclose(DelaunayWeights(**XY).build(points).toarray(), standard(links + links.T))
    line = DelaunayWeights(**XY).build([[0, 0], [2, 2], [1, 1], [3, 3]])
    assert_array_equal(line.toarray() > 0, [[0, 0, 1, 0], [0, 0, 1, 1], [1, 1, 0, 0], [0, 1, 0, 0]])


@pytest.mark.parametrize("flats", [3, 6, 7, 50])
@pytest.mark.parametrize(
    "builder",
    [
        *BUILDERS,
        KNNWeights(5, symmetric=False, **XY),
        DistanceBandWeights(0.2, decay="inverse", **XY),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore:.*shared_spots")
def test_flats_at_one_spot(builder, flats):
    points = np.r_[np.repeat([[0.5, 0.5]], flats, axis=0), POINTS]
    W = builder.build(points).toarray()
    assert not W.diagonal().any()
    assert_allclose(W.sum(axis=1), 1)
    assert_array_equal(builder.build(points).toarray(), W)
    assert ((W[:flats, :flats] > 0).sum(axis=1) >= min(5, flats - 1)).all()
    if not getattr(builder, "symmetric", True):
        assert_array_equal((W > 0).sum(axis=1), 5)
        assert (W[:flats, :flats] > 0).sum(axis=0).max() <= 5


@pytest.mark.parametrize("builder", BUILDERS, ids=repr)
def test_ties_do_not_depend_on_row_order(builder):
    grid, order = np.indices((9, 9)).reshape(2, -1).T / 8, np.random.default_rng(0).permutation(81)
    expected = builder.build(grid).toarray()[np.ix_(order, order)]
    assert_allclose(builder.build(grid[order]).toarray(), expected)


def test_build_reads_only_the_coordinates():
    columns = {"wall": ["brick"] * 120, "y": POINTS[:, 1], "x": POINTS[:, 0]}
    for table in (pd.DataFrame(columns), pl.DataFrame(columns)):
        built = KNNWeights(5, coords=["x", "y"]).build(table)
        assert_array_equal(built.toarray(), BUILDERS[0].build(POINTS).toarray())


@pytest.mark.parametrize(
    ("builder", "points", "message"),
    [
        (KNNWeights(metric="haversine", **XY), GLOBE[:, ::-1], "latitude .* beyond ±90.*swap"),
        (DistanceBandWeights(1e-6, **XY), POINTS, "links no units. Use a larger radius"),
        (DistanceBandWeights(5, **XY), POINTS, "every unit to every other. Use a smaller"),
        (DistanceBandWeights(2.1, **XY), [[0, 1], [1, 0], [2, 1], [1, 2]], "every unit"),
        (DistanceBandWeights(-1, **XY), POINTS, "radius must be"),
        (DistanceBandWeights(0.1, decay="fast", **XY), POINTS, "decay must be"),
        (KNNWeights(120, **XY), POINTS, "Lower k"),
        (KNNWeights(2.5, **XY), POINTS, "k must be an integer"),
        (KNNWeights(metric="taxi", **XY), POINTS, "metric must be"),
        (KNNWeights(coords=[0]), POINTS, "two columns"),
        (KNNWeights(coords=["x", "y"]), POINTS, "set_output"),
        (DelaunayWeights(**XY), POINTS * [1, np.nan], "NaN in row 0"),
    ],
)
def test_refusals(builder, points, message):
    with pytest.raises(ValueError, match=message):
        builder.build(points)


def neighbours_of_new(builder, fitted, new):
    distance = euclidean_distances(new, fitted)
    if isinstance(builder, KNNWeights):
        return standard(distance.argsort(axis=1).argsort(axis=1) < builder.k)
    if isinstance(builder, DistanceBandWeights):
        return standard(distance <= builder.radius)
    return standard((builder.build(fitted).toarray() + np.eye(len(fitted)) > 0)[distance.argmin(1)])


@pytest.mark.parametrize("durbin", [False, True])
@pytest.mark.parametrize("builder", BUILDERS, ids=repr)
@pytest.mark.filterwarnings("ignore::sklearn_hsar.exceptions.UnitMatchWarning")
@pytest.mark.filterwarnings("ignore:.*further from the other units")
def test_new_locations_extend_the_graph(builder, durbin, kind, Regressor, engine):
    table, y = houses(kind)
    X, y = table[["x", "y", "a", "b"]].to_numpy().copy(), np.r_[y[:120], [np.nan] * 30]
    X[-1, :2] = 3.0  # Far from everyone.
    model = Regressor(builder, durbin=durbin, islands="zero", **engine).fit(X[:120], y[:120])
    W = np.zeros((150, 150))
    W[:120, :120] = builder.build(X[:120]).toarray()
    W[120:, :120] = neighbours_of_new(builder, X[:120, :2], X[120:, :2])
    design = np.c_[X[:, 2:], W @ X[:, 2:]] if durbin else X[:, 2:]
    expected = Textbook(kind, W, design, y).predict(parameters(model))
    # Beyond their neighbours' own longest link, new locations gain variance.
    lengths = np.linalg.norm(X[:, None, :2] - X[:, :2], axis=2)
    reach = W @ (lengths * (W > 0)).max(axis=1)
    is_far = ((W * lengths).sum(axis=1) > reach) & (np.arange(150) >= 120)
    assert is_far.sum() < 5
    for rows in (np.arange(150)[::-1], [149, 3, 130, 3], [125]):
        (mean, std), near = model.predict(X[rows], return_std=True), ~is_far[rows]
        assert_allclose(mean, expected[0, rows], atol=1e-7)
        assert_allclose(std[near], expected[1, rows][near], atol=1e-7)
        assert (std > expected[1, rows] - 1e-7).all()


def test_identical_flats_keep_their_own_predictions():
    table, y = houses("sem")
    table.iloc[1:12] = table.iloc[0].to_numpy()
    y[0], y[5] = 9.0, np.nan
    model = HSEMRegressor(KNNWeights(4, coords=["x", "y"], shared_spots="separate")).fit(table, y)
    whole = model.predict(table)
    assert whole[5] == model.impute()[5] != whole[0]
    assert_array_equal(model.predict(table.iloc[[5, 0]]), whole[[5, 0]])


def test_a_builder_with_X_all_keeps_every_unit_in_the_graph(kind, Regressor):
    table, y = houses(kind)
    builder = KNNWeights(5, coords=["x", "y"])
    model = Regressor(builder, X_all=table).fit(table[50:], y[50:])
    expected = Regressor(builder.build(table)).fit(table[["a", "b"]], np.r_[[np.nan] * 50, y[50:]])
    assert_allclose(model.predict(table[:50]), expected.predict(table[["a", "b"]])[:50])


def test_coordinates_alone(kind, Regressor):
    table, y = houses(kind)
    for intercept in (True, False):
        model = Regressor(KNNWeights(5, **XY), fit_intercept=intercept)
        mean, std = model.fit(table[["x", "y"]], y).predict(table[["x", "y"]] + 0.01, True)
        assert model.coef_.size == 0
        assert np.isfinite([mean, std]).all()
        assert model.summary().names == ["intercept", "rho", "sigma2_eps", "sigma2_e"]


@pytest.mark.parametrize("symmetric", [False, True])
def test_nearest_neighbours_decay_over_the_distance_to_the_last(symmetric):
    points = np.random.default_rng(0).random((40, 2))
    distances = np.linalg.norm(points[:, None] - points, axis=2) + np.diag([np.inf] * 40)
    shares = distances / np.sort(distances)[:, [4]]
    links = np.where(shares <= 1, np.exp(-3 * shares**2), 0)
    links = np.maximum(links, links.T) if symmetric else links
    builder = KNNWeights(5, coords=[0, 1], symmetric=symmetric, decay="gaussian")
    assert_allclose(builder.build(points).toarray(), links / links.sum(axis=1, keepdims=True))
    if not symmetric:
        new = builder.attach(points[1:], builder.build(points[1:]), points[:1])
        assert_allclose(new.toarray()[0], links[0, 1:] / links[0].sum())


@pytest.mark.parametrize("names", [["x", "y"], ["lon", "lat"]])
def test_the_least_radius_that_leaves_no_island(names):
    X = pd.DataFrame(np.random.default_rng(0).random((60, 2)), columns=names) + np.r_[10, 50]
    metric = "haversine" if "lon" in names else "euclidean"
    distances = pairwise_distances(X if "x" in names else np.radians(X[names[::-1]]), metric=metric)
    radius = np.sort(distances)[:, 1].max() * (1 if "x" in names else 6371.0088)
    found = DistanceBandWeights("auto", coords=names, decay="exponential").build(X)
    band = DistanceBandWeights(
        radius * (1 + 1e-9), coords=names, decay="exponential", metric=metric
    )
    assert_allclose(found.toarray(), band.build(X).toarray(), 1e-6)
    assert found.sum(axis=1).min() > 0
    assert band.set_params(radius=0.999 * radius).build(X).sum(axis=1).min() == 0
