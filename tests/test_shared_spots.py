"""Units that share a spot: the warning, and merging them, against the dense formulas."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

from sklearn_hsar import HSEMRegressor, StackedTrendRegressor
from sklearn_hsar.exceptions import PlaceWarning
from sklearn_hsar.weights import DelaunayWeights, DistanceBandWeights, KNNWeights

from .textbook import Textbook, parameters

XY = ["x", "y"]
BUILDERS = [
    KNNWeights(4, coords=XY),
    DistanceBandWeights(0.25, coords=XY),
    DelaunayWeights(coords=XY),
]


def merged(builder):
    return clone(builder).set_params(shared_spots="merge")


def flats(n_spots=40, n=160, seed=0):
    """Every spot has a flat, and the first rows have one each."""
    rng = np.random.default_rng(seed)
    spots, at = rng.random((n_spots, 2)), np.r_[:n_spots, rng.integers(n_spots, size=n - n_spots)]
    table = pd.DataFrame(np.c_[rng.normal(size=(n, 2)), spots[at]], columns=["a", "b", *XY])
    field = np.sin(6 * spots[:, 0]) * np.cos(5 * spots[:, 1]) + 0.1 * rng.normal(size=n_spots)
    price = table.a - 0.5 * table.b + field[at] + 0.2 * rng.normal(size=n)
    return table, price, price.mask((rng.random(n) < 0.5) | (at % 3 == 0)).to_numpy(), at


@pytest.mark.parametrize("durbin", [False, True])
@pytest.mark.parametrize("builder", BUILDERS, ids=lambda builder: type(builder).__name__)
def test_merging_agrees_with_the_dense_formulas(builder, durbin, kind, Regressor, engine):
    table, _, y, at = flats()
    model = Regressor(merged(builder), durbin=durbin, **engine).fit(table, y)
    spots, new = table[XY].to_numpy()[:40], np.array([[0.4, 0.5], [0.7, 0.2]])
    fitted = builder.build(table[:40])
    assert (merged(builder).build(table) != fitted).nnz == 0
    W = np.zeros((42, 42))
    W[:, :40] = np.r_[fitted.toarray(), builder.attach(spots, fitted, new).toarray()]
    # Two flats at one new spot, and one at another.
    asked = pd.DataFrame(
        np.c_[[[1, 2], [0, -1], [2, 1]], new[[0, 0, 1]]], [900, 901, 902], table.columns
    )
    rows, at = pd.concat([table, asked]), np.r_[at, 40, 40, 41]

    def design(rows):
        own = rows[["a", "b"]]
        return np.c_[own, (W @ own.groupby(at).mean().to_numpy())[at]] if durbin else own.to_numpy()

    book, found = Textbook(kind, W, design(rows), np.r_[y, [np.nan] * 3], at), parameters(model)
    assert model.log_likelihood_ == pytest.approx(book.log_likelihood(found), abs=1e-7)
    assert_allclose(model.predict(rows, True), book.predict(found), atol=1e-7)
    assert_allclose(model.loo_predict(), book.leave_one_out(found)[:160], atol=1e-7)
    # A what-if on one flat moves its spot's mean.
    changed = rows.assign(a=rows.a + 2 * (rows.index == 7))
    if not durbin:
        assert_allclose(
            model.predict(changed, True), book.predict(found, design(changed)), atol=1e-7
        )
    assert_allclose(model.predict(changed[7:8]), book.predict(found, design(changed))[0, 7])
    # A new flat in a fitted building shares its field, and moves nothing.
    further = table[7:8].assign(a=table.a + 1).set_axis([903])
    assert_allclose(model.predict(further), model.predict(table[7:8]) + model.coef_[0])


def test_the_maximum_and_the_draws_are_those_of_the_dense_model(kind, Regressor):
    table, _, y, at = flats()
    model = Regressor(merged(BUILDERS[0])).fit(table, y)
    book = Textbook(kind, BUILDERS[0].build(table[:40]), table[["a", "b"]].to_numpy(), y, at)
    assert model.log_likelihood_ == pytest.approx(book.search(starts=1), abs=1e-5)
    rows = np.flatnonzero(at <= 1)
    expected = book.conditional(parameters(model))[1][np.ix_(rows, rows)]
    draws = model.sample_y(table.iloc[rows], 20_000, random_state=0)
    assert_allclose(np.cov(draws), expected, atol=0.04 * expected.max())
    counts = model.summary(method="wald").counts
    assert (counts["units"], counts["spots"]) == (160, 40)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(table), model.predict(table))


def test_flats_keep_their_ids_and_resales():
    table, _, y, at = flats()
    sales = pd.concat([table, table[:50].assign(a=table.a + 1)]).reset_index(names="flat")
    y, at = np.r_[y, y[:50] + 1 + np.sin(np.arange(50)) / 4], np.r_[at, at[:50]]
    model = HSEMRegressor(merged(BUILDERS[0]), unit_id="flat").fit(sales, y)
    book = Textbook("sem", BUILDERS[0].build(table[:40]), sales[["a", "b"]].to_numpy(), y, at)
    assert_allclose(model.predict(sales, True), book.predict(parameters(model)), atol=1e-7)


@pytest.mark.parametrize("trend", [None, LinearRegression()])
def test_the_stack_merges_too_and_is_honest(trend, Regressor):
    table, price, y, _ = flats(150, 3000)
    y = np.where(np.arange(3000) % 2, np.nan, price)
    model = StackedTrendRegressor(Regressor(merged(BUILDERS[0])), trend, cv=5, random_state=0)
    found, hidden = model.fit(table, y).predict_frame(table), np.isnan(y)
    error = np.sqrt(np.mean((found["mean"] - price)[hidden] ** 2))
    assert error < 0.23
    assert model.summary().statistics["held-out RMSE, stack"] == pytest.approx(error, rel=0.07)
    assert 0.93 < price.between(found.lower, found.upper)[hidden].mean() < 0.97
    assert found["std"][~hidden].mean() == pytest.approx(found["std"][hidden].mean(), rel=0.03)
    as_new = model.predict(table[hidden].rename(lambda row: row + 5000))
    assert_allclose(as_new, found["mean"][hidden], atol=1e-6)


@pytest.mark.parametrize("builder", BUILDERS, ids=lambda builder: type(builder).__name__)
def test_crowds_draw_one_warning_that_offers_merging(builder):
    table, _, y, _ = flats(40, 600)
    apart = clone(builder).set_params(shared_spots="separate")
    stack = StackedTrendRegressor(HSEMRegressor(apart), LinearRegression(), cv=2)
    with pytest.warns(PlaceWarning, match='600 units share 40 spots.*shared_spots="merge"') as told:
        stack.fit(table, y).predict(table)
    assert sum(warning.category is PlaceWarning for warning in told) == 1
    builder.build(flats(300, 400)[0])


def test_rounding_and_another_range_of_longitudes_make_no_other_spot():
    table, _, y, _ = flats()
    table = table.assign(x=table.x - 80)
    model = HSEMRegressor(merged(KNNWeights(4, coords=XY, metric="haversine")))
    expected = model.fit(table, y).predict(table)
    assert_allclose(model.predict(table.assign(x=table.x + 360)), expected)
    rounded = table.where(
        table.index.to_numpy()[:, None] % 3 + np.array([1, 1, 0, 0]) > 0, table.round(7)
    )
    assert_allclose(model.fit(rounded, y).predict(rounded), expected, atol=1e-6)


def test_bad_uses_of_merging():
    table, _, y, _ = flats()
    for model, message in (
        (HSEMRegressor(KNNWeights(coords=XY, shared_spots=True)), "shared_spots must be one of"),
        (HSEMRegressor(merged(KNNWeights(40, coords=XY))), "more than 40 distinct spots"),
        (HSEMRegressor(merged(BUILDERS[0]), measurement_error=False), "merged spot has several"),
    ):
        with pytest.raises(ValueError, match=message):
            model.fit(table, y)
