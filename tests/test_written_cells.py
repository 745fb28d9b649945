"""Numbers and dates as people and spreadsheets write them."""

import io
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import csv
from sklearn.exceptions import DataConversionWarning

from sklearn_hsar._tables.schema import Roles, settle
from sklearn_hsar._tables.table import read_table

NAN = np.nan
READERS = {"pandas": pd.read_csv, "polars": pl.read_csv, "pyarrow": csv.read_csv}


def frame(cells, name="c"):
    return pd.DataFrame({name: pd.Series(cells, dtype=object)})


def fit(table, declared=None):
    types = {} if declared is None else {0: declared}
    return settle(read_table(table), Roles(None, [], types), "stack")


def read(cells, declared=None, name="c"):
    schema, table = fit(frame(cells, name), declared)
    return schema.column_types[name], table.columns[0].values


def later(fitted, cells):
    return fit(frame(fitted))[0].read(frame(cells), "model").columns[0].values


def days(*dates):
    return (np.array(dates, dtype="M8[ms]") - np.datetime64(0, "D")) / np.timedelta64(1, "D")


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,200", "950", "12,345,678"], [1200, 950, 12_345_678]),
        (["1.200,5", "950", "0,25"], [1200.5, 950, 0.25]),
        (["$1,200.50", "-$5", "$-6", "($1,000)", " $ - "], [1200.5, -5, -6, -1000, NAN]),
        (["1 200 €", "1\u00a0300,50 €", "\u22124 €"], [1200, 1300.5, -4]),
        (["1'200.5", "1,20,000", "1.2E+03", ".5"], [1200.5, 120_000, 1200, 0.5]),
        (["1200 sq ft", "950 SF", "1,300 sqft"], [1200, 950, 1300]),
        (["0", "1", "2", "No dat", "not measured"], [0, 1, 2, NAN, NAN]),
        (["1.943,-", "CHF 2.000,\u2013"], [1943, 2000]),
        (["$194.5K", "$1.25M", "$2 million"], [194_500, 1_250_000, 2_000_000]),
        (["12%", "7.5 %"], [0.12, 0.075]),
        ([1.234, "1,5", None, "unknown", "#N/A", "--", "?"], [1.234, 1.5, *[NAN] * 5]),
    ],
)
def test_numbers(cells, expected):
    kind, values = read(cells)
    assert kind == "number"
    assert_allclose(values, expected)


@pytest.mark.parametrize(
    "cells",
    [
        ["1_12", "11_2", "1_1"],
        ["1-12", "11-2", "3-4"],
        ["2E3", "4E1", "1E5"],
        ["02134", "02135", "10001"],
        ["1", "2", "3", "4+"],
        ["1 Story", "2 Story", "1.5 Story"],
        ["793:231", "2016:418"],
        ["1.2M", "3.4M"],
        ["1,2,3", "4,5,6"],
        ["12 May St", "3 March Rd"],
        ["12:30", "14:45"],
    ],
)
def test_codes_are_neither_numbers_nor_dates(cells):
    kind, values = read(cells)
    assert kind == "category"
    assert values.tolist() == cells


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("Oct 23 2019", "2019-10-23"),
        ("Wednesday, October 23rd, 2019", "2019-10-23"),
        ("23-Oct-19", "2019-10-23"),
        ("23OCT2019:06:30:00", "2019-10-23T06:30"),
        ("23. März 2019", "2019-03-23"),
        ("10/23/98", "1998-10-23"),
        ("23.10.2019 18:00", "2019-10-23T18:00"),
        ("10/23/2019 12:30:15 AM", "2019-10-23T00:30:15"),
        ("2019/10/23 04:00:00+00", "2019-10-23T04:00"),
        ("2019-10-23T23:00:00.5-05:30", "2019-10-23T23:00:00.5"),
        ("Wed Oct 23 20:00:00 EDT 2019", "2019-10-23T20:00"),
        ("2019-10-23T01:00+02:00[Europe/Paris]", "2019-10-23T01:00"),
        ("20191023T060000Z", "2019-10-23T06:00"),
        ("2019年10月23日", "2019-10-23"),
        ("Oct-19", "2019-10-01"),
        ("19-Oct", "2019-10-01"),
        ("2019-10", "2019-10-01"),
        ("2019Q4", "2019-10-01"),
    ],
)
def test_dates(cell, expected):
    kind, values = read(["", cell, "12/31/9999"])
    assert kind == "date"
    assert_allclose(values, days("NaT", expected, "NaT"), rtol=1e-12)


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        (20191023, "2019-10-23"),
        (931023, "1993-10-23"),
        (201910, "2019-10-01"),
        (2019.1, "2019-10-01"),
        (2019, "2019-01-01"),
        (43761, "2019-10-23"),
        ("43761.5", "2019-10-23T12:00"),
        (1571788800, "2019-10-23"),
    ],
)
def test_numbers_that_are_said_or_known_to_be_dates(cell, expected):
    assert_allclose(read([cell, 0], "date")[1], days(expected, "NaT"))
    assert_allclose(later(["1990-01-01", "2020-01-01"], [cell]), days(expected))


