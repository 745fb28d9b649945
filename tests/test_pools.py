"""Large rolls: pools, the savings on many sales, progress, and the size of a saved stack."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from sklearn.base import clone

from benchmarks.rolls import NOISE, roll
from sklearn_hsar import HSAMRegressor, HSEMRegressor, StackedTrendRegressor
from sklearn_hsar._base import prediction_of
from sklearn_hsar._saving.arrays import with_codes, without_codes
from sklearn_hsar._stacking.pools import Pools
from sklearn_hsar._units.graph import Graph
from sklearn_hsar.exceptions import PlaceWarning, UnitMatchWarning
from sklearn_hsar.weights import KNNWeights, lattice_weights, row_standardize

GRAPH = KNNWeights(8, coords=["x", "y"])
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"size": RNG.normal(size=4000), "x": RNG.random(4000), "y": RNG.random(4000)})
VALUE = (0.3 * TABLE["size"] + 0.3 * np.sin(12 * TABLE.x) * np.cos(9 * TABLE.y)).to_numpy()
PRICE = VALUE + 0.1 * RNG.normal(size=4000)
HIDDEN = RNG.random(4000) < 0.8
Y = np.where(HIDDEN, np.nan, PRICE)


def stack(spatial=None, pool_size=4, **options):
    spatial = spatial or HSEMRegressor(GRAPH)
    return StackedTrendRegressor(spatial, cv=3, random_state=0, pool_size=pool_size, **options)


def rmse(values, truth=PRICE, rows=HIDDEN):
    return np.sqrt(np.mean((np.asarray(values) - truth)[rows] ** 2))


@pytest.fixture(scope="module")
def pooled():
    return stack().fit(TABLE, Y)


@pytest.fixture(scope="module")
def whole():
    return stack(pool_size=1).fit(TABLE, Y)


def graphs():
    points = np.random.default_rng(0).random((2000, 2))
    towns, flats = points + 50 * (np.arange(2000) % 2)[:, None], np.repeat(points[:200], 10, axis=0)
    return {
        "points": Graph.built(GRAPH, points),
        "two towns": Graph.built(GRAPH, towns),
        "flats": Graph.built(KNNWeights(15, coords=[0, 1]), flats),
        "lattice": Graph(lattice_weights(40, 50), None, np.zeros((2000, 0)), None),
    }


@pytest.mark.parametrize("name", ["points", "two towns", "flats", "lattice"])
def test_pools_are_connected_and_of_about_the_size_asked_for(name):
    graph = graphs()[name]
    pools, links = Pools.of(graph, np.arange(2000), 400), graph.W.tocoo()
    assert pools.W.shape == (400, 400)
    assert np.bincount(pools.of_nodes).max() <= 20
    is_inside = pools.of_nodes[links.row] == pools.of_nodes[links.col]
    inside = sparse.csr_matrix((1.0 * is_inside, (links.row, links.col)), links.shape)
    inside.eliminate_zeros()
    assert connected_components(inside, directed=False)[0] == 400
    crossing = {*zip(*pools.of_nodes[np.array([links.row, links.col])[:, ~is_inside]], strict=True)}
    assert {*zip(*pools.W.nonzero(), strict=True)} == crossing


def test_no_part_of_the_graph_becomes_an_island():
    W = sparse.csr_array(sparse.block_diag([lattice_weights(2, k) for k in range(1, 9)]))
    pools = Pools.of(Graph(W, None, np.zeros((72, 0)), None), np.arange(72), 2)
    assert_array_equal(np.diff(pools.W.indptr), np.ones(16))


def test_pools_cost_little_accuracy_and_the_summary_stays_honest(pooled, whole):
    frame, summary = pooled.predict_frame(TABLE), pooled.summary()
    assert rmse(frame["mean"]) < 1.02 * rmse(whole.predict(TABLE))
    assert 0.93 < ((frame.lower < PRICE) & (frame.upper > PRICE))[HIDDEN].mean() < 0.97
    assert summary.counts["pools"] == 1000
    assert "pools" not in whole.summary().counts
    assert summary.statistics["held-out RMSE, stack"] == pytest.approx(rmse(frame["mean"]), rel=0.1)
    plain = "held-out RMSE, plain model"
    assert summary.statistics[plain] == pytest.approx(whole.summary().statistics[plain], rel=0.03)


def test_new_locations_are_valued_as_well_as_fitted_ones(pooled):
    is_new = HIDDEN & (np.arange(Y.size) % 4 == 0)
    frame = stack().fit(TABLE[~is_new], Y[~is_new]).predict_frame(TABLE)
    assert rmse(frame["mean"], rows=is_new) < 1.04 * rmse(pooled.predict(TABLE), rows=is_new)
    assert 0.92 < ((frame.lower < PRICE) & (frame.upper > PRICE))[is_new].mean() < 0.98


def test_a_row_does_not_depend_on_the_others_in_its_batch(pooled):
    new = (TABLE[:6] * 0.99).assign(x=lambda rows: rows.x.mask(rows.index % 3 == 1))
    rows = pd.concat([new.set_axis(range(9000, 9006)), TABLE[:2]])
    with pytest.warns(UnitMatchWarning, match="no coordinates"):
        together, *alone = map(pooled.predict_frame, [rows, *(rows[k : k + 1] for k in range(8))])
    assert_allclose(together, pd.concat(alone))


def test_spatial_is_the_model_on_all_units_and_is_fitted_only_on_demand(monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr("sklearn_hsar._stacking.spatial.SpatialFit.run")
        model = stack().fit(TABLE, Y)
        model.predict_frame(TABLE[:5], sample_weight=2)
        for method in (model.explain, model.comparables, model.support, model.sample_y):
            method(TABLE[:5])
        model.summary()
    size = len(saved := pickle.dumps(model))
    plain = HSEMRegressor(GRAPH).fit(TABLE.assign(trend=model.trend_values_), Y)
    for spatial in (model.spatial_, pickle.loads(saved).spatial_):
        assert spatial.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=0.02)
        assert_allclose(spatial.coef_, plain.coef_, atol=1e-3)
    assert len(pickle.dumps(model)) == size


def test_a_pooled_stack_is_saved_whole(pooled):
    rows = pd.concat([TABLE[:20], TABLE[:20] * 0.99], ignore_index=True)
    assert_array_equal(
        pickle.loads(pickle.dumps(pooled)).predict_frame(rows), pooled.predict_frame(rows)
    )


def test_comparables_add_up_to_the_field(pooled):
    rows = pd.concat([TABLE[:3], TABLE[:3] * 0.99], ignore_index=True)
    found = pooled.comparables(rows, n=Y.size)
    sums = (found.weight * found.residual).groupby(found.row).sum()
    field = pooled._fitted.valuer.additive.field_at(prediction_of(pooled, rows).field().query)
    assert_allclose(sums, field, atol=1e-4)


def test_pools_with_a_fixed_W_under_the_lag_model(pooled):
    W, X = GRAPH.build(TABLE), TABLE[["size"]]
    model = stack(HSAMRegressor(W)).fit(X, Y)
    assert rmse(model.impute()) < 1.1 * rmse(pooled.impute())
    assert "H-SAM" in model.summary().title


def test_pools_with_gifts_and_lost_coordinates(pooled):
    is_gift, is_lost = ~HIDDEN & (np.arange(Y.size) % 30 == 0), np.arange(Y.size) % 101 == 1
    with pytest.warns(UnitMatchWarning, match="no coordinates"):
        model = stack(HSEMRegressor(GRAPH, error_df=4)).fit(
            TABLE.assign(x=TABLE.x.mask(is_lost)), np.where(is_gift, -9.0, Y)
        )
    assert model.outliers_[is_gift].all()
    assert model.outliers_[~is_gift].mean() < 0.01
    assert_array_equal(np.isnan(model.error_weights_), HIDDEN)
    rows = HIDDEN & ~is_lost
    assert rmse(model.impute(), rows=rows) < 1.04 * rmse(pooled.impute(), rows=rows)


def test_a_house_keeps_what_its_own_sales_say():
    rng = np.random.default_rng(1)
    value = VALUE + 0.15 * rng.normal(size=Y.size)
    rows = np.r_[np.arange(Y.size), np.flatnonzero(~HIDDEN)[::3]]
    y = np.where(HIDDEN[rows], np.nan, value[rows] + 0.05 * rng.normal(size=rows.size))
    table = TABLE.assign(parcel=range(Y.size))
    model = stack(HSEMRegressor(GRAPH, unit_id="parcel")).fit(table.iloc[rows], y)
    assert rmse(model.predict(table), value, ~HIDDEN) < 0.05
    assert_allclose(model.explain(table[:9]).sum(axis=1), model.predict(table[:9]))


@pytest.mark.parametrize("pool_size", [1, 8])
@pytest.mark.parametrize("weighted", [False, True])
def test_no_weight_removes_the_error_that_is_a_house_s_own(pool_size, weighted):
    rng = np.random.default_rng(2)
    value = VALUE + 0.2 * rng.normal(size=Y.size)
    rows = np.r_[np.arange(Y.size), np.flatnonzero(~HIDDEN)[::2]]
    weights = rng.choice([1.0, 10.0], rows.size) if weighted else np.ones(rows.size)
    noise = 0.08 * rng.normal(size=rows.size) / np.sqrt(weights)
    table, y = (
        TABLE.assign(parcel=range(Y.size)),
        np.where(HIDDEN[rows], np.nan, value[rows] + noise),
    )
    model = stack(HSEMRegressor(GRAPH, unit_id="parcel"), pool_size)
    days = np.r_[rng.integers(1000, 2000, Y.size), rng.integers(800, size=rows.size - Y.size)]
    model.fit(table.iloc[rows].assign(date=days.astype("M8[D]")), y, sample_weight=weights)
    table = table.assign(date=np.datetime64(2000, "D"))
    for weight in (1, 10, np.inf):
        found = model.predict_frame(table, sample_weight=weight)
        new = value + 0.08 * rng.normal(size=Y.size) / np.sqrt(weight)
        inside = pd.Series(new).between(found.lower, found.upper)
        assert 0.925 < inside[HIDDEN].mean() < 0.975
        assert inside[~HIDDEN].mean() > 0.92
        assert found["std"][~HIDDEN].mean() < 0.65 * found["std"][HIDDEN].mean()
    some = table.iloc[np.r_[np.flatnonzero(HIDDEN)[:5], np.flatnonzero(~HIDDEN)[:5]]]
    std = model.predict(some, return_std=True)[1]
    assert_allclose(model.sample_y(some, 4000, 0).std(axis=1), std, rtol=0.1)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(some, return_std=True)[1], std)


def test_a_building_that_is_cut_off_learns_from_its_own_sales():
    rng, building = np.random.default_rng(1), np.arange(Y.size)
    is_flat = building < 600
    building[is_flat] //= 20
    # The buildings stand away from the houses, and from each other.
    x, y = TABLE.x.to_numpy()[building] + 5 * is_flat, TABLE.y.to_numpy()[building]
    table, value = TABLE.assign(x=x, y=y), VALUE.copy()
    value[is_flat] = (0.3 * TABLE["size"] + 0.4 * rng.normal(size=Y.size)[building])[is_flat]
    y = np.where(HIDDEN, np.nan, value + 0.1 * rng.normal(size=Y.size))
    apart = HSEMRegressor(KNNWeights(8, coords=["x", "y"], shared_spots="separate"))
    with pytest.warns(PlaceWarning, match="units share"):
        fits = [stack(apart, pool_size=k).fit(table, y) for k in (1, 4)]
    errors = [rmse(fit.impute(), value, is_flat & HIDDEN) for fit in fits]
    assert errors[1] < 1.05 * errors[0]


@pytest.mark.parametrize("pool_size", [1, 4])
def test_intervals_hold_on_islands(pool_size):
    is_island = np.arange(Y.size) % 12 == 0
    keep = sparse.diags_array(1.0 * ~is_island)
    W = row_standardize(keep @ GRAPH.build(TABLE) @ keep)
    frame = stack(HSEMRegressor(W), pool_size).fit(X := TABLE[["size"]], Y).predict_frame(X)
    is_inside = (frame.lower < PRICE) & (frame.upper > PRICE)
    for rows in (is_island, ~is_island):
        assert 0.91 < is_inside[HIDDEN & rows].mean() < 0.99


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (stack(pool_size=0), "pool_size.*at least 1"),
        (stack(pool_size="large"), "pool_size"),
        (stack(HSEMRegressor(GRAPH, rho=0.5)), "fixed rho"),
        (stack(HSEMRegressor(-GRAPH.build(TABLE))), "negative weights"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(TABLE, Y)


def test_a_county(capsys):
    X, y, truth = roll(70_000)
    spatial, hidden = (
        HSEMRegressor(KNNWeights(10, coords=["x", "y"]), unit_id="parcel"),
        np.isnan(y),
    )
    model = StackedTrendRegressor(spatial, random_state=0, verbose=1).fit(X, y)
    assert "read 70,000 rows" in capsys.readouterr().out
    frame, summary = model.predict_frame(X), model.summary()
    assert "valued them" in capsys.readouterr().out
    model.predict(X[:5])
    assert not capsys.readouterr().out

    error = rmse(frame["mean"], truth, hidden)
    unpooled = clone(model).set_params(pool_size=1, verbose=0).fit(X, y)
    # Seeds alone move the error by a tenth of a percent.
    assert NOISE < error < 1.005 * rmse(unpooled.predict(X), truth, hidden)
    assert error < 0.1371, "less accurate than version 0.2.0 on this roll"
    assert summary.statistics["held-out RMSE, stack"] == pytest.approx(error, rel=0.03)
    assert 0.94 < ((frame.lower < truth) & (frame.upper > truth))[hidden].mean() < 0.96
    assert summary.counts["pools"] == 14_000
    assert "5 random folds" in summary.checked_on["RMSE and R2"]
    assert len(model.trends_) == 5
    saved = pickle.dumps(model)
    assert len(saved) < 400 * len(X)
    assert_array_equal(pickle.loads(saved).predict_frame(X), frame)


def test_coded_arrays_come_back_to_the_bit():
    rng, n = np.random.default_rng(0), 30_000
    few = rng.choice([0.0, -0.0, np.nan, np.inf, 1 / 3], n)
    table = np.column_stack([few, rng.random(n), rng.integers(300, size=n)])
    state = {"a": few, "same": few, "b": table, "c": np.asfortranarray(table), "d": table[:, 2]}
    state |= {"e": rng.choice([2**62, -1], n), "short": few[:9], "text": "x"}
    coded = pickle.loads(pickle.dumps(with_codes(state)))
    assert len(pickle.dumps(coded)) < 0.5 * len(pickle.dumps(state))
    back = without_codes(coded)
    assert back["a"] is back["same"]
    assert (back["b"].flags.c_contiguous, back["c"].flags.f_contiguous) == (True, True)
    for name in "abcde":
        assert (back[name].dtype, back[name].tobytes()) == (
            state[name].dtype,
            state[name].tobytes(),
        )
