"""read_columns, calendar days, placeholders, prefixed names and the stated limits."""

import datetime
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_hsar import HSEMRegressor, StackedTrendRegressor, read_columns
from sklearn_hsar.datasets import make_hsar
from sklearn_hsar.model_selection import Transductive
from sklearn_hsar.simulation import run_study
from sklearn_hsar.weights import KNNWeights, lattice_weights

from .problems import town
from .stored_answers import written_roll

TOWN, PRICE, Y = town()
GRAPH, N = KNNWeights(6, coords=["x", "y"]), len(TOWN)
MONTHS = pd.Series(pd.date_range("2020-01-01", periods=24, freq="MS")[np.arange(N) % 24])


def stack(**options):
    return StackedTrendRegressor(HSEMRegressor(GRAPH), cv=2, random_state=0, **options)


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table])
def test_read_columns_gives_typed_columns_in_the_same_library(library):
    raw = {
        "pin": ["007", "008", "009"],
        "price": ["$301,300", "n/a", "$950"],
        "sold": ["13/02/2020", "01/03/2020", None],
        "roof": ["tile", "tile ", "slate"],
        "pool": [True, False, True],
    }
    found = read_columns(table := library(raw), {"pin": "id"})
    assert type(found) is type(table)
    assert pa.table(table).to_pydict() == raw
    assert pa.table(found).to_pydict() == raw | {
        "price": [301_300, None, 950],
        "sold": [datetime.datetime(2020, 2, 13), datetime.datetime(2020, 3, 1), None],
        "roof": ["tile", "tile", "slate"],
    }
    assert pa.types.is_dictionary(pa.table(found)["roof"].type)


def test_a_table_that_was_read_gives_the_same_fit():
    table, price = written_roll(150, 0)
    table = table.drop(columns=["parcel", "zoned"])[:150].set_axis(range(500, 650))
    read = read_columns(table)
    assert read.index.equals(table.index)
    pd.testing.assert_frame_equal(read_columns(read), read)
    first, second = (stack(sale_date="sold").fit(X, price[:150]) for X in (table, read))
    assert_array_equal(first.loo_predict(), second.loo_predict())
    assert read_columns([["1,200.5", "a"], ["7", "b"]])[0].tolist() == [1200.5, 7]


def test_polars_needs_no_pyarrow():
    program = (
        "import sys; sys.modules['pyarrow'] = None\n"
        "import polars as pl, sklearn_hsar as s\n"
        "X = pl.DataFrame({'a': ['1,5', None], 'b': ['x', 'y'], 'c': ['2020-01-31', '']})\n"
        "print(s.read_columns(s.read_columns(X)).rows()[0])"
    )
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert printed.stdout == "(1.5, 'x', datetime.datetime(2020, 1, 31, 0, 0))\n", printed.stderr


@pytest.mark.parametrize("zone", ["America/Chicago", "Europe/Berlin"])
def test_a_date_is_the_users_calendar_day(zone):
    zoned = MONTHS.dt.tz_localize(zone)
    for cells in (zoned, zoned.astype(str), zoned.astype(object)):
        assert (read_columns(pd.DataFrame({"sold": cells}))["sold"] == MONTHS).all()
    model, right = (
        stack().fit(TOWN.assign(sold=d), Y + MONTHS.dt.month / 50) for d in (zoned, MONTHS)
    )
    pd.testing.assert_frame_equal(model.price_index("Y"), right.price_index("Y"))
    # The same moments in another zone are the same days.
    in_utc = zoned.dt.tz_convert("UTC")
    for cells in (in_utc, in_utc.astype(str), MONTHS):
        assert_allclose(
            model.predict(TOWN.assign(sold=cells)), right.predict(TOWN.assign(sold=MONTHS))
        )


@pytest.mark.parametrize("code", [-666666666, -9999, -99, 999999, 2**31 - 1, -3.4e38])
def test_a_placeholder_in_a_covariate_is_refused(code):
    spoiled = TOWN.assign(sqft=TOWN.sqft.where(TOWN.index != 7, code))
    model = HSEMRegressor(GRAPH).fit(TOWN, Y)
    for call in (lambda: HSEMRegressor(GRAPH).fit(spoiled, Y), lambda: model.predict(spoiled[7:8])):
        with pytest.raises(ValueError, match="'sqft' of X has .*stands for a gap.*'number'"):
            call()
    assert HSEMRegressor(GRAPH, column_types={"sqft": "number"}).fit(spoiled, Y).coef_.size == 1


