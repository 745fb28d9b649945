"""Parts by column and adjustment grids, on a roll whose effects are known."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.pipeline import make_pipeline

from sklearn_hsar import HSAMRegressor, HSEMRegressor, LogTargetRegressor
from sklearn_hsar.plotting import ExplanationDisplay

from .markets import GRAPH, START, stack

OWN = ["area", "grade", "age", "noise"]


def county(n=3000):
    """X, the log prices, which sold, and the true part of each column."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"id": np.arange(n), "x": rng.random(n), "y": rng.random(n)})
    tract = (X.x // 0.2 * 5 + X.y // 0.2).astype(int)
    X = X.assign(area=rng.lognormal(5, 0.35, n), grade=rng.choice([*"ABC"], n))
    # Neighbours were built at about one time, and yet the age is the house's own.
    X["age"] = np.where(rng.random(n) < 0.9, 80 * X.x + rng.normal(0, 4, n), rng.uniform(0, 80, n))
    X = X.assign(noise=rng.normal(size=n), tract=[f"T{k}" for k in tract])
    X = X.assign(income=rng.normal(size=25)[tract], to_centre=np.hypot(X.x - 0.5, X.y - 0.5))
    X["date"] = START + pd.to_timedelta(rng.integers(1500, size=n), "D")
    parts = pd.DataFrame({"area": 0.7 * np.log(X.area), "age": 0.4 * np.exp(-X.age / 30)})
    parts["grade"] = X.grade.map({"A": 0.2, "B": 0.0, "C": -0.15})
    parts["location"] = 0.2 * X.income - 0.5 * X.to_centre + 0.2 * np.sin(12 * X.y)
    y = 8.5 + parts.sum(axis=1) + (X.date - START).dt.days / 5000 + rng.normal(0, 0.1, n)
    return X, y, rng.random(n) < 0.6, parts


def fit(X, y, trend=None):
    return stack(trend, HSEMRegressor(GRAPH, unit_id="id")).fit(X, y)


@pytest.fixture(scope="module")
def fitted():
    X, y, is_sold, parts = county()
    return fit(X, y.where(is_sold)), X, y, is_sold, parts


def test_each_columns_part_follows_its_true_effect(fitted):
    model, X, _, _, truth = fitted
    found = model.explain(X, by="column")
    assert list(found) == ["base", "market", "location", *OWN]
    assert_allclose(found.sum(axis=1), model.predict(X))
    assert found.corrwith(truth).dropna().min() > 0.95
    assert found["noise"].abs().mean() < 0.004
    assert_allclose(found[["base", "market"]], model.explain(X)[["base", "market"]])
    assert_allclose(model.explain(X[7:9], "column"), found[7:9], atol=1e-7)
    new = X[:50].assign(id=-1 - X.id, x=X.x + 0.002)
    assert_allclose(model.explain(new, "column").sum(axis=1), model.predict(new))
    assert_allclose(model.explain(new, "column")["area"], found["area"][:50], atol=0.03)


def test_by_column_with_a_trend_of_ones_own():
    X, y, is_sold, truth = county(1500)
    columns = make_column_transformer(("passthrough", ["area", "age", "noise", "x", "y"]))
    model = fit(
        X, y.where(is_sold), make_pipeline(columns, HistGradientBoostingRegressor(max_iter=20))
    )
    found = model.explain(X[:300], "column")
    assert_allclose(found.sum(axis=1), model.predict(X[:300]))
    assert found.corrwith(truth).dropna().min() > 0.9


@pytest.mark.parametrize("Regressor", [HSEMRegressor, HSAMRegressor])
def test_a_plain_models_parts_are_its_coefficients_and_add_up_in_dollars(Regressor):
    X, y, is_sold, _ = county(1500)
    X = X.drop(columns=["id", "date", "income"]).rename(columns={"noise": "base"})
    model = LogTargetRegressor(Regressor(GRAPH, group_effects=["tract"]))
    logs = model.fit(X, np.exp(y.where(is_sold))).regressor_.explain(X, "column")
    assert list(logs) == ["base", "market", "location", "area", "grade", "age", "base (column)"]
    assert_allclose(logs.sum(axis=1), model.regressor_.predict(X))
    assert_allclose(logs["area"], model.regressor_.coef_[0] * (X.area - X.area[is_sold].mean()))
    for by in ("part", "column"):
        assert_allclose((dollars := model.explain(X, by)).sum(axis=1), model.predict(X))
    assert_allclose(dollars["area"] / dollars["age"], logs["area"] / logs["age"])
    assert dollars["base"].median() == pytest.approx(np.exp(y[is_sold].mean()), 0.03)


def test_a_grid_adjusts_look_alikes_by_the_differences_in_their_parts(fitted):
    model, X, y, is_sold, _ = fitted
    grid, parts = model.adjustment_grid(X), model.explain(X, "column").drop(columns="base")
    assert list(grid) == ["row", "sale", "distance", "response", *parts, "adjusted"]
    assert_array_equal(grid["row"], np.repeat(X.index, 5))
    assert is_sold[grid.sale].all()
    assert (grid.row != grid.sale).all()
    own, other = X.loc[grid.row].reset_index(), X.loc[grid.sale].reset_index()
    assert_allclose(grid["distance"], np.hypot(own.x - other.x, own.y - other.y))
    assert_allclose(grid["response"], y[grid.sale])
    expected = parts.loc[grid.row].to_numpy() - parts.loc[grid.sale].to_numpy()
    is_same, all_differ = own.grade == other.grade, (grid[OWN] != 0).all(axis=1)
    assert all_differ.sum() > 1000
    assert_allclose(grid[list(parts)][all_differ], expected[all_differ], atol=1e-7)
    assert (grid["grade"][is_same] == 0).all()
    assert_allclose(grid.loc[:, "response":"noise"].sum(axis=1), grid["adjusted"])
    assert_allclose(grid["adjusted"], grid["response"] + expected.sum(axis=1), atol=1e-6)
    errors = grid.groupby("row")["adjusted"].mean() - y, model.predict(X) - y
    assert errors[0][~is_sold].std() < 1.1 * errors[1][~is_sold].std()
    nearest = model.comparables(X[~is_sold])
    unlike = np.abs(np.log(X.area[nearest.row].to_numpy() / X.area[nearest.sale])).mean()
    assert np.abs(np.log(own.area / other.area)).mean() < 0.5 * unlike
    one = model.adjustment_grid(pl.from_pandas(X[7:8]), n=2)
    assert one["sale"].to_list() == grid.query("row == 7")["sale"].tolist()[:2]


@pytest.mark.filterwarnings("ignore::sklearn_hsar.exceptions.DegenerateFitWarning")
def test_a_grid_has_no_gift_copy_or_own_sale_and_ignores_the_tables_order():
    X, y, _, _ = county(500)
    # Flats come in identical pairs of different prices, so they tie.
    rows, count = np.r_[:500, :100, 100:120, 120:140], np.arange(640)
    X, y = X.iloc[rows].reset_index(drop=True), y.iloc[rows].reset_index(drop=True)
    X["id"] = np.where(count < 620, count, X.id)
    y += np.where((count >= 500) & (count < 600), np.sin(count) / 20, 0)
    y[200:215], y[215:220] = 0.0, y[215:220] - 1.2
    grids = [fit(X.loc[order], y[order]).adjustment_grid(X) for order in (count, count[::-1])]
    assert_allclose(*(grid[["row", "response", "adjusted"]] for grid in grids), atol=1e-5)
    grid = grids[0]
    assert not grid.sale.between(200, 219).any()
    assert not grid.duplicated(["row", "response"]).any()
    assert (grid.response != y[grid.row].to_numpy()).all()


def test_a_grid_under_a_fixed_W_and_for_rows_without_a_place(fitted):
    X, y, is_sold, _ = county(600)
    model = stack(spatial=HSEMRegressor(GRAPH.build(X))).fit(X[OWN], y.where(is_sold))
    grid = model.adjustment_grid(X[OWN][:30], n=3)
    assert_array_equal(grid.row, np.repeat(range(30), 3))
    assert (grid.row != grid.sale).all()
    assert grid["distance"].isna().all()
    with pytest.warns(UserWarning, match="no coordinates"):
        assert fitted[0].adjustment_grid(X[:1].assign(id=-1, x=np.nan)).empty


def test_the_waterfall_ends_at_the_value_and_keeps_names_as_text():
    names = ["base", "$a_^b$", "big", "c", "d"]
    display = ExplanationDisplay(names, np.array([2e5, -3e4, 5e4, 100, 200])).plot(n=2)
    display.figure_.canvas.draw()
    labels = [label.get_text() for label in display.ax_.get_yticklabels()]
    assert labels == ["base", "big", "$a_^b$", "2 others", "value"]
    texts = [text.get_text() for text in display.ax_.texts]
    assert texts == ["200,000", "+50,000", "-30,000", "+300", "220,300"]
    plt.close("all")


def test_a_grid_in_dollars_adds_up():
    X, y, is_sold, _ = county(600)
    model = LogTargetRegressor(stack(spatial=HSEMRegressor(GRAPH, unit_id="id")))
    dollars = model.fit(X, np.exp(y.where(is_sold))).adjustment_grid(X[:9])
    logs, ends = model.regressor_.adjustment_grid(X[:9]), ["response", "adjusted"]
    assert_allclose(dollars[ends], np.exp(logs[ends]))
    assert_allclose(dollars.loc[:, "response":"noise"].sum(axis=1), dollars["adjusted"])
    assert_allclose(dollars["area"] * logs["age"], dollars["age"] * logs["area"])


def test_places_as_text_or_with_gaps_count_as_location_and_a_subdivisions_age_does_not():
    X, y, is_sold, _ = county(1500)
    X["flood"] = np.where(np.abs(X.x - X.y) < 0.08, "AE", "X")
    X = X.assign(year_built=(1990 + 9 * X.income).round(), income=X.income.mask(X.id % 50 == 0))
    assert list(fit(X, y.where(is_sold)).explain(X[:1], "column"))[3:] == [*OWN, "year_built"]


def test_a_grid_has_five_houses_and_not_the_row_itself_after_rounding():
    X, y, _, _ = county(600)
    twice = pd.concat([X, X.assign(date=X.date + pd.Timedelta(days=300))], ignore_index=True)
    grid = fit(twice, np.r_[y, y + np.sin(X.id) / 20]).adjustment_grid(X)
    assert not grid.assign(id=grid.sale % 600).duplicated(["row", "id"]).any()
    X = X.drop(columns="id").set_axis([f"P{k}" for k in range(600)])
    grid = stack().fit(X, y.to_numpy()).adjustment_grid(X.round({"x": 5, "y": 5}))
    assert (grid.row != grid.sale).all()
