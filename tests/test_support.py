"""Rows that the sales cannot support."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from sklearn_hsar import HSAMRegressor
from sklearn_hsar.exceptions import ExtrapolationWarning
from sklearn_hsar.model_selection import Transductive
from sklearn_hsar.weights import KNNWeights

from .markets import GRAPH, roll, stack
from .problems import houses


def undated(n=600):
    X, y, own = roll(n, sold=0.5)
    return X.drop(columns="date"), own.where(y.notna()), own


@pytest.fixture(scope="module")
def fitted():
    """The first 30 unsold parcels are vacant lots."""
    X, y, _ = undated()
    X, lots = X.assign(area=np.exp(7 + 0.3 * X["size"]), use="house"), y.index[y.isna()][:30]
    X.loc[lots, ["area", "use"]] = np.nan, "lot"
    return stack().fit(X, y), X, y, lots


def test_parcels_unlike_every_sale_are_flagged_in_one_warning(fitted):
    model, X, _, lots = fitted
    table = model.support(X)
    assert list(table) == ["supported", "reason"]
    assert_array_equal(table.index[~table.supported], lots)
    assert set(table.reason[table.supported]) == {""}
    assert table.reason[lots].str.contains("level of use.*gap in area").all()
    for method in (model.predict, model.predict_frame, model.explain, model.sample_y):
        with pytest.warns(ExtrapolationWarning, match="support 30 rows.*area.*NaN.*use") as told:
            method(X)
        assert len(told) == 1
        assert len(str(told[0].message)) < 400


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"wall": "straw"}, "level of wall"),
        ({"wall": None}, "gap in wall"),
        ({"size": np.nan}, "gap in size"),
        ({"area": 1e5}, "area is far outside"),
        ({"area": 0.0}, "area is far outside"),
        ({"x": 2.2}, "far from every observed place"),
        ({"x": np.nan}, "no coordinates"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_each_kind_of_doubt_has_its_reason_alone_and_in_a_batch(fitted, change, reason):
    model, X, y, _ = fitted
    usual = X[y.notna()][:4].set_axis(list("abcd"))
    rows = pd.concat([usual[:1].assign(**change), usual[1:]])
    table = model.support(rows)
    assert table.supported.tolist() == [False, True, True, True]
    assert reason in table.reason["a"]
    assert model.support(rows[:1]).equals(table[:1])
    assert model.support(pl.from_pandas(rows))["reason"].to_list() == table.reason.tolist()


def test_an_unknown_cell_widens_the_interval_until_it_holds():
    X, y, own = undated()
    model, rows = stack().fit(X, y), X[y.isna()]
    with pytest.warns(ExtrapolationWarning, match="size"):
        frame = model.predict_frame(rows.assign(size=np.nan))
    assert own[y.isna()].between(frame.lower, frame.upper).mean() > 0.88
    assert np.mean(frame["std"] / model.predict_frame(rows)["std"]) > 2


def test_a_new_level_among_many_rare_ones_is_supported_and_owns_up():
    X, y, own = undated(1500)
    rng = np.random.default_rng(1)
    builder = np.where(rng.random(len(X)) < 0.6, rng.integers(8, size=len(X)), X.index // 2 + 8)
    effect = 0.2 * rng.normal(size=builder.max() + 1)[builder]
    X["builder"] = [f"firm {k}" for k in builder]
    model, is_new = stack().fit(X, y + effect), ~X.builder.isin(X.builder[y.notna()])
    frame = model.predict_frame(X)
    assert model.support(X).supported.all()
    assert (own + effect).between(frame.lower, frame.upper)[is_new].mean() > 0.9


def test_a_class_with_one_stray_sale_is_flagged_and_a_rare_level_is_not():
    X, y, _ = undated()
    sold, unsold = y.index[y.notna()], y.index[y.isna()]
    X.loc[[sold[0], *unsold[:60]], "wall"] = "none"
    X.loc[[sold[1], *unsold[60:62]], "wall"] = "stone"
    assert_array_equal(stack().fit(X, y).support(X).supported, X.wall != "none")


@pytest.mark.parametrize(
    "column",
    [
        lambda y: y - 7,
        lambda y: (y - 7).fillna(0),
        lambda y: y.fillna(y.groupby(y.index % 4).transform("median") + 1e-3),
        lambda y: y.mask(y.index < 4).where(y.notna(), np.where(y.index % 3, np.nan, 0)),
        lambda y: (y > 12).map({True: "warranty", False: "quitclaim"}).where(y.notna()),
        lambda y: y.notna().map({True: "sold", False: "-none-"}),
    ],
)
def test_a_column_that_only_sales_have_is_left_out(column):
    X, y, _ = undated(300)
    X["deed"] = column(y)
    model = stack().fit(X, y)
    assert "Only sales have column 'deed'" in str(model.summary())
    assert model.support(X).supported.all()
    assert_array_equal(model.impute(), stack().fit(X.drop(columns="deed"), y).impute())


@pytest.mark.parametrize("column", ["area", "is_vacant", "use_code"])
def test_one_sale_does_not_hide_a_class_that_numbers_mark(column):
    X, y, _ = undated()
    is_lot = X.index.isin([y.first_valid_index(), *y.index[y.isna()][:60]])
    values = {"area": np.exp(7 + 0.3 * X["size"]) * ~is_lot, "is_vacant": is_lot}
    X[column] = values.get(column, np.where(is_lot, 515, 510 + 10 * (X.index % 3)))
    assert_array_equal(stack().fit(X, y).support(X).supported, ~is_lot)


def test_intervals_at_new_locations_widen_with_their_distance():
    X, _, own = undated(1200)
    is_known = X.x < 0.7
    model, rows = stack().fit(X[is_known], own[is_known]), X[~is_known]
    frame = model.predict_frame(rows)
    assert own[~is_known].between(frame.lower, frame.upper).mean() > 0.88
    among = model.predict_frame(X[is_known].assign(x=X.x + 0.005).rename(lambda k: k + 5000))
    assert among["std"].mean() < 1.15 * model.summary().statistics["held-out RMSE, stack"]


def test_a_new_location_between_two_towns_is_flagged(Regressor):
    X, y, _ = undated(300)
    X = X.drop(columns="wall").assign(x=X.x + 20 * (X.index % 2))
    rows = X[:3].set_axis(list("abc")).assign(x=[0.5, 10.5, 21.1])
    assert Regressor(GRAPH).fit(X, y).support(rows).supported.tolist() == [True, False, True]


def test_the_neighbours_that_a_wild_cell_spills_onto_are_flagged():
    X, y = houses("sam")
    model = HSAMRegressor(KNNWeights(5, coords=["x", "y"])).fit(X, y)
    wild = X.assign(a=X.a.mask(X.index == 0, 100))
    with pytest.warns(ExtrapolationWarning):
        moves = np.abs(model.predict(wild) - model.predict(X))
    is_supported = model.support(wild).supported
    assert moves[is_supported].max() < 0.3 * np.ptp(X.a) * abs(model.coef_[0]) < moves.max()
    assert is_supported.mean() > 0.5


def test_the_plain_models_flag_the_rows_that_they_warn_of(Regressor):
    X, y = houses("sem")
    model = Regressor(KNNWeights(5, coords=["x", "y"])).fit(X, y)
    assert model.support(X).supported.all()
    rows = X[:3].set_axis(list("pqr")).assign(a=[0, 500, 0], x=[0.5, 0.5, 0.4])
    table = model.support(rows)
    assert table.reason.tolist() == ["", "a is far outside the observed values", ""]
    with pytest.warns(ExtrapolationWarning, match="support 1 row;.*'q'"):
        model.predict(rows)


def test_a_fitted_district_without_sales_is_flagged_if_it_is_far(Regressor):
    X, y, _ = undated(300)
    X, far = X.drop(columns="wall"), y.index[y.isna()][:20]
    X.loc[far, "x"] += 2.5
    assert_array_equal(~Regressor(GRAPH).fit(X, y).support(X).supported, X.index.isin(far))


def test_support_through_transductive(fitted):
    model, X, y, lots = fitted
    wrapped, rows = Transductive(stack(), X).fit(X[y.notna()], y.dropna()), X[lots[-1] :: -2]
    assert wrapped.support(rows).equals(model.support(rows))


@pytest.mark.filterwarnings("ignore::sklearn_hsar.exceptions.ExtrapolationWarning")
def test_a_common_kind_that_never_sold_gets_no_value(fitted):
    model, X, _, lots = fitted
    for found in (model.predict_frame(X), model.explain(X), pd.DataFrame(model.sample_y(X, 2))):
        assert_array_equal(found.index[found.isna().any(axis=1)], lots)
        assert found.loc[lots].isna().all(axis=None)
    assert_array_equal(model.impute().isna(), X.index.isin(lots))


@pytest.mark.filterwarnings("ignore::sklearn_hsar.exceptions.ExtrapolationWarning")
def test_a_rare_level_and_an_unsold_district_get_values():
    X, y, _ = undated()
    X["sector"], y = [f"s{k}" for k in (4 * X.x).astype(int)], y.where(X.x < 0.75)
    X.loc[y.index[y.isna()][:3], "wall"] = "stone"
    assert stack().fit(X, y).impute().notna().all()


def test_gaps_that_mark_another_kind_widen_a_house_s_interval():
    X, y, own = undated(1500)
    is_garage, odd = X.index % 15 == 0, y.index[y.isna() & (X.index % 15 > 0)][:30]
    X = X.assign(
        kind=np.where(is_garage, "garage", "house"), rooms=X.index % 7.0, baths=X.index % 4.0
    )
    X.loc[is_garage | X.index.isin(odd), ["rooms", "baths"]] = np.nan
    frame = stack().fit(X, y - 2 * is_garage).predict_frame(X)
    assert own.between(frame.lower, frame.upper)[odd].mean() > 0.85


@pytest.mark.parametrize(("exempt", "screened"), [(0.1, 0.0), (0.5, 0.0), (0.0, 0.3)])
def test_a_transfer_tax_is_left_out_though_sales_lack_it_or_prices_are_blanked(exempt, screened):
    (X, y, _), rng = roll(), np.random.default_rng(1)
    X["tax"] = (0.004 * np.exp(y) * (rng.random(900) >= exempt)).fillna(0)
    model = stack().fit(X, y.mask(rng.random(900) < screened))
    assert "Only sales have column 'tax', which is left out." in model.summary().flags


@pytest.mark.parametrize("n_gifts", [1, 6])
@pytest.mark.parametrize("column", ["use", "area"])
def test_a_kind_whose_only_sales_are_gifts_gets_no_value(n_gifts, column):
    (X, _, own), count = roll(), np.arange(900)
    is_lot, X = count < 90, X.drop(columns="date")
    X[column] = np.where(is_lot, *{"use": ("lot", "house"), "area": (0, 50 + count)}[column])
    model = stack().fit(X, own.mask(is_lot | (count % 2 == 0)).mask(count < n_gifts, 0.0))
    with pytest.warns(ExtrapolationWarning, match="NaN"):
        assert_array_equal(np.isnan(model.predict(X)), is_lot)


def test_vacant_lots_in_one_estate_are_no_district():
    X, y, _ = roll()
    is_lot = np.hypot(X.x - 0.5, X.y - 0.5) < 0.15
    model = stack(valuation_date="2020-01-01")
    model.fit(X.assign(use=np.where(is_lot, "lot", "house")), y.mask(is_lot))
    with pytest.warns(ExtrapolationWarning, match="NaN"):
        assert_array_equal(model.impute().isna(), is_lot)