SQFT = [str(size) for size in range(700, 3000, 23)]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2020", "03/04/2021"], "'01/02/2020', which could be 2020-01-02 or 2020-02-01"),
        (["05.02.2020", "03.04.2021"], "'05.02.2020'.*pd.to_datetime"),
        (["01/02/2020", "01/04/2021"], "'01/02/2020'.*pd.to_datetime"),
        (["1,200", "2,350"], "'1,200', which could be 1200 or 1.2.*thousands="),
        (["1.200", "950", "-"], "'1.200', which could be 1.2 or 1200"),
        (["1,5", "2.5", "1,200"], "'1,200', which could be"),
        (["43604", "43605", "43606"], "'43604'.*amounts or codes.*'c': 'number'"),
        ([*SQFT, "see notes"], "'see notes'.*'c': 'number'. to take words for gaps"),
        ([*(f"{size}.5" for size in SQFT), "3 acres"], "holds '3 acres'"),
        ([*SQFT, *(f"{size} approx" for size in SQFT[:50])], "'1022 approx'.*'c': 'category'"),
        ([f"Sep-{k:02d}" for k in range(100)], "two-digit years.*in full"),
        ([f"{k} maja 2019" for k in range(1, 9)], "should hold dates, but holds '1 maja 2019'"),
        ([*(f"2019-{m}-13" for m in range(1, 13)), "2019-02-30"], "holds '2019-02-30'"),
        ([f"{size} Quadratmeter" for size in SQFT], "'1022 Quadratmeter'.*pd.to_numeric"),
        ([*(f"{size}K" for size in SQFT), "1,250,000"], "'1022K'"),
        ([f"{size} {unit}" for size in SQFT for unit in ("sq ft", "acres")], "'1022 acres'"),
        ([*(f"{size}%" for size in SQFT), "7"], "holds '7'"),
        (["01-Jan-15 12.00.00.000000 AM"], "should hold dates.*pd.to_datetime"),
        (["07", "7", "a"], "both '07' and '7'"),
        ([1.2, 950, 870, 990, 1.35, 2.125] * 5, "both 1.200 and 950.*thousands"),
    ],
)
def test_two_readings_are_refused_with_a_cell_and_the_fix(cells, message):
    with pytest.raises(ValueError, match=f"Column 'c' of X.*({message})"):
        read(cells)


def test_the_fixes_work_when_followed():
    assert_array_equal(read([*SQFT, "see notes"], "number")[1], [*map(float, SQFT), NAN])
    assert read(["07", "7", "a"], "category")[1].tolist() == ["07", "7", "a"]
    assert read([1.2, 950, 870, 990, 1.35, 2.125] * 5, "number")[1][0] == 1.2


@pytest.mark.parametrize("cells", [[20151, 20154, 20194], [201901, 201952], [2019001, 2019365]])
def test_years_with_quarters_weeks_or_days_are_refused(cells):
    with pytest.raises(ValueError, match="'c' of X should hold dates.*pd.to_datetime"):
        read(cells, "date")


def test_a_name_or_a_declared_type_settles_digits():
    assert read(SQFT, name="LivingSqFt")[0] == read(SQFT, "number")[0] == "number"
    assert read(SQFT, name="street_code")[0] == read(SQFT, "category")[0] == "category"
    assert read(["0109.02", "12"], name="tract")[0] == "category"
    assert read(['="02134"', "'02135"], name="zip")[0] == "category"
    assert read(["10-11-12", "11-12-13"], name="map_block")[0] == "category"
    assert read([2134, 2135, 2136] * 3, name="zip")[0] == "category"