def test_real_numbers_that_look_like_placeholders_are_kept():
    rng = np.random.default_rng(0)
    real = {"area": rng.integers(500, 5000, N), "change": rng.integers(-200, 200, N)}
    real["area"][:3], real["change"][:2] = (999, 1111, 9999), (-99, 99)
    assert HSEMRegressor(GRAPH).fit(TOWN.assign(**real), Y).coef_.size == 3


def test_named_columns_are_found_behind_a_prefix():
    table = TOWN.assign(pin=np.arange(N), roof=np.arange(N) % 3)
    options = {"unit_id": "pin", "durbin": ["roof"], "column_types": {"roof": "category"}}
    model = HSEMRegressor(GRAPH, **options)
    right = model.fit(table, Y).predict(table)
    columns = make_column_transformer((StandardScaler(), ["sqft"]), remainder="passthrough")
    pipeline = make_pipeline(columns, model)
    with pytest.raises(ValueError, match="no column names.*set_output") as refusal:
        pipeline.fit(table, Y)
    assert "position" not in str(refusal.value)
    pipeline.set_output(transform="pandas")
    for fitted in (pipeline.fit(table, Y), Transductive(pipeline, table).fit(table, Y)):
        assert_allclose(fitted.predict(table), right, atol=1e-6)
    with pytest.raises(ValueError, match="'x', which could be 'a__x', 'b__x'"):
        HSEMRegressor(GRAPH).fit(TOWN.rename(columns={"sqft": "a__x", "x": "b__x"}), Y)


def test_requests_past_a_limit_are_refused(monkeypatch):
    plain, dated = HSEMRegressor(GRAPH).fit(TOWN, Y), stack().fit(TOWN.assign(sold=MONTHS), Y)
    monkeypatch.setenv("SKLEARN_HSAR_MEMORY_GB", "0.001")
    for call, message in (
        (lambda: plain.sample_y(TOWN, 10**9), "n_samples is 1,000,000,000, and the limit"),
        (lambda: plain.sample_y(TOWN, 10**5), "Draw fewer"),
        (lambda: plain.comparables(TOWN, 10**6), "Lower n"),
        (lambda: dated.price_index("D", datetime.date.max), "until must be one date from"),
        (lambda: dated.predict(TOWN.assign(sold=datetime.date(2919, 1, 1))), "'sold' has 2919"),
        (lambda: lattice_weights(10**5, 10**5), "the limit is 100,000,000"),
        (lambda: make_hsar(1000), "A lattice of 1,000,000 cells"),
        (lambda: run_study("sem", 5, n_replications=10**9), "n_replications"),
        (lambda: plain.fit(sparse.csr_array((N, 10**6)), Y), "1,000,000 columns"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    assert len(plain.comparables(TOWN[:1], 10**9)) <= N


@pytest.mark.parametrize("library", [pa.Table.from_pandas, pl.from_pandas])
def test_comparables_with_labels_of_two_levels(library):
    table = TOWN.assign(parcel=[f"P{k}" for k in range(N)], card=1).set_index(["parcel", "card"])
    model = HSEMRegressor(GRAPH).fit(table, Y)
    found, right = pa.table(model.comparables(library(table))), model.comparables(table)
    assert found["sale"].to_pylist() == [f"({parcel}, {card})" for parcel, card in right["sale"]]


def test_transductive_takes_views_of_text():
    table = pa.table(pl.from_pandas(TOWN.assign(pin=[f"P{k}" for k in range(N)])))
    model = HSEMRegressor(GRAPH, unit_id="pin")
    found = Transductive(model, table).fit(table[:150], Y[:150]).predict(table)
    assert_allclose(found, model.fit(table, np.where(np.arange(N) < 150, Y, np.nan)).predict(table))


def test_a_placeholder_for_a_missing_response_is_refused():
    with pytest.raises(ValueError, match="y has -9999.*NaN"):
        HSEMRegressor(GRAPH).fit(TOWN, np.nan_to_num(Y, nan=-9999))
