"""The price index, and values at a date."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from sklearn_hsar import HSAMRegressor, HSEMRegressor
from sklearn_hsar.exceptions import ExtrapolationWarning, SaleDateWarning
from sklearn_hsar.model_selection import Transductive

from .markets import GRAPH, START, boom_and_bust, roll, stack

pytestmark = pytest.mark.filterwarnings("error::sklearn_hsar.exceptions.SaleDateWarning")
LATER = pd.Timestamp("2020-07-01")


def quick(**options):
    """The index does not depend on the trend."""
    return stack(DummyRegressor(), cv=2, **options)


def index_errors(model, **options):
    table = model.price_index(**options)
    errors = table["index"] - boom_and_bust(table.date)
    return errors - errors.mean()


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.fixture(scope="module")
def dated():
    X, y, own = roll()
    return stack().fit(X, y), X, y, own


def test_the_index_follows_a_boom_and_a_bust(dated):
    table = dated[0].price_index()
    assert list(table) == ["date", "index", "lower", "upper"]
    assert_array_equal(table.date, pd.date_range(START, "2019-12-01", freq="MS"))
    assert_array_equal(table.iloc[0, 1:], 0)
    assert rms(index_errors(dated[0])) < 0.012


@pytest.mark.parametrize(("freq", "same"), [("D", "D"), ("W", "W-MON"), ("Q", "QS"), ("YE", "YS")])
def test_every_frequency_samples_one_curve(dated, freq, same):
    table, daily = dated[0].price_index(freq), dated[0].price_index("D").set_index("date")["index"]
    assert_array_equal(table.date, pd.date_range(table.date[0], periods=len(table), freq=same))
    assert table.date[0] <= dated[1].date.min() < table.date[1]
    assert_allclose(np.diff(table["index"][1:]), np.diff(daily[table.date[1:]]), atol=1e-12)


def test_the_forecast_widens_with_the_horizon(dated):
    model, X = dated[:2]
    table = model.price_index(until="2023-01-01").set_index("date")["2020":]
    assert (np.diff(table.upper - table.lower) > 0).all()
    assert (table.lower < boom_and_bust(table.index))[:12].all()
    assert (table.upper > boom_and_bust(table.index))[:12].all()
    stds = [model.predict(X[:20].assign(date=date), True)[1] for date in table.index[::12]]
    assert (np.diff(stds, axis=0) > 0).all()


def test_the_band_holds_the_truth_in_most_months():
    held = []
    for seed in range(12):
        table = quick().fit(*roll(400, seed=seed)[:2]).price_index()[1:]
        truth = boom_and_bust(table.date)
        held.append(np.mean((table.lower < truth) & (truth < table.upper)))
        assert np.mean(table.upper - table.lower) < 0.2
    assert np.mean(held) > 0.88


def test_the_band_holds_where_a_few_months_cannot_show_how_rough_the_market_is():
    held = []
    for seed in range(40):
        X, _, own = roll(300, years=0.4, sold=1, seed=seed)
        steps = np.random.default_rng(1000 + seed).normal(0, 0.02 / 365**0.5, 150)
        walk = pd.Series(np.cumsum(steps), pd.date_range("2015-01-01", periods=150))
        table = quick().fit(X, own + walk[X.date].to_numpy()).price_index()[1:]
        truth = walk[table.date].to_numpy() - walk.iloc[0]
        held.append(np.mean((table.lower < truth) & (truth < table.upper)))
    assert np.mean(held) > 0.9


@pytest.mark.parametrize("order", ["size", "x"])
def test_a_change_in_the_mix_of_houses_is_no_change_in_the_market(order):
    X, _, own = roll(sold=1)
    own += 0.3 * X.x
    ranks = (X[order] / X[order].std() + np.random.default_rng(1).normal(size=len(X))).rank()
    X["date"] = START + pd.to_timedelta(2 * ranks, "D")
    by_year = own.groupby(X.date.dt.year).mean()
    assert np.ptp(by_year) > 0.08
    assert np.ptp(quick().fit(X, own).price_index()["index"]) < 0.03


@pytest.mark.parametrize("change", [-0.5, -12, 3])
def test_the_last_sale_hardly_moves_the_roll(dated, change):
    model, X, y, _ = dated
    spoiled = stack().fit(X, y + change * (X.index == X.date.idxmax()))
    before, after = (np.exp(m.predict(X.assign(date=LATER))).sum() for m in (model, spoiled))
    # The roll has only 630 sales.
    assert after == pytest.approx(before, rel=0.02)


@pytest.mark.parametrize(("years", "most"), [(0.25, 0.01), (30, 0.035)])
def test_a_few_months_or_thirty_years(years, most):
    assert rms(index_errors(quick().fit(*roll(years=years)[:2]))) < most


@pytest.mark.parametrize(
    ("period", "written"),
    [
        ("M", lambda dates: dates.dt.to_period("M")),
        ("M", lambda dates: dates.dt.strftime("%Y-%m")),
        ("D", lambda dates: dates.dt.strftime("%Y%m%d").astype(float)),
        ("D", lambda dates: dates.dt.tz_localize("UTC")),
        ("Y", lambda dates: dates.dt.year),
    ],
)
def test_dates_by_day_month_or_year(period, written):
    X, _, own = roll()
    starts = X.date.dt.to_period(period).dt.start_time
    model = quick(sale_date="date").fit(X.assign(date=written(X.date)), own + boom_and_bust(starts))
    assert rms(index_errors(model, freq=period)) < 0.015


def test_all_sales_on_one_day():
    X, y, own = roll(300)
    X["date"] = X.date.where(X.date.isna(), START)
    model = stack().fit(X, own.where(y.notna()))
    assert_allclose(model.price_index(until="2016-01-01")["index"], 0, atol=1e-12)
    now, later = (model.predict_frame(X.assign(date=date)) for date in (START, LATER.replace(2017)))
    assert_allclose(now["mean"], later["mean"])
    assert (later["std"] > 1.3 * now["std"]).all()


def test_without_a_date_there_is_no_market():
    X, y, _ = roll(300)
    for table, options in ((X.drop(columns="date"), {}), (X[y.notna()], {"sale_date": None})):
        model = stack(**options).fit(table, y[table.index])
        assert_array_equal(model.explain(table).market, 0)
        with pytest.raises(ValueError, match="Name one with sale_date"):
            model.price_index()


def test_rows_without_a_date_are_valued_at_the_last_sale_with_one_warning(dated):
    model, X, y, own = dated
    last = X.date.max()
    with pytest.warns(SaleDateWarning, match=f"'date' has no date.*{last:%Y-%m-%d}") as told:
        found = model.predict(X)
    assert len(told) == 1
    assert_array_equal(found, model.predict(X.fillna({"date": last})))
    assert abs(np.mean((found - own - boom_and_bust([last]))[y.isna()])) < 0.03


@pytest.mark.parametrize("date", ["2017-03-01", datetime.date(2017, 3, 1), pd.Period("2017-03")])
def test_valuation_date(dated, date):
    plain, X, y, own = dated
    model, day = stack(valuation_date=date).fit(X, y), pd.Timestamp("2017-03-01")
    found = model.predict_frame(X)
    assert_allclose(found, plain.predict_frame(X.fillna({"date": day})))
    assert_allclose(model.impute()[y.isna()], found["mean"][y.isna()])
    errors = (found["mean"] - own - boom_and_bust([day]))[y.isna()]
    assert abs(errors.mean()) < 0.02
    assert rms(errors) < 0.115


def test_sales_without_a_date_do_not_bend_the_index():
    X, y, _ = roll()
    X.loc[::5, "date"] = pd.NaT
    with pytest.warns(SaleDateWarning, match="of 628 sales have no 'date'"):
        assert rms(index_errors(quick().fit(X, y))) < 0.015


@pytest.mark.parametrize(
    ("date", "count"), [("2021-06-01", 1), ("2091-05-01", 1), ("1900-01-01", 40)]
)
def test_stray_dates_are_named_and_move_nothing(dated, date, count):
    model, X, y, _ = dated
    wrong = X.assign(date=X.date.mask(X.index.isin(y.dropna().index[:count]), pd.Timestamp(date)))
    with pytest.warns(SaleDateWarning, match=f"far from the other sales', such as {date}"):
        found = quick().fit(wrong, y).price_index(until=LATER)
    assert_allclose(found["index"], model.price_index(until=LATER)["index"], atol=0.012)


def test_a_large_deal_on_the_last_day_does_not_set_the_level(dated):
    _, X, y, own = dated
    is_in_deal, last = X.index.isin(y.dropna().index[:40]), X.date.max()
    deal = X.assign(date=X.date.mask(is_in_deal, last))
    model = stack().fit(deal, y.mask(is_in_deal, own + boom_and_bust([last]) - 0.4))
    frame, truth = model.predict_frame(X.assign(date=last)), own + boom_and_bust([last])
    assert abs(np.mean(frame["mean"] - truth)) < 0.08
    assert truth.between(frame.lower, frame.upper).mean() > 0.9


def test_a_short_boom_is_not_forecast_as_a_season():
    X, _, own = roll(1500, years=0.33, sold=1)
    table = quick().fit(X, own + 0.5 * (X.date - START).dt.days / 365).price_index(until="2015-11")
    assert (np.diff(table["index"]) > 0).all()


@pytest.mark.parametrize("unit_id", [None, "parcel"])
def test_a_value_does_not_depend_on_the_other_rows_of_the_call(Regressor, unit_id):
    X, y, _ = roll(400)
    X = X.assign(parcel=X.index) if unit_id else X
    model = stack(spatial=Regressor(GRAPH, unit_id=unit_id)).fit(X, y)
    for date in (pd.Timestamp("2016-05-01"), LATER):
        rows = X.assign(date=date)
        together = model.predict_frame(rows)[:6]
        mixed = rows.assign(date=rows.date.where(rows.index < 6, START))
        assert_allclose(model.predict_frame(mixed)[:6], together, atol=1e-10)
        assert_allclose(model.predict_frame(rows[3:4]), together[3:4], atol=1e-10)


def test_a_redated_row_without_a_label_is_still_that_house(dated):
    model, X, y, _ = dated
    rows = X[y.notna()][5:40].assign(date=LATER)
    assert_allclose(model.predict(pl.from_pandas(rows)), model.predict(rows), atol=1e-10)


def test_draws_share_the_error_of_the_index_and_agree_with_the_intervals(dated):
    model, X, y, _ = dated
    rows = X[y.isna()].assign(date=pd.Timestamp("2021-01-01"))
    draws, frame = model.sample_y(rows, 3000, random_state=0), model.predict_frame(rows)
    assert np.mean(draws.std(axis=1) / frame["std"]) == pytest.approx(1, abs=0.04)
    inside = (frame[["lower"]].to_numpy() < draws) & (draws < frame[["upper"]].to_numpy())
    assert inside.mean() == pytest.approx(0.95, abs=0.01)
    band = model.price_index(until="2021-01-01").iloc[-1]
    assert draws.mean(axis=0).std() == pytest.approx((band.upper - band.lower) / 3.92, rel=0.1)
    # Rows on neighbouring days share nearly all of it.
    apart = rows.assign(date=rows.date + pd.to_timedelta(np.arange(len(rows)) % 20 - 10, "D"))
    spread = model.sample_y(apart, 3000, random_state=0).mean(axis=0).std()
    assert spread == pytest.approx(draws.mean(axis=0).std(), rel=0.1)


def test_a_trend_of_ones_own_follows_the_index_too():
    X, y, own = roll()
    trend = make_pipeline(make_column_transformer(("passthrough", ["size"])), LinearRegression())
    model = stack(trend, HSAMRegressor(GRAPH), valuation_date="2016-07-01").fit(X, y)
    errors = (model.predict(X) - own - boom_and_bust(["2016-07-01"]))[y.isna()]
    assert abs(errors.mean()) < 0.025


def test_a_trend_of_ones_own_gets_years_as_numbers_of_any_type():
    X, y, _ = roll(300, sold=1)
    X = X.drop(columns="wall").assign(date=X.date.dt.year)
    model = stack(LinearRegression(), sale_date="date").fit(X, y)
    rows = X[:20].assign(size=0.0)
    assert_allclose(model.predict(rows.astype({"date": float})), model.predict(rows))


def test_the_index_through_transductive():
    X, y, _ = roll(300)
    wrapped = Transductive(quick(), X).fit(X[y.notna()], y.dropna())
    assert wrapped.price_index("Q").equals(quick().fit(X, y).price_index("Q"))
    assert not hasattr(Transductive(HSEMRegressor(GRAPH), X), "price_index")


def test_the_index_comes_in_the_library_of_the_fitted_table():
    X, y, _ = roll(300)
    table = quick().fit(pl.from_pandas(X), y.to_numpy()).price_index()
    assert isinstance(table, pl.DataFrame)
    assert_allclose(table["index"], quick().fit(X, y).price_index()["index"])


@pytest.mark.parametrize("name", ["date_built", "LastInspection"])
def test_the_date_of_another_event_is_no_date_of_sale(name):
    X, y, _ = roll(300, sold=1)
    model = quick().fit(X.rename(columns={"date": name}), y)
    with pytest.raises(ValueError, match="no price index"):
        model.price_index()


def test_a_date_far_from_the_sales_is_flagged(dated):
    rows = dated[1][:2].assign(date=pd.to_datetime(["2021-01-01", "2091-01-01"]))
    assert dated[0].support(rows).supported.tolist() == [True, False]
    with pytest.warns(ExtrapolationWarning, match="far outside.*date"):
        dated[0].predict(rows)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sale_date": "when"}, "sale_date"),
        ({"sale_date": "wall"}, "wall"),
        ({"sale_date": "x"}, "other than dates"),
        ({"valuation_date": "soon"}, "valuation_date must be one date"),
        ({"valuation_date": "01/07/2019"}, "two readings"),
        ({"valuation_date": ["2020-01-01"]}, "valuation_date must be one date"),
        ({"sale_date": None, "valuation_date": "2020-01-01"}, "needs the sales' dates"),
    ],
)
def test_bad_dates_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        quick(**options).fit(*roll(100)[:2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"freq": "H"}, "freq must be"),
        ({"until": "2001"}, "before the first"),
        ({"level": 95}, "level"),
    ],
)
def test_bad_arguments_of_the_index_are_refused(dated, options, message):
    with pytest.raises(ValueError, match=message):
        dated[0].price_index(**options)


def test_impute_values_at_the_valuation_date_whatever_the_rows_own():
    X, y, _ = roll(300)
    old = X.fillna({"date": pd.Timestamp("2012")})
    model = stack(valuation_date=LATER).fit(old, y)
    assert_allclose(model.impute()[y.isna()], model.predict(old.assign(date=LATER))[y.isna()])


@pytest.mark.parametrize(
    ("name", "sold"), [("date", 0.7), ("sold_on", 1), ("year", 0.7), ("SaleYear", 1)]
)
def test_the_table_shows_which_column_dates_the_sales(name, sold):
    X, y, _ = roll(300, sold=sold)
    dates = X.pop("date")
    X[name] = dates.dt.year if "year" in name.lower() else dates
    X["year_built"] = 1900 + X.index % 100
    if "year" not in name.lower():
        X["listed"] = START + pd.to_timedelta(X.index, "D")
    assert f"Column {name!r} dates the sales" in quick().fit(X, y).summary().flags[0]


def test_among_several_dates_that_could_be_the_fit_is_refused():
    X, y, _ = roll(300, sold=1)
    with pytest.raises(ValueError, match="'date', 'listed' could each.*sale_date='date'"):
        quick().fit(X.assign(listed=X.date - pd.to_timedelta(X.index, "D")), y)


def test_a_column_that_repeats_the_date_leaves_the_index_alone():
    X, y, _ = roll(sold=1)
    model = stack().fit(X.assign(period=X.date.dt.year + X.date.dt.quarter / 4), y)
    assert rms(index_errors(model)) < 0.012


@pytest.mark.parametrize("n_levels", [20, 50, 200])
def test_dearer_levels_that_sell_later_are_no_rise_of_the_market(n_levels):
    X, _, own = roll(1500, sold=1)
    ranks = (X.date.rank(pct=True) + np.random.default_rng(1).normal(0, 0.3, len(X))).rank(pct=True)
    level = np.ceil(n_levels * ranks)
    model = stack().fit(X.assign(plan=[f"plan {k}" for k in level]), own + 0.8 * level / n_levels)
    assert np.ptp(model.price_index()["index"]) < 0.06


def test_kinds_of_house_drift_apart():
    X, y, own = roll(2000)
    pace, last = np.where(X.wall == "brick", 0.025, -0.025), X.date.max()
    model = stack(valuation_date=last).fit(X, y + pace * (X.date - START).dt.days / 365)
    errors = model.impute() - own - boom_and_bust([last]) - pace * (last - START).days / 365
    # What the kinds share is the error of the index, at its very end.
    by_kind, end = errors[y.isna()].groupby(X.wall).mean(), model.price_index("D").iloc[-1]
    assert np.ptp(by_kind) < 0.025
    assert abs(by_kind.mean()) < (end["upper"] - end["lower"]) / 2


@pytest.mark.parametrize(
    ("name", "form", "unsold"),
    [("sale_year", "%Y", 0), ("saleym", "%Y%m", np.nan), ("deed_year", "%Y", 2012)],
)
def test_numbers_named_for_the_sale_date_it_before_any_other_date(name, form, unsold):
    X, y, _ = roll()
    X[name] = X.pop("date").dt.strftime(form).astype(float).fillna(unsold)
    X["photo_date"] = START + pd.to_timedelta(np.arange(900), "D")
    assert f"Column {name!r} dates the sales" in str(quick().fit(X, y).summary())


def test_a_placeholder_is_valued_as_no_date():
    X, y, _ = roll()
    model = quick(valuation_date=LATER).fit(filled := X.fillna({"date": pd.Timestamp("1900")}), y)
    assert_allclose(model.predict(filled), model.predict(X))