def test_dates_in_two_orders_are_refused():
    with pytest.raises(ValueError, match="'c' of X has dates in two orders"):
        read(["13/01/2020", "14/01/2020", "01/15/2020", "02/03/2020"])


def test_a_later_table_is_read_as_the_fitted_one_was():
    assert_array_equal(later(["23/10/2019", "01/11/2019"], ["01/02/20"]), days("2020-02-01"))
    assert_array_equal(
        later(["1/23/35", "1/23/99"], ["1/2/36", "1/2/01"]), days("1936-01-02", "2001-01-02")
    )
    assert_array_equal(later(["1,5", "2,25"], ["1,250", "2.5"]), [1.25, 2.5])
    assert_array_equal(later([900, 3000], ["1,250", "1.250", "n/a"]), [1250, 1250, NAN])
    assert_array_equal(later([0, 400, 3000], ["1,250"]), [1250])
    for fitted, cells in (
        ([900, 3000], ["brick"]),
        ([900, 3000], [pd.Timestamp("2020")]),
        (["900 sq ft"], ["85 m2"]),
        (["2019-10-23"], ["brick"]),
        (["2019-10-23"], [7]),
        (["2019-10-23"], ["01/02/2020"]),
        (["23/10/2019"], ["01/12/2018", "10/23/2019"]),
        ([1, 3000], ["1,250"]),
        ([0, 0.1, 75], ["60%"]),
        ([500, 3000], ["250 m2"]),
        ([900, 3000], ["0.4 acres"]),
        ([1000, 4000], [1.943]),
        (["1.1", "1.10", "a", "b"], [1.1]),
    ):
        with pytest.raises(ValueError, match="Column 'c' of X"):
            later(fitted, cells)


@pytest.mark.parametrize(
    ("fitted", "cells", "message"),
    [
        (["North", "South"], ["N", "S"] * 2, "none of the fitted levels"),
        (["None", "", "brick"], [None] * 20, "nulls and no 'None'"),
    ],
)
def test_what_a_later_table_has_lost_is_told(fitted, cells, message):
    with pytest.warns(DataConversionWarning, match=f"Column 'c' of X.*{message}"):
        later(fitted, cells)


def test_levels_match_across_unicode_forms_and_stored_dates():
    assert later(["Z\u00fcrich"], ["Zu\u0308rich"]).tolist() == ["Z\u00fcrich"]
    schema = fit(frame(["2020-01-31"]), "category")[0]
    assert schema.read(frame([pd.Timestamp("2020-01-31")]), "model").columns[0].values == [
        "2020-01-31"
    ]


def german(text):
    return text.translate(str.maketrans(",.", ".,"))


NUMBERS = [
    "{:.2f}".format,
    "{:,.2f}".format,
    "${:,.2f}".format,
    " {:.2f} ".format,
    "{:.6E}".format,
    lambda x: german(f"{x:.2f}"),
    lambda x: german(f"{x:,.2f} €"),
    lambda x: german(f"{x:,.2f}").replace(".", "\u202f"),
    "EUR {:,.2f}".format,
]
WHOLE = [str, "{:,}".format, "{:,} sq ft".format, "${:,}".format, lambda x: german(f"{x:,} €")]
# Alone, these could be codes or decimals.
UNCLEAR = ["{:06d}".format, lambda x: german(f"{x:,}")]
DATES = "%Y-%m-%d|%m/%d/%Y|%d/%m/%Y|%m/%d/%y|%d.%m.%y|%d-%b-%y|%b %d %Y|%A, %d %B %Y|%Y%m%d|"
DATES += "%Y%m%dT000000|%Y/%m/%d 00:00:00+00|%Y-%m-%dT00:00:00Z|%m/%d/%Y 12:00:00 AM"
GAPS = ["", "NA", "N/A", "-", " - ", "unknown", "NULL", "?", "#N/A"]


