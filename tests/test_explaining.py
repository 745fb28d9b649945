"""The parts of a value, and its comparables."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

from sklearn_hsar import HSEMRegressor
from sklearn_hsar.datasets import make_hsar
from sklearn_hsar.model_selection import Transductive
from sklearn_hsar.weights import KNNWeights

from .markets import GRAPH, boom_and_bust, roll, stack
from .problems import houses, random_problem, small
from .textbook import Textbook, dense, parameters

NEAREST = KNNWeights(5, coords=["x", "y"])


def dense_weights(book, model):
    """Of every row's field on every response, with the trend."""
    *beta, rho, eps, e = parameters(model)
    design, K = book.parts(rho)
    weights = np.zeros((len(K), len(K)))
    weights[:, book.o] = e * K[:, book.o] @ np.linalg.inv(book.observed_covariance(K, eps, e))
    return weights, design @ beta


def as_matrix(table, n_rows, n_sales):
    weights = np.zeros((n_rows, n_sales))
    weights[table.row, table.sale] = table.weight
    return weights


def fields(table):
    return (table.weight * table.residual).groupby(table.row, sort=False).sum()


@pytest.mark.parametrize("measurement_error", [True, False])
def test_parts_and_weights_match_the_dense_formulas(kind, Regressor, engine, measurement_error):
    W, X, y = small(kind)
    model = Regressor(W, measurement_error=measurement_error, **engine).fit(X, y)
    weights, trend = dense_weights(Textbook(kind, W, X, y), model)
    table, parts = model.comparables(X, n=100), model.explain(X)
    assert_allclose(as_matrix(table, 100, 100), weights, atol=1e-8)
    assert_array_equal(table.response, y[table.sale])
    assert_allclose(table.residual, (y - trend)[table.sale], atol=1e-8)
    assert list(parts) == ["intercept", "x0", "x1", "spillover", "field"]
    assert_allclose(parts[["x0", "x1"]], X * model.coef_)
    assert_allclose(parts.spillover, trend - model.intercept_ - X @ model.coef_, atol=1e-8)
    assert_allclose(parts.field, weights @ np.nan_to_num(y - trend), atol=1e-8)


@pytest.mark.parametrize("seed", range(7))
@pytest.mark.filterwarnings("ignore")
def test_weights_on_awkward_graphs(kind, Regressor, seed):
    W, X, y = random_problem(seed, kind)
    model = Regressor(W, islands="zero").fit(X, y)
    weights = dense_weights(Textbook(kind, W, X, y), model)[0]
    assert_allclose(as_matrix(model.comparables(X, len(y)), len(y), len(y)), weights, atol=1e-5)


def test_weights_with_resales_of_unequal_precision(kind, Regressor):
    d = make_hsar(8, model=kind, missing=0.3, repeats=0.5, weight_spread=1, random_state=0)
    X, n = pd.DataFrame({"id": d.unit_id, "a": d.data[:, 0]}), len(d.target)
    model = Regressor(d.W, unit_id="id").fit(X, d.target, d.sample_weight)
    book = Textbook(kind, d.W, d.data, d.target, d.unit_id, d.sample_weight)
    assert_allclose(
        as_matrix(model.comparables(X, n), n, n), dense_weights(book, model)[0], atol=1e-8
    )


