"""The plain models under default settings, on cases that tempt them into a wrong answer."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from scipy.spatial.distance import cdist
from sklearn.preprocessing import SplineTransformer

from sklearn_hsar import HSAMRegressor, HSEMRegressor, SelectionRegressor
from sklearn_hsar._base import fitted_model
from sklearn_hsar.datasets import load_lucas_county, make_hsar
from sklearn_hsar.exceptions import DegenerateFitWarning
from sklearn_hsar.weights import DelaunayWeights, DistanceBandWeights, KNNWeights, lattice_weights

from .problems import small
from .selection_oracle import hide
from .textbook import Textbook, parameters

XY = ["x", "y"]


def with_islands(kind):
    W, X, y = small(kind)
    W = sparse.block_diag([W, sparse.csr_array((5, 5))], format="csr")
    return W, np.r_[X, X[:5] + 1], np.r_[y, 4.0, 6.0, [np.nan] * 3]


def held(frame, truth):
    return np.mean((frame["lower"] <= truth) & (truth <= frame["upper"]))


def waves(seed, n=900):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.random((n, 3)) * [1, 7.5, 5], columns=["size", *XY])
    angles = table[XY].to_numpy() @ rng.normal(0, 1.4, (2, 50)) + rng.uniform(0, 7, 50)
    return table, table["size"] + 0.06 * np.cos(angles).sum(axis=1) + 0.1 * rng.normal(size=n)


@pytest.mark.parametrize("durbin", [False, True])
def test_with_islands_no_origin_matters(durbin, kind, Regressor, engine):
    W, X, y = with_islands(kind)
    model, shift = Regressor(W, durbin=durbin, tol=1e-12, **engine), np.array([50, -20])
    rho, expected = model.fit(X, y).rho_, model.predict(X, return_std=True)
    mean, std = model.fit(X + shift, y + 12).predict(X + shift, return_std=True)
    assert model.rho_ == pytest.approx(rho, abs=1e-5)
    assert_allclose([mean - 12, std], expected, atol=1e-4)


def test_an_island_is_a_unit_whose_neighbour_is_average(engine):
    W, X, y = with_islands("sam")
    model = HSAMRegressor(W, **engine).fit(X, y)
    intercept, *coef, rho, eps, e = parameters(model)
    A, seen = np.eye(len(y)) - rho * W.toarray(), ~np.isnan(y)
    average = (intercept + X.mean(axis=0) @ coef) / (1 - rho)
    mean = np.linalg.solve(A, intercept + X @ coef + rho * average * (W.sum(axis=1) == 0))
    V = e * np.linalg.inv(A.T @ A) + eps * np.eye(len(y))
    expected = stats.multivariate_normal(mean[seen], V[seen][:, seen]).logpdf(y[seen])
    assert model.log_likelihood_ == pytest.approx(expected, abs=1e-8)
    assert_allclose(model.impute()[-3:], mean[-3:])


def test_selection_with_islands_does_not_depend_on_the_origin_of_y():
    d = make_hsar(20, model="sam", coef=[2], random_state=0)
    W = sparse.block_diag([d.W, sparse.csr_array((6, 6))], format="csr")
    X, y = np.r_[d.data, d.data[:6]], hide(np.r_[d.target, 5 + 2 * d.data[:6, 0]], 0.4)
    first, second = (SelectionRegressor(HSAMRegressor(W), 0.4).fit(X, y + k) for k in (0, 12))
    assert_allclose(second.impute() - 12, first.impute(), atol=1e-3)


def test_the_intervals_of_islands_hold():
    shares = []
    for seed in range(6):
        # Each island is from another draw of the field.
        towns = [waves(seed, 1200), *(waves(100 * seed + k + 10, 5) for k in range(60))]
        table, y = (pd.concat(parts, ignore_index=True) for parts in zip(*towns, strict=True))
        W = KNNWeights(8, coords=XY).build(table[:1200])
        W = sparse.block_diag([W, sparse.csr_array((300, 300))], format="csr")
        models = (HSEMRegressor(W, islands=islands) for islands in ("average", "zero"))
        X, seen = table[["size"]], y.where(y.index < 1200)
        shares.append([held(m.fit(X, seen).predict_frame(X)[1200:], y[1200:]) for m in models])
    own, without = np.mean(shares, axis=0)
    assert 0.92 < own < 0.98
    assert without < 0.75


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_intervals_and_draws_hold_beyond_the_fitted_area():
    shares = []
    for seed in range(20):
        table, y = waves(seed)
        inside = table.x < 5
        model = HSEMRegressor(KNNWeights(10, coords=XY)).fit(table[inside], y[inside])
        shares.append(held(frame := model.predict_frame(table[~inside]), y[~inside]))
    assert 0.9 < np.mean(shares) < 0.98
    assert_allclose(model.sample_y(table[~inside], 3000, 0).std(axis=1), frame["std"], 0.07)
    away = pd.DataFrame({"size": 0.5, "x": np.linspace(5.2, 7, 5), "y": 2.5})
    assert (np.diff(model.predict(away, return_std=True)[1]) >= 0).all()


def test_flats_share_a_field_unless_told_otherwise():
    table, y = (part.iloc[np.arange(300) % 100].reset_index(drop=True) for part in waves(0))
    table["size"], y = table["size"] + table.index // 100, y + np.sin(y.index) / 9 + y.index // 100
    auto, merged = (
        HSEMRegressor(KNNWeights(5, coords=XY, shared_spots=spots)).fit(table, y)
        for spots in ("auto", "merge")
    )
    assert_array_equal(auto.predict(table), merged.predict(table))
    assert KNNWeights(5, coords=XY).build(table).shape == (300, 300)


@pytest.mark.parametrize(("cell", "origin"), [(0.1, 0.0), (0.3, 7.7), (30.48, 4.2e6)])
def test_a_raster_has_one_graph_in_any_unit(cell, origin):
    cells = np.indices((9, 11)).reshape(2, -1).T.astype(float)
    places, rook = cells * cell + origin, cdist(cells, cells) == 1
    for builder in (DistanceBandWeights(cell, coords=[0, 1]), DelaunayWeights(coords=[0, 1])):
        assert_array_equal(builder.build(places).toarray() > 0, rook)
    nearest = KNNWeights(6, coords=[0, 1])
    assert (nearest.build(places) != nearest.build(cells)).nnz == 0


def test_without_dependence_intervals_are_those_of_least_squares():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(40, 12)), rng.normal(size=30)
    model = HSEMRegressor(rho=0, measurement_error=False).fit(X, np.r_[y, [np.nan] * 10])
    seen, new = np.split(np.c_[np.ones(40), X], [30])
    beta, (squares,), *_ = np.linalg.lstsq(seen, y, rcond=None)
    leverages = np.diag(new @ np.linalg.inv(seen.T @ seen) @ new.T)
    expected = stats.t.interval(0.9, 17, new @ beta, np.sqrt(squares / 17 * (1 + leverages)))
    assert_allclose(model.predict_interval(X, 0.9)[30:].T, expected)


@pytest.mark.filterwarnings("ignore::sklearn_hsar.exceptions.DegenerateFitWarning")
def test_intervals_of_true_values_hold_on_twenty_areas():
    rng, shares = np.random.default_rng(0), []
    for _ in range(80):
        X, variances = rng.normal(size=(20, 1)), rng.uniform(0.5, 2, 20)
        truth = X[:, 0] + rng.normal(size=20)
        y = truth + variances**0.5 * rng.normal(size=20)
        model = HSEMRegressor(rho=0, sigma2_eps=1).fit(X, y, 1 / variances)
        shares.append(held(model.predict_frame(X, sample_weight=np.inf), truth))
    assert 0.92 < np.mean(shares) < 0.98


def test_a_sale_listed_twice_counts_once(kind, Regressor):
    W, X, y = small(kind)
    table, rows = np.c_[X, np.arange(100)], np.r_[:100, :60]
    once = Regressor(W, unit_id=2).fit(table, y)
    with pytest.warns(DegenerateFitWarning, match="count once"):
        twice = Regressor(W, unit_id=2).fit(table[rows], y[rows])
    for model in (twice, pickle.loads(pickle.dumps(twice))):
        assert_allclose(parameters(model), parameters(once))
        assert_allclose(model.impute(), once.impute()[rows])
        assert_allclose(model.loo_predict(), once.loo_predict()[rows])


def test_the_lowest_round_price_of_real_sales_is_no_heap():
    lucas = load_lucas_county()
    y = np.maximum(lucas.complete_target[::5], np.log(3000))
    y[np.argsort(y)[:6]], y[np.argsort(y)[6:12]] = np.log(3000), np.log(3600)
    X, coords = lucas.data[::5, :1], lucas.coords[::5]
    model = HSEMRegressor(KNNWeights(coords=[1, 2])).fit(np.c_[X, coords], y)
    assert model.n_observed_ == y.size


def test_a_heap_of_nominal_prices_is_refused_by_gaussian_fits():
    d = make_hsar(20, missing=0.3, random_state=0)
    X, y = d.data, 12 + d.target / 10
    y[gifts := np.flatnonzero(~np.isnan(y))[:12]] = 0.0
    for model in (HSEMRegressor(d.W), SelectionRegressor(HSEMRegressor(d.W))):
        with pytest.raises(ValueError, match=f"Rows {gifts[0]}, {gifts[1]}.*error_df=4"):
            model.fit(X, y)
    with warnings.catch_warnings(action="ignore"):
        as_they_are = HSEMRegressor(d.W, error_df=np.inf).fit(X, y)
    expected = Textbook("sem", d.W, X, y).log_likelihood(parameters(as_they_are))
    assert as_they_are.log_likelihood_ == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_rows_whose_variance_is_mostly_the_coefficients_are_unsupported():
    table, y = waves(0)
    table["size"] = np.where(y.index < 600, 1.03, 4) * table["size"]
    X = np.c_[SplineTransformer().fit_transform(table[["size"]])[:, 1:4], table[XY]]
    model = HSEMRegressor(KNNWeights(10, coords=[3, 4])).fit(X, y.where(y.index < 600))
    supported = np.asarray(model.support(X)["supported"])
    std = model.predict(X, return_std=True)[1] / np.sqrt(model.sigma2_e_ + model.sigma2_eps_)
    assert supported[:600].all()
    assert std[supported].max() < 4
    assert std[~supported].min() > 3


def test_a_row_within_each_columns_range_can_be_unsupported():
    table, y = waves(0, 300)
    table["rooms"] = table["size"] + np.random.default_rng(1).normal(0, 0.002, 300)
    model = HSEMRegressor(KNNWeights(10, coords=XY)).fit(table, y)
    odd = table[:2].assign(size=[0.5, 0.2], rooms=[0.5, 0.8])
    assert model.support(odd)["supported"].tolist() == [True, False]


@pytest.mark.filterwarnings("ignore::sklearn_hsar.exceptions.DegenerateFitWarning")
@pytest.mark.parametrize("slope", [0.0, 0.4])
def test_a_district_without_responses_is_no_evidence_of_selection(slope, kind, Regressor):
    d = make_hsar(36, model=kind, coef=[2], random_state=3)
    district = (d.coords[:, 0] < 14) & (d.coords[:, 1] > 20)
    y = np.where(district, np.nan, hide(d.target, slope, 0.4))
    model = SelectionRegressor(Regressor(d.W)).fit(d.data, y)
    assert abs(model.slope_ - slope) < 2.5 * model.standard_errors()[-1]
    assert held(model.predict_frame(d.data)[district], d.target[district]) > 0.88
    assert any("districts without any response" in flag for flag in model.summary().flags)
    profile = model.sensitivity([0, model.slope_])["log_likelihood"]
    assert profile[1] == pytest.approx(model.log_likelihood_, abs=0.01)
    assert profile[0] > profile[1] - 4 or slope


@pytest.mark.filterwarnings("ignore::sklearn_hsar.exceptions.DegenerateFitWarning")
def test_nor_is_a_narrow_strip():
    for seed in range(4):
        d = make_hsar(30, coef=[1], sigma2_eps=0.5, random_state=seed)
        y = np.where(np.random.default_rng(seed).random(900) < 0.55, d.target, np.nan)
        y[np.abs(d.coords[:, 0] - 11) < 2] = np.nan
        model = SelectionRegressor(HSEMRegressor(d.W)).fit(d.data, y)
        assert abs(model.slope_) < 2.5 * model.standard_errors()[-1]
        assert any("districts without any response" in flag for flag in model.summary().flags)


def test_a_district_that_selection_has_emptied_still_counts():
    d = make_hsar(45, rho=0.99, coef=[2], random_state=0)
    y = hide(d.target, 0.5)
    model = SelectionRegressor(HSEMRegressor(d.W)).fit(d.data, y)
    assert abs(np.mean((model.impute() - d.target)[np.isnan(y)])) < 0.5


@pytest.mark.parametrize("strength", [0.4, -0.3])
def test_a_graph_without_cycles_does_not_bound_rho(strength, engine):
    rng = np.random.default_rng(1)
    places, X = rng.random((250, 2)), rng.normal(size=(250, 1))
    distances = cdist(places, places) + np.eye(250)
    W = np.tril((distances < 0.15) / distances, -1)
    rho = strength / np.median(W.sum(axis=1))
    y = np.linalg.solve(np.eye(250) - rho * W, 1 + X[:, 0] + 0.3 * rng.normal(size=250))
    best = np.linalg.lstsq(np.c_[W @ y, np.ones(250), X], y, rcond=None)[0]
    assert abs(best[0]) * W.sum(axis=1).max() > 1
    model = HSAMRegressor(W, measurement_error=False, **engine).fit(X, y)
    assert_allclose([model.rho_, model.intercept_, *model.coef_], best, 1e-4)


def queen_with_islands(decimals):
    W = lattice_weights(15, 15, "queen").toarray()
    W[:5], W[:, :5] = 0.0, 0.0
    W = np.round(W / np.maximum(W.sum(axis=1, keepdims=True), 1e-9), decimals)
    return sparse.csr_array(W)


@pytest.mark.parametrize("decimals", [6, 3])
def test_islands_of_a_rounded_W_look_to_an_average_neighbour(decimals):
    d = make_hsar(model="sam", W=queen_with_islands(15), rho=0.6, random_state=0)
    y = np.where(np.arange(225) < 5, np.nan, d.target + 12)
    exact, rounded = (HSAMRegressor(queen_with_islands(k)).fit(d.data, y) for k in (15, decimals))
    assert_allclose(rounded.impute(), exact.impute(), atol=0.02)


@pytest.mark.parametrize("strays", [[1], [1, 2, 5, 10, 20, 50, 70]])
def test_lower_gifts_hide_no_heap(strays):
    d = make_hsar(25, sigma2_eps=0.04, sigma2_e=0.02, coef=[0.2], random_state=0)
    y = 12 + d.target - d.target.mean()
    y[: 30 + len(strays)] = np.log([100] * 30 + strays)
    with pytest.raises(ValueError, match=r"heap at about 4\.6"):
        HSEMRegressor(d.W).fit(d.data, y)


def test_a_cheap_group_is_no_heap():
    rng, group = np.random.default_rng(0), np.arange(300) % 20
    y = np.r_[-9, rng.normal(size=19)][group] + 0.03 * rng.normal(size=300)
    model = HSEMRegressor(rho=0, group_effects=[0]).fit(group[:, None], y)
    assert model.predict(group[:, None])[0] == pytest.approx(-9, abs=0.05)


def test_copies_of_rows_count_once_without_an_id():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((400, 3)), columns=["size", "x", "y"])
    y = X["size"] + np.sin(6 * X.x) + 0.5 * rng.normal(size=400)
    model = HSEMRegressor(KNNWeights(coords=["x", "y"]))
    clean = model.fit(X, y).sigma2_eps_
    with pytest.warns(DegenerateFitWarning, match="60 sales seem to be listed twice"):
        model.fit(*(pd.concat([own, own[:60]], ignore_index=True) for own in (X, y)))
    assert model.sigma2_eps_ == pytest.approx(clean, rel=1e-3)


def test_copies_count_once_where_spots_are_left_apart():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((300, 3)), columns=["size", "x", "y"])
    X = pd.concat([X, X[:80].assign(size=rng.random(80))], ignore_index=True)
    y = X["size"] + np.sin(6 * X.x) + np.sin(50 * X.y)  # No noise within a spot.
    model = HSEMRegressor(KNNWeights(coords=["x", "y"]))
    with warnings.catch_warnings(action="ignore"):
        model.fit(*(pd.concat([own, own[100:160]], ignore_index=True) for own in (X, y)))
    assert fitted_model(model).layout.graph.size == 440
    assert model.n_observed_ == 380


def test_intervals_hold_the_next_sale_of_a_sold_unit():
    hits = []
    for seed in range(25):
        d = make_hsar(12, rho=0.6, sigma2_eps=0.0, random_state=seed)
        first, second = d.target + np.random.default_rng([seed, 1]).normal(0, 0.7, (2, 144))
        lower, upper = HSEMRegressor(d.W).fit(d.data, first).predict_interval(d.data).T
        hits.append((lower < second) & (second < upper))
    assert 0.88 < np.mean(hits) < 0.98


def test_intervals_allow_for_an_estimated_group_variance():
    hits, area = [], np.repeat(np.arange(20), 3)[:, None]
    for rng in map(np.random.default_rng, range(60)):
        truth = 0.5 * rng.normal(size=20)[area[:, 0]]
        model = HSEMRegressor(rho=0, group_effects=[0]).fit(area, truth + rng.normal(size=60))
        with warnings.catch_warnings(action="ignore", category=DegenerateFitWarning):
            lower, upper = model.predict_interval(area, sample_weight=np.inf).T
        hits.append((lower < truth) & (truth < upper))
    assert 0.91 < np.mean(hits) < 0.98


@pytest.mark.parametrize(
    "builder", [KNNWeights(6, coords=[0, 1]), DistanceBandWeights(0.1, coords=[0, 1])]
)
def test_a_raster_in_single_precision_has_the_same_graph(builder):
    raster = 0.1 * np.column_stack(np.divmod(np.arange(400), 20))
    assert_allclose(builder.build(raster.astype("f4")).toarray(), builder.build(raster).toarray())


def test_the_census_names_are_those_of_degrees():
    places = pd.DataFrame(
        np.random.default_rng(0).uniform([10, 70], [11, 71], (50, 2)),
        columns=["INTPTLON", "INTPTLAT"],
    )
    found = KNNWeights(4, coords=list(places)).build(places)
    assert (
        found != KNNWeights(4, coords=[0, 1], metric="haversine").build(places.to_numpy())
    ).nnz == 0


def test_the_lowest_of_ordinary_responses_are_no_heap():
    d = make_hsar(20, rho=0.1, coef=[0.0], random_state=0)
    y = (d.target - d.target.mean()) / d.target.std()
    y[:5] = [-4.2, -4.17, -4.1, -4.08, -4.03]
    assert HSEMRegressor(d.W).fit(d.data, y).n_observed_ == 400
