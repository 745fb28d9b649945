"""One schema for every estimator: types, names, levels, ids and nulls, in every library."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import DataConversionWarning
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency

from sklearn_hsar import HSEMRegressor, StackedTrendRegressor
from sklearn_hsar.model_selection import Transductive
from sklearn_hsar.weights import KNNWeights

from .problems import small, town

TOWN, PRICE, Y = town()
GRAPH, N = KNNWeights(6, coords=["x", "y"]), len(TOWN)
LEVEL, DAY = np.random.default_rng(1).integers([4, 900], size=(N, 2)).T
CLEAN = TOWN.assign(
    zip=[f"0213{k}" for k in LEVEL],
    sold=(pd.Timestamp("2018") + pd.to_timedelta(DAY, "D")).where(np.arange(N) > 0),
    roof=np.array(["tile", "slate", None])[DAY % 3],
)
SALES = Y + 0.2 * LEVEL + DAY / 2000
WRITTEN = CLEAN.assign(sqft=CLEAN.sqft.map("{:,}".format), sold=CLEAN.sold.dt.strftime("%b %d %Y"))
LIBRARIES = [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas, pa.RecordBatch.from_pandas]


def stack(**options):
    return StackedTrendRegressor(HSEMRegressor(GRAPH), cv=2, random_state=0, **options)


@pytest.fixture(scope="module")
def model():
    return stack().fit(CLEAN, SALES)


def test_a_written_table_gives_the_fit_of_the_clean_one_and_says_how(model):
    written = stack().fit(WRITTEN, SALES)
    assert_allclose(written.predict(CLEAN), model.predict(WRITTEN), atol=1e-9)
    kinds = ["number", "number", "number", "category", "date", "category"]
    assert written.column_types_ == model.column_types_ == dict(zip(CLEAN, kinds, strict=True))
    assert written.summary().columns["sqft"] == ("number", "from text")
    assert "category  4 levels, codes" in str(written.summary())


def test_column_types_replace_the_guess(model):
    table = CLEAN.assign(zip=CLEAN.zip.astype(int), leak=np.nan_to_num(SALES), more=[[1]] * N)
    types = {"zip": "category", "leak": "ignore", -1: "ignore"}
    declared = stack(column_types=types).fit(table, SALES)
    assert_allclose(declared.predict(table.assign(leak="?")), model.predict(CLEAN), atol=1e-9)
    again = stack(column_types=declared.column_types_).fit(table, SALES)
    assert_array_equal(again.impute(), declared.impute())


@pytest.mark.parametrize(
    ("types", "message"),
    [
        ({"area": "number"}, "column_types names column 'area', which is not in X"),
        ({"sqft": "float"}, "'sqft' the type 'float'.*'number' or 'category'"),
        ({"x": "ignore"}, "'x' the type 'ignore'"),
        ({"roof": "number"}, "'roof' of X should hold numbers"),
        ({"sqft": "date"}, "'sqft' of X should hold dates"),
        (["sqft"], "must map columns"),
    ],
)
def test_column_types_that_cannot_be_right(types, message):
    with pytest.raises(ValueError, match=message):
        stack(column_types=types).fit(CLEAN, SALES)


def test_the_plain_models_read_text_as_the_stack_does():
    table = WRITTEN[["sqft", "x", "y", "sold"]][1:]
    right = HSEMRegressor(GRAPH).fit(TOWN.assign(sold=DAY)[1:], SALES[1:])
    with pytest.warns(DataConversionWarning, match="one slope per day.*{'sold': 'date'}"):
        assert_allclose(HSEMRegressor(GRAPH).fit(table, SALES[1:]).coef_, right.coef_)
    declared = HSEMRegressor(GRAPH, column_types={"sold": "date"})
    assert_allclose(declared.fit(table, SALES[1:]).coef_, right.coef_)
    ignoring = HSEMRegressor(GRAPH, column_types={"roof": "ignore"})
    assert ignoring.fit(TOWN.assign(roof=CLEAN.roof), Y).covariate_names_.tolist() == ["sqft"]


@pytest.mark.parametrize("library", LIBRARIES)
def test_names_are_checked_in_every_library(library):
    table, plain = library(TOWN), HSEMRegressor(GRAPH)
    for fitted in (plain.fit(table, Y), Transductive(clone(plain), table).fit(table, Y)):
        assert fitted.feature_names_in_.tolist() == list(TOWN)
        assert fitted.column_types_ == dict.fromkeys(TOWN, "number")
        with pytest.raises(ValueError, match="same order"):
            fitted.predict(library(TOWN[["x", "sqft", "y"]]))
        with pytest.raises(ValueError, match="unseen at fit time:\n- area"):
            fitted.predict(library(TOWN.rename(columns={"sqft": "area"})))


def test_names_are_checked_in_scikit_learns_words():
    check_dataframe_column_names_consistency("HSEM", HSEMRegressor(KNNWeights(3, coords=[0, 1])))


@pytest.mark.parametrize(
    "change",
    [
        {"zip": CLEAN.zip.astype(int)},
        {"zip": CLEAN.zip.astype(float)},
        {"zip": pd.Categorical(CLEAN.zip.str[1:])},
        {"zip": " " + CLEAN.zip + "\u00a0"},
        {"roof": CLEAN.roof.str.upper().fillna("")},
        {"roof": CLEAN.roof.fillna("NA")},
    ],
)
def test_respelled_levels_are_the_fitted_ones(change, model):
    assert_array_equal(model.predict(CLEAN.assign(**change)), model.predict(CLEAN))


@pytest.mark.filterwarnings("ignore:.*cannot be estimated")
def test_levels_of_another_type_altogether_are_refused(model):
    with pytest.raises(ValueError, match="'roof' of X has none of the fitted levels"):
        model.predict(CLEAN.assign(roof=True))


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.Table.from_pylist])
@pytest.mark.parametrize("name", ["sqft", "zip", "sold", "roof"])
@pytest.mark.filterwarnings("ignore:.*cannot be estimated")
def test_a_null_reads_the_same_alone_and_in_a_batch(name, library, model):
    rows = WRITTEN[3:5].assign(x=TOWN.x + 9).to_dict("records")
    rows[0][name] = None
    rows = [{k: v if v == v else None for k, v in row.items()} for row in rows]
    assert model.predict(library(rows[:1])) == pytest.approx(model.predict(library(rows))[0])


IDS = np.arange(1000, 1000 + N)


@pytest.mark.parametrize("spelled", [IDS.astype(str), IDS * 1.0, [f" {k} " for k in IDS]])
def test_respelled_ids_are_one_unit(spelled):
    y, first = np.r_[Y, PRICE + np.sin(IDS) / 9], TOWN.assign(pin=IDS)
    right = HSEMRegressor(GRAPH, unit_id="pin").fit(pd.concat([first, first]), y)
    mixed = pd.concat([first.astype({"pin": object}), TOWN.assign(pin=spelled)])
    for found in (clone(right), clone(right).set_params(X_all=pd.concat([first, first]))):
        assert found.fit(mixed, y).log_likelihood_ == pytest.approx(right.log_likelihood_)
        assert_allclose(
            found.predict(TOWN.assign(pin=[f"00{k}" for k in IDS])), right.predict(first)
        )


def test_ids_that_differ_by_zeros_alone_are_refused():
    with pytest.raises(ValueError, match="unit_id.*both '07' and '7'"):
        HSEMRegressor(GRAPH, unit_id="pin").fit(TOWN.assign(pin=["07", "7", *map(str, IDS[2:])]), Y)


@pytest.mark.parametrize(
    ("dtype", "first"),
    [(pl.Int8, 0), (pl.Int64, 2**62), (pl.UInt64, 2**64 - 100), (pl.Int128, 2**100)],
)
def test_ids_of_every_width_are_exact(dtype, first):
    W, X, y = small("sem")
    ids = [first + k for k in range(100)]
    table = pl.DataFrame({"a": X[:, 0], "b": X[:, 1], "id": pl.Series(ids, dtype=dtype)})
    model = HSEMRegressor(pd.DataFrame(W.toarray(), ids, ids), unit_id="id")
    assert_allclose(
        model.fit(table[::-1], y[::-1]).predict(table), HSEMRegressor(W).fit(X, y).predict(X)
    )


@pytest.mark.parametrize("library", LIBRARIES[:3])
def test_large_codes_beside_a_null_stay_distinct(library):
    codes = pd.array([None, *(2**60 + LEVEL[1:])], dtype="Int64")
    fitted = stack(column_types={"cell": "category"}).fit(library(TOWN.assign(cell=codes)), Y)
    assert fitted.summary().columns["cell"][1].startswith("4 levels")


def test_a_stored_index_gives_labels_and_is_no_covariate():
    right = HSEMRegressor(GRAPH).fit(TOWN, Y)
    shuffled = TOWN.set_axis(np.random.default_rng(0).permutation(N))
    for table in (
        pa.table(shuffled),
        pa.table(shuffled.rename_axis("pin")),
        pl.from_arrow(pa.table(shuffled)),
    ):
        model = HSEMRegressor(GRAPH).fit(table, Y)
        assert_allclose(model.coef_, right.coef_)
        what_if = shuffled[:5].assign(sqft=900)
        assert_allclose(model.predict(what_if), right.predict(TOWN[:5].assign(sqft=900)))
    by_id = HSEMRegressor(GRAPH, unit_id="pin").fit(pa.table(shuffled.rename_axis("pin")), Y)
    assert_allclose(by_id.coef_, right.coef_)


@pytest.mark.parametrize(
    ("column", "kind"),
    [
        (
            pa.table(pl.DataFrame({"c": pl.Series(["a", "b"], dtype=pl.Categorical)}))["c"],
            "category",
        ),
        (pa.table(pd.DataFrame({"c": pd.cut([1, 2], 2)}))["c"], "category"),
        (pa.table(pd.DataFrame({"c": pd.period_range("2020", periods=2, freq="M")}))["c"], "date"),
        (pa.array([Decimal("1.5"), None]), "number"),
        (pa.array([[1], None]), "category"),
        (pa.array([{"a": 1}, None]), "category"),
        (pa.array([datetime.time(1), None]), "category"),
        (pa.nulls(2), "number"),
    ],
)
def test_rare_types_of_pyarrow_are_read(column, kind):
    table = pa.table(TOWN[:60]).append_column("c", column.take(np.arange(60) % 2))
    assert stack().fit(table, PRICE[:60]).column_types_["c"] == kind


def test_a_lazy_frame_is_refused():
    with pytest.raises(TypeError, match=r"X.collect\(\)"):
        HSEMRegressor(GRAPH).fit(pl.from_pandas(TOWN).lazy(), Y)


@pytest.mark.parametrize("fitted_as", LIBRARIES[:3])
@pytest.mark.parametrize("weights", [GRAPH, GRAPH.build(TOWN)], ids=["builder", "fixed"])
def test_transductive_converts_column_by_column(weights, fitted_as):
    table, what_if = fitted_as(CLEAN), CLEAN.assign(sold=CLEAN.sold + pd.Timedelta(days=50))
    inner = stack().set_params(spatial__W=weights)
    wrapped, expected = (
        Transductive(inner, table).fit(table, SALES),
        inner.fit(CLEAN, SALES).predict(what_if),
    )
    for library in LIBRARIES:
        assert_allclose(wrapped.predict(library(what_if)), expected, atol=1e-9)


def test_ids_that_look_like_fitted_ones_are_refused():
    model = HSEMRegressor(GRAPH, unit_id="pin").fit(TOWN.assign(pin=[f"ab-0{k}" for k in IDS]), Y)
    model.predict(TOWN[:3].assign(pin=["ab-1", "ab-2", "ab-3"]))
    with pytest.raises(ValueError, match="'AB1000' does like 'ab-01000'"):
        model.predict(TOWN.assign(pin=[f"AB{k}" for k in IDS]))


@pytest.mark.parametrize("library", LIBRARIES[:3])
def test_transductive_hands_its_steps_the_fitted_spellings(library):
    table = library(TOWN.assign(zip=CLEAN.zip))
    coded = make_column_transformer((OneHotEncoder(drop="first"), [3]), remainder="passthrough")
    pipeline = make_pipeline(coded, HSEMRegressor(KNNWeights(6, coords=[-2, -1])))
    if library is not pd.DataFrame:
        pipeline = stack()  # scikit-learn 1.6 cannot take columns of the others.
    model = Transductive(pipeline, table).fit(table, SALES)
    assert_array_equal(
        model.predict(library(TOWN.assign(zip=CLEAN.zip.astype(int)))), model.predict(table)
    )


def test_transductive_takes_dates_for_text(model):
    wrapped = Transductive(stack(), WRITTEN).fit(WRITTEN, SALES)
    assert_allclose(wrapped.predict(CLEAN), model.predict(CLEAN), atol=1e-9)


def test_a_stored_index_of_dates_matches_that_of_pandas():
    W, X, y = small("sem")
    table = pd.DataFrame(X, pd.date_range("2020", periods=100, tz="Europe/Paris"), ["a", "b"])
    model = HSEMRegressor(W).fit(pa.table(table), y)
    assert_allclose(model.predict(table[::-3]), HSEMRegressor(W).fit(X, y).predict(X)[::-3])
