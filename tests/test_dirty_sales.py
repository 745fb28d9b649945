"""Registers with many $1 transfers, and with sales that are listed twice."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

from sklearn_hsar import HSEMRegressor, StackedTrendRegressor
from sklearn_hsar.exceptions import DegenerateFitWarning
from sklearn_hsar.weights import KNNWeights

pytestmark = pytest.mark.filterwarnings("error::sklearn_hsar.exceptions.DegenerateFitWarning")

GRAPH, N = KNNWeights(8, coords=["x", "y"]), 1200
RNG = np.random.default_rng(3)
TABLE = pd.DataFrame({"size": RNG.normal(size=N), "x": RNG.random(N), "y": RNG.random(N)})
VALUE = (12 + 0.3 * TABLE["size"] + 0.3 * np.sin(8 * TABLE.x) * np.cos(7 * TABLE.y)).to_numpy()
PRICE = VALUE + 0.1 * RNG.normal(size=N)
SOLD, DRAW = RNG.random(N) < 0.5, RNG.random(N)
Y = np.where(SOLD, PRICE, np.nan)
# The scale of y, and what a gift is recorded as.
REGISTERS = {
    "log of $1": (PRICE, 0.0),
    "dollars": (np.exp(PRICE), 1.0),
    "dollars, from $1 to $5,000": (np.exp(PRICE), RNG.choice([1, 10, 100, 500, 1000, 5000], N)),
    "log of $1, $10 or $100": (PRICE, np.log(RNG.choice([1, 10, 100], N))),
}


@pytest.fixture(params=["plain", "stack"])
def make(request):
    if request.param == "plain":
        return lambda **options: HSEMRegressor(GRAPH, **options)
    return lambda **options: StackedTrendRegressor(HSEMRegressor(GRAPH, **options), None, 3, 0)


def on_hidden(model, truth):
    frame = model.predict_frame(TABLE)[~SOLD]
    inside = (frame.lower <= truth[~SOLD]) & (truth[~SOLD] <= frame.upper)
    return np.sqrt(np.mean((frame["mean"] - truth[~SOLD]) ** 2)), inside.mean()


@pytest.mark.parametrize("register", REGISTERS)
def test_a_third_of_the_transfers_may_be_gifts(make, register):
    (truth, nominal), is_gift = REGISTERS[register], SOLD & (DRAW < 1 / 3)
    screened = make(error_df=4).fit(TABLE, np.where(SOLD & ~is_gift, truth, np.nan))
    model = make(error_df=4).fit(TABLE, np.where(is_gift, nominal, np.where(SOLD, truth, np.nan)))
    (rmse, coverage), expected = on_hidden(model, truth), on_hidden(screened, truth)
    assert rmse < 1.05 * expected[0]
    assert coverage == pytest.approx(expected[1], abs=0.02)
    assert model.outliers_[is_gift].all()
    assert model.outliers_[~is_gift].mean() < 0.02


@pytest.mark.parametrize("register", REGISTERS)
@pytest.mark.parametrize("share", [0.43, 0.5, 0.7, 0.9])
def test_more_gifts_are_reported(make, register, share):
    truth, nominal = REGISTERS[register]
    y = np.where(SOLD, np.where(share > DRAW, nominal, truth), np.nan)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        model = make(error_df=4).fit(TABLE, y)
    assert sum("far below the rest" in str(warning.message) for warning in told) == 1
    assert "far below the rest" in " ".join(model.summary().flags)


def test_a_block_of_gifts_is_not_taken_for_a_cheap_district(make):
    truth, is_block = np.exp(PRICE), (TABLE.x < 0.2) & (TABLE.y < 0.2)
    model = make(error_df=4).fit(TABLE, np.where(SOLD, np.where(is_block, 1.0, truth), np.nan))
    assert model.outliers_[is_block & SOLD].all()
    assert np.median((model.impute() / truth)[is_block & ~SOLD]) > 0.7
    assert np.median((model.loo_predict() / truth)[is_block & SOLD]) > 0.7
    assert (model.impute()[is_block & SOLD] == 1).all()


@pytest.mark.parametrize("share", [0.08, 0.3, 0.5])
@pytest.mark.parametrize("scale", [np.asarray, np.exp], ids=["logs", "dollars"])
def test_cheap_lots_that_a_column_marks_are_not_taken_for_gifts(make, share, scale):
    is_lot = share > DRAW
    table = TABLE.assign(lot=1.0 * is_lot, size=TABLE["size"] * ~is_lot)
    truth = scale(np.where(is_lot, 8 + PRICE - VALUE, PRICE))
    model = make(error_df=4).fit(table, np.where(SOLD, truth, np.nan))
    assert model.outliers_[is_lot & SOLD].mean() < 0.1
    errors = (model.impute() - truth)[is_lot & ~SOLD]
    assert abs(np.median(errors)) < 0.1 * (np.median(truth[~is_lot]) - np.median(truth[is_lot]))


def with_more_rows(n_copies, n_resales, dated=False):
    """The first sales again as they are, and the last ones resold."""
    sales, rng = np.flatnonzero(SOLD), np.random.default_rng(0)
    copied, resold = sales[:n_copies], sales[sales.size - n_resales :]
    table = TABLE.assign(parcel=np.arange(N), **({"year": DRAW} if dated else {}))
    later = table.iloc[resold].assign(**({"year": rng.random(n_resales)} if dated else {}))
    y = np.r_[Y, Y[copied], VALUE[resold] + 0.1 * rng.normal(size=n_resales)]
    return pd.concat([table, table.iloc[copied], later], ignore_index=True), y


@pytest.mark.parametrize(
    ("n_copies", "n_resales", "dated"), [(150, 3, False), (30, 400, False), (2, 400, True)]
)
def test_sales_listed_twice_are_noticed(make, n_copies, n_resales, dated):
    with pytest.warns(DegenerateFitWarning, match=f"{n_copies} sales seem .* rows {N}, {N + 1}"):
        make(unit_id="parcel").fit(*with_more_rows(n_copies, n_resales, dated))


def test_a_sale_repeated_on_rows_that_differ_is_noticed(make):
    table, y = with_more_rows(80, 100)
    table.loc[N : N + 79, "size"] -= 1
    with pytest.warns(DegenerateFitWarning, match="80 sales seem"):
        make(unit_id="parcel").fit(table, y)


def test_in_a_stack_copies_count_once():
    stack = StackedTrendRegressor(HSEMRegressor(GRAPH, unit_id="parcel"), None, 3, 0)
    roll = TABLE.assign(parcel=np.arange(N))
    clean = stack.fit(*with_more_rows(0, 3)).predict_frame(roll)
    with pytest.warns(DegenerateFitWarning, match="listed twice"):
        spoiled = stack.fit(*with_more_rows(300, 3)).predict_frame(roll)
    assert np.std(spoiled["mean"] - clean["mean"]) < 0.01
    assert np.median(spoiled["std"] / clean["std"]) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("scale", [np.log, np.asarray], ids=["logs", "dollars"])
def test_a_copy_with_a_rounded_price_is_noticed(make, scale):
    table, y = with_more_rows(40, 20)
    dollars = np.exp(y)
    dollars[N : N + 40] = np.round(dollars[N : N + 40], -2)
    with pytest.warns(DegenerateFitWarning, match="40 sales seem"):
        make(unit_id="parcel").fit(table, scale(dollars))


@pytest.mark.parametrize("trend", [None, LinearRegression()], ids=["default", "own"])
def test_copies_under_another_id_and_date_do_not_flatter_the_stack(trend):
    table = TABLE.assign(day=np.arange(N) % 300)
    twice = pd.concat([table, table[SOLD].assign(day=table.day + 14)], ignore_index=True)
    stack = StackedTrendRegressor(HSEMRegressor(GRAPH), trend, random_state=0)
    with pytest.warns(
        DegenerateFitWarning, match=f"{SOLD.sum()} sales have the price and the spot"
    ):
        stack.fit(twice, np.r_[Y, Y[SOLD]])
    found = stack.predict_frame(twice)[:N][~SOLD]
    true = np.sqrt(np.mean((found["mean"] - PRICE[~SOLD]) ** 2))
    assert stack.summary().statistics["held-out RMSE, stack"] == pytest.approx(true, rel=0.1)
    assert 0.92 < pd.Series(PRICE)[~SOLD].between(found.lower, found.upper).mean() < 0.98


@pytest.mark.filterwarnings("ignore:.*shared_spots")
def test_flats_with_round_prices_are_not_taken_for_copies():
    flats = TABLE.round({"x": 1, "y": 1})
    stack = StackedTrendRegressor(HSEMRegressor(GRAPH), LinearRegression(), 3, 0)
    flags = stack.fit(flats, np.log(np.round(np.exp(PRICE), -3))).summary().flags
    assert "listed twice" not in " ".join(flags)


@pytest.mark.parametrize("step", [0.001, 0.05, 0.3])
def test_rounded_resales_are_not_taken_for_copies(step):
    table, y = with_more_rows(0, 400)
    model = HSEMRegressor(GRAPH, unit_id="parcel").fit(table, np.round(y / step) * step)
    assert model.sigma2_eps_ == pytest.approx(0.01 + step**2 / 12, rel=0.25)