def test_weights_at_new_locations(kind, Regressor):
    X, y = houses(kind)
    model, new = Regressor(NEAREST).fit(X, y), houses(kind, 6, seed=5)[0].set_axis(range(200, 206))
    W = np.zeros((156, 156))
    W[:150, :150] = dense(NEAREST.build(X))
    distances = np.linalg.norm(new[["x", "y"]].values[:, None] - X[["x", "y"]].values, axis=2)
    W[150:, :150] = (distances.argsort(axis=1).argsort(axis=1) < 5) / 5
    book = Textbook(kind, W, pd.concat([X, new])[["a", "b"]].values, np.r_[y, [np.nan] * 6])
    table = model.comparables(new, 150)
    found = as_matrix(table.assign(row=table.row - 200), 6, 156)
    assert_allclose(found, dense_weights(book, model)[0][150:], atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"durbin": True},
        {"error_df": 4},
        {"criterion": "reml"},
        {"W": KNNWeights(5, coords=["x", "y"], shared_spots="merge")},
    ],
)
def test_parts_add_up_and_the_comparables_give_the_field(kind, Regressor, options):
    X, y = houses(kind)
    if "W" in options:
        X[["x", "y"]] = X[["x", "y"]].round(1)
    model = Regressor(**{"W": NEAREST, **options}).fit(X, y)
    new = X[:5].assign(x=X.x[:5] + 0.013).set_axis(range(500, 505))
    rows = pd.concat([X[:20].assign(a=X.a[:20] + 1), new])
    parts = model.explain(rows)
    assert_allclose(parts.sum(axis=1), model.predict(rows))
    assert_allclose(parts.a, rows.a * model.coef_[0])
    assert_allclose(fields(model.comparables(rows, 150)), parts.field, atol=1e-8)


def test_comparables_are_the_heaviest_and_are_named_by_label():
    X, y = houses("sem")
    X = X.set_axis([f"lot {k}" for k in range(150)])
    model = HSEMRegressor(NEAREST).fit(X, y)
    every, table = model.comparables(X[9::-3], 150), model.comparables(X[9::-3], 3)
    assert list(table) == ["row", "sale", "weight", "response", "residual"]
    assert table.row.tolist() == np.repeat(X.index[9::-3], 3).tolist()
    assert_array_equal(table.response, pd.Series(y, X.index)[table.sale])
    for row, own in table.groupby("row"):
        assert_array_equal(own.weight, every.weight[every.row == row].nlargest(3))
    assert pickle.loads(pickle.dumps(model)).comparables(X[9::-3], 3).equals(table)
    assert model.comparables(pl.from_pandas(X[3:5]), 1)["row"].to_list() == [0, 1]
    with pytest.raises(ValueError, match="n must be"):
        model.comparables(X, 0)


def test_a_column_named_like_a_part_keeps_its_own():
    X, y = houses("sem")
    X = X.rename(columns={"a": "field"})
    model = HSEMRegressor(NEAREST).fit(X, y)
    assert_allclose(model.explain(X).sum(axis=1), model.predict(X))


def test_through_transductive_sales_keep_the_labels_that_fit_got():
    W, X, y = small("sem")
    X, sold = pd.DataFrame(X, np.arange(100) + 1000), np.flatnonzero(~np.isnan(y))[::-1]
    pipe = make_pipeline(StandardScaler(), HSEMRegressor(W))
    wrapped, direct = Transductive(pipe, X).fit(X.iloc[sold], y[sold]), HSEMRegressor(W).fit(X, y)
    rows = X.iloc[[7, 3, 50]]
    pd.testing.assert_frame_equal(wrapped.comparables(rows), direct.comparables(rows), atol=1e-4)
    assert_allclose(wrapped.explain(rows).sum(axis=1), wrapped.predict(rows))


@pytest.fixture(scope="module")
def dated():
    X, y, _ = roll()
    return stack(valuation_date="2019-01-01").fit(X, y), X, y


def test_the_stack_tells_the_market_the_house_and_the_location_apart(dated):
    model, X, _ = dated
    parts = model.explain(X)
    assert list(parts) == ["base", "market", "house", "location"]
    assert_allclose(parts.sum(axis=1), model.predict(X))
    dates = X.date.fillna(pd.Timestamp("2019-01-01"))
    truths = {
        "market": boom_and_bust(dates),
        "house": 0.3 * X["size"] + 0.1 * (X.wall == "brick"),
        "location": 0.3 * np.sin(5 * X.x) * np.cos(4 * X.y),
    }
    for name, truth in truths.items():
        assert np.std(parts[name] - truth) < 0.3 * np.std(truth), name
    index = model.price_index().set_index("date")["index"]
    assert_allclose(parts.market[X.date.isna()], index["2019-01-01"])
    assert_allclose(model.explain(X[7:9]), parts[7:9], atol=1e-10)