def export(seed, whole=WHOLE):
    """A clean table, and the bytes of a CSV file that spells it in some way."""
    rng, n = np.random.default_rng(seed), 80
    dates = pd.Timestamp("1996") + pd.to_timedelta(rng.integers(8000, size=n), "D")
    clean = {
        "c0": rng.normal(500, 3000, n).round(2),
        "c1": rng.integers(600, 3500, n),
        "c2": days(*dates),
        "zip": rng.choice(["02134", "02139", "10001", "00501"], n),
        "c4": rng.choice(["1_12", "11_2", "brick"], n),
    }
    written = {
        "c0": list(map(rng.choice(NUMBERS), clean["c0"])),
        "c1": list(map(rng.choice(whole), clean["c1"].tolist())),
        "c2": list(dates.strftime(str(rng.choice(DATES.split("|"))))),
        "zip": clean["zip"],
        "c4": [cell + " " * rng.integers(2) for cell in clean["c4"]],
    }
    for name in ("c0", "c1", "c2"):
        rows, gap = rng.choice(n, rng.choice([0, 1, 20])), rng.choice(GAPS)
        clean[name] = np.where(np.isin(np.arange(n), rows), NAN, clean[name])
        written[name] = np.where(np.isnan(clean[name]), gap, written[name])
    return clean, pd.DataFrame(written).to_csv(index=False).encode()


def misread(clean, schema, table):
    """The columns that lack the clean values. Levels need only split the rows in the same way."""
    for (name, expected), column in zip(clean.items(), table.columns, strict=True):
        if expected.dtype.kind == "U":
            is_right = np.array_equal(pd.factorize(expected)[0], pd.factorize(column.values)[0])
            is_right &= schema.column_types[name] == "category"
        else:
            is_right = column.kind != "category" and np.allclose(
                column.values, expected, 1e-9, 0, True
            )
        if not is_right:
            yield name


@pytest.mark.parametrize("reader", READERS)
def test_every_ordinary_spelling_is_read(reader):
    for seed in range(120):
        clean, data = export(seed)
        assert not list(misread(clean, *fit(READERS[reader](io.BytesIO(data))))), seed


@pytest.mark.parametrize("reader", READERS)
def test_an_unclear_spelling_is_read_rightly_or_refused_by_name(reader):
    for seed in range(60):
        clean, data = export(seed, UNCLEAR)
        try:
            wrong, message = list(misread(clean, *fit(READERS[reader](io.BytesIO(data))))), "'c1'"
        except ValueError as refusal:
            wrong, message = [], str(refusal)
        assert (wrong, re.findall(r"'c\d'", message)[0]) == ([], "'c1'"), seed


@pytest.mark.parametrize("reader", READERS)
def test_an_export_is_read_against_the_clean_table(reader):
    for seed in range(120):
        clean, data = export(seed, [*WHOLE, UNCLEAR[0]])
        schema = fit(pd.DataFrame(clean).assign(c2=pd.to_datetime(clean["c2"], unit="D")))[0]
        table = schema.read(READERS[reader](io.BytesIO(data)), "model")
        assert table.columns[3].values.tolist() == clean["zip"].tolist()
        assert not list(misread(clean, schema, table)), seed


PIECES = [
    *"0123456789,.-+/:_ '$%()eETZq",
    "12",
    "2020",
    "000",
    "Oct",
    "pm",
    "\u0663",
    "\u00b2",
    "inf",
]
CELLS = st.one_of(
    st.lists(st.sampled_from(PIECES), max_size=14).map("".join),
    st.text(max_size=12),
    st.none(),
    st.floats(),
    st.integers(-(10**400), 10**400),
    st.dates(),
    st.dates().map(str),
)


@settings(max_examples=400)
@given(
    st.lists(CELLS, min_size=1, max_size=6),
    st.lists(CELLS, min_size=1, max_size=3),
    st.sampled_from([None, "number", "date", "category"]),
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.DataConversionWarning")
def test_any_cells_are_read_or_refused_by_name(cells, more, declared):
    try:
        message = ""
        found = fit(frame(cells), declared)[0].read(frame(more), "model")
        assert len(found) == len(more)
    except ValueError as error:
        message = str(error)
    assert not message or "Column 'c'" in message


def test_very_long_cells_are_no_numbers_or_dates():
    for piece in ("1", "1,", "1 ", "1/", "Oct ", "0:"):
        assert read([piece * 200_000, piece * 200_001, piece * 200_002])[0] == "category"