def test_districts_are_told_by_where_their_levels_lie_and_not_by_name():
    X, y, _ = roll(400, sold=1)
    X = X.rename(columns={"wall": "block_wall"}).assign(muni=np.where(X.x < 0.5, "west", "east"))
    model = stack().fit(X, y + 0.5 * (X.muni == "east"))
    for column, levels, part in (
        ("muni", ["west", "east"], "location"),
        ("block_wall", ["wood", "brick"], "house"),
    ):
        low, high = (model.explain(X[:20].assign(**{column: level})) for level in levels)
        changes = (high - low).mean()
        assert changes[part] > 0.8 * changes.sum() > 0.04


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("trend", [None, DecisionTreeRegressor(max_depth=3)])
def test_the_stacks_parts_add_up_on_odd_rows_and_after_loading(Regressor, trend):
    X, y, _ = roll(300)
    X = X.drop(columns="wall").assign(date=X.date.dt.year)
    model = stack(trend, Regressor(GRAPH), sale_date="date").fit(X, y)
    rows = X[:4].set_axis(list("abcd")).assign(x=[np.nan, 0.5, 0.2, 9], size=[0, 1e6, np.nan, 0])
    rows, loaded = pd.concat([rows, X[4:9]]), pickle.loads(pickle.dumps(model))
    assert_allclose(model.explain(rows).sum(axis=1), model.predict(rows))
    assert_allclose(loaded.explain(rows), model.explain(rows), atol=1e-10)
    table = loaded.comparables(rows)
    pd.testing.assert_frame_equal(table, model.comparables(rows))
    assert "a" not in set(table.row)


def test_the_stacks_comparables_are_the_kriging_weights_of_its_field(dated):
    model, X, y = dated
    # Only the saved state has this field's parameters.
    field = model._fitted.uncertainty.field
    rho, eps, e = field.parameters().as_array()[-3:]
    book = Textbook("sem", model._fitted.layout.graph.W, np.empty((len(X), 0)), y.to_numpy())
    K = book.parts(rho)[1]
    weights = e * K[:40, book.o] @ np.linalg.inv(book.observed_covariance(K, eps, e))
    table = model.comparables(X[:40], len(X))
    assert_allclose(as_matrix(table, 40, len(X))[:, book.o], weights, atol=1e-7)
    assert_array_equal(table.response, y[table.sale])
    assert_allclose(
        fields(table),
        field.estimate.field[model._fitted.uncertainty.pools.of_nodes[:40]],
        atol=1e-4,
    )


@pytest.mark.parametrize(
    "options", [{}, {"measurement_error": False}, {"group_effects": ["block"]}], ids=str
)
def test_comparables_from_tiles_are_those_of_the_whole_graph(options, monkeypatch):
    d = make_hsar(70, rho=0.7, missing=0.5, random_state=0)
    X = pd.DataFrame({"size": d.data[:, 0], "x": d.coords[:, 0], "y": d.coords[:, 1]})
    X = X.assign(block=X.x // 3 * 99 + X.y // 3) if "group_effects" in options else X
    X[["x", "y"]] += np.random.default_rng(0).random((4900, 2)) / 2
    model = HSEMRegressor(KNNWeights(4, coords=["x", "y"]), **options).fit(X, d.target)
    asked = pd.concat([X[:900], X[:50].assign(x=X.x + 0.3).rename(lambda row: row + 5000)])
    tiled = model.comparables(asked)
    monkeypatch.setattr("sklearn_hsar._fitted.comparables._LEAST_UNITS", 5000)
    exact = model.comparables(asked, 20).set_index(["row", "sale"]).weight
    found = tiled.set_index(["row", "sale"]).weight
    assert not found.equals(exact.reindex(found.index))
    assert_allclose(found, exact.reindex(found.index, fill_value=0), atol=1e-4)
    assert_allclose(
        found.groupby("row").sum(), exact.groupby("row").head(5).groupby("row").sum(), atol=2e-4
    )
