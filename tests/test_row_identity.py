"""Which unit is this row?"""

import libpysal
import numpy as np
import pandas as pd
import pytest
from libpysal.graph import Graph
from numpy.testing import assert_allclose
from shapely import box
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_hsar import HSAMRegressor, HSEMRegressor
from sklearn_hsar.model_selection import Transductive
from sklearn_hsar.weights import row_standardize

from .problems import small
from .textbook import Textbook, parameters

W, X, Y = small("sam")
RNG = np.random.default_rng(0)
SHUFFLE = RNG.permutation(100)
SOME = SHUFFLE[:70]
LABELS = {
    "default": np.arange(100),
    "string": np.array([f"lot {i}" for i in RNG.permutation(100)], dtype=object),
    "shuffled": RNG.permutation(100),
}
pytestmark = pytest.mark.filterwarnings("ignore:The weights matrix is not fully connected")


def frame(labels="default"):
    return pd.DataFrame(X, index=LABELS[labels], columns=["a", "b"], copy=True)


def labelled(labels):
    return pd.DataFrame(W.toarray(), index=LABELS[labels], columns=LABELS[labels])


def libpysal_weights(source, labels, tmp_path):
    import geopandas

    cells = [box(i % 10, i // 10, i % 10 + 1, i // 10 + 1) for i in range(100)]
    cells[99] = box(50, 50, 51, 51)  # An island.
    lots = geopandas.GeoDataFrame(geometry=cells, index=labels)
    blocks = pd.Series(np.arange(100) * 7 % 20, index=labels)
    if source.endswith("gal"):
        path = str(tmp_path / "lots.gal")
        Graph.build_contiguity(lots).to_gal(path)
        return libpysal.graph.read_gal(path) if "Graph" in source else libpysal.io.open(path).read()
    return {
        "Graph contiguity": lambda: Graph.build_contiguity(lots),
        "Graph nearest": lambda: Graph.build_knn(lots.centroid, k=4),
        "Graph block": lambda: Graph.build_block_contiguity(blocks),
        "W contiguity": lambda: libpysal.weights.Queen.from_dataframe(lots, use_index=True),
        "W nearest": lambda: libpysal.weights.KNN.from_dataframe(lots, k=4, use_index=True),
        "W block": lambda: libpysal.weights.block_weights(blocks.to_numpy(), ids=list(labels)),
    }[source]()


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("graph", ["contiguity", "nearest", "block", "gal"])
@pytest.mark.parametrize("family", ["Graph", "W"])
@pytest.mark.filterwarnings("ignore::UserWarning:libpysal")
def test_libpysal_objects_match_by_label(family, graph, labels, tmp_path):
    ids = [str(i).replace(" ", "") if labels == "string" else i for i in LABELS[labels].tolist()]
    weights = libpysal_weights(f"{family} {graph}", ids, tmp_path)
    if (family, graph) == ("W", "gal"):
        ids = [str(i) for i in ids]
    # The same matrix by way of the neighbour lists, which don't depend on any order.
    matrix = np.zeros((100, 100))
    for unit, neighbours in weights.neighbors.items():
        matrix[ids.index(unit), [ids.index(other) for other in neighbours]] = 1
    table = pd.DataFrame(X, index=ids)
    for given, same in ((weights, matrix), (row_standardize(weights), row_standardize(matrix))):
        model = HSAMRegressor(given).fit(table.iloc[SHUFFLE], Y[SHUFFLE])
        assert_allclose(model.predict(table), HSAMRegressor(same).fit(X, Y).predict(X), atol=1e-5)


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("source", ["W", "X_all", "both", "fit"])
def test_frames_in_any_order(labels, source, Regressor):
    table, expected = frame(labels), Regressor(W).fit(X, Y)
    weights = labelled(labels) if source in ("W", "both") else W
    X_all = {"X_all": table, "both": table.iloc[::-1, ::-1]}.get(source)
    order = np.arange(100) if source == "fit" else SHUFFLE
    y = pd.Series(Y, index=table.index).iloc[order]
    model = Regressor(weights, X_all=X_all).fit(table.iloc[order], y)
    assert_allclose(model.predict(table.iloc[SOME]), expected.predict(X)[SOME])
    assert_allclose(model.impute().loc[table.index], expected.impute())
    assert_allclose(model.loo_predict(), expected.loo_predict()[order])


@pytest.mark.parametrize(
    "index",
    [
        pd.MultiIndex.from_product([range(10), list("abcdefghij")]),
        pd.date_range("2020", periods=100),
    ],
)
def test_other_kinds_of_index(index):
    table = pd.DataFrame(X, index=index)
    model = HSEMRegressor(W).fit(table, Y)
    assert_allclose(model.predict(table.iloc[SOME]), model.predict(X)[SOME])


@pytest.mark.parametrize("durbin", [False, True])
@pytest.mark.parametrize("as_frame", [False, True])
def test_absent_units_are_missing_responses(as_frame, durbin, Regressor):
    hidden = np.where(np.isin(np.arange(100), SOME), Y, np.nan)
    expected = Regressor(W, durbin=durbin).fit(X, hidden)
    everyone = frame("string") if as_frame else X
    rows = everyone.iloc if as_frame else everyone
    model = Regressor(W, X_all=everyone, durbin=durbin).fit(rows[SOME], Y[SOME])
    assert_allclose(parameters(model), parameters(expected), atol=1e-9)
    rest = SHUFFLE[70:]
    wanted = np.array(expected.predict(X, return_std=True))[:, rest]
    assert_allclose(model.predict(rows[rest], return_std=True), wanted, atol=1e-9)


def test_plain_sem_needs_only_labels():
    table, rest = frame("string"), SHUFFLE[70:]
    model = HSEMRegressor(labelled("string")).fit(table.iloc[SOME], Y[SOME])
    full = HSEMRegressor(W, X_all=table).fit(table.iloc[SOME], Y[SOME])
    assert_allclose(model.predict(table.iloc[rest], True), full.predict(table.iloc[rest], True))
    assert_allclose(model.sample_y(table.iloc[rest], 2, 0), full.sample_y(table.iloc[rest], 2, 0))
    for needy in (
        HSAMRegressor(labelled("string")),
        HSEMRegressor(labelled("string"), durbin=True),
    ):
        with pytest.raises(ValueError, match="leaves out 30. Pass them as X_all"):
            needy.fit(table.iloc[SOME], Y[SOME])


@pytest.mark.parametrize("durbin", [False, ["b"]])
def test_what_if_keeps_the_field(durbin, kind, Regressor):
    def design(features):
        return np.c_[features, W @ features[:, 1]] if durbin else features

    model, changed = Regressor(W, durbin=durbin).fit(frame(), Y), frame()
    changed.iloc[[44, 45], 1] += 3
    book = Textbook(kind, W, design(X), Y)
    expected, some = book.predict(parameters(model), design(changed.to_numpy())), [45, 3, 44]
    assert_allclose(model.predict(changed, return_std=True), expected, atol=1e-6)
    assert_allclose(model.predict(changed.iloc[some], True), expected[:, some], atol=1e-6)


REFERENCE = HSEMRegressor(W, X_all=X).fit(X[SOME], Y[SOME]).predict(X)


def test_subset_with_nothing_to_identify_it():
    for subset in (X[SOME], frame().iloc[SOME]):
        with pytest.raises(ValueError, match="nothing says which units.*X_all"):
            HSEMRegressor(W).fit(subset, Y[SOME])
    model = HSEMRegressor(W, X_all=frame()).fit(frame().iloc[SOME], Y[SOME])
    assert_allclose(model.predict(frame()), REFERENCE)


def test_rows_that_match_several_units():
    twins = X.copy()
    twins[SOME[0]] = twins[SOME[1]]
    with pytest.raises(ValueError, match="Rows 0, 1 of X match several units.*frames"):
        HSEMRegressor(W, X_all=twins).fit(twins[SOME], Y[SOME])
    table = pd.DataFrame(twins)
    model = HSEMRegressor(W, X_all=table).fit(table.iloc[SOME], Y[SOME])
    assert np.ptp(model.predict(table.iloc[SOME[:2]])) > 0


def test_rows_that_match_none():
    model = HSEMRegressor(W).fit(X, Y)
    with pytest.raises(ValueError, match="Rows 0, 1 of X match no unit.*pass all units"):
        model.predict(X[:2] + 1)
    assert_allclose(model.predict(X + 1), model.predict(X) + model.coef_.sum())


def test_unknown_and_repeated_labels():
    table, model = frame("string"), HSEMRegressor(labelled("string"))
    with pytest.raises(ValueError, match="unknown labels: 0, 1, 2, 3, 4 and 95 more.*set_index"):
        model.fit(frame(), Y)
    model.fit(frame().set_index(LABELS["string"]), Y)
    doubled = table.iloc[[3, 4, 3]]
    with pytest.raises(ValueError, match=f"repeated labels: '{table.index[3]}'"):
        model.predict(doubled)
    assert_allclose(model.predict(doubled[~doubled.index.duplicated()]), model.predict(table)[3:5])
    with pytest.raises(ValueError, match="repeated rows"):
        HSEMRegressor(W, X_all=X).fit(X[[*SOME, SOME[0]]], Y[[*SOME, SOME[0]]])


def test_labels_of_another_type():
    table, model = frame().rename(index=str).iloc[SOME], HSEMRegressor(labelled("default"))
    with pytest.raises(ValueError, match=r"'\d+' against \d+.*X.index.astype\(int\)"):
        model.fit(table, Y[SOME])
    table.index = table.index.astype(int)
    assert_allclose(model.fit(table, Y[SOME]).predict(frame()), REFERENCE)


def test_array_against_labels_out_of_order():
    weights = labelled("default").iloc[SHUFFLE, SHUFFLE]
    with pytest.raises(ValueError, match=r"0..99 out of order.*pd.DataFrame\(X\)"):
        HSEMRegressor(weights).fit(X, Y)
    with pytest.raises(ValueError, match=r"pd.DataFrame\(X_all\)"):
        HSEMRegressor(weights, X_all=X).fit(X[SOME], Y[SOME])
    model = HSEMRegressor(weights).fit(pd.DataFrame(X), Y)
    assert_allclose(model.predict(pd.DataFrame(X)), HSEMRegressor(W).fit(X, Y).predict(X), 1e-6)
    with pytest.raises(ValueError, match="out of order"):
        model.predict(X)


def test_reset_index():
    model, part = HSEMRegressor(W).fit(frame(), Y), frame().iloc[SOME]
    with pytest.raises(ValueError, match="reset_index: pass X with its original index"):
        model.predict(part.reset_index(drop=True))
    assert_allclose(model.predict(part), model.predict(frame())[SOME])
    assert_allclose(model.predict(frame().head(7)), model.predict(frame())[:7])
    with pytest.raises(ValueError, match="another order"):
        model.predict(frame().iloc[SHUFFLE].reset_index(drop=True))


@pytest.mark.parametrize("output", ["default", "pandas"])
def test_a_transformer_came_between(output):
    scale, part = StandardScaler().set_output(transform=output), frame().iloc[SOME]
    with pytest.raises(ValueError, match=r"Transductive\(pipeline, X_all\)"):
        make_pipeline(scale, HSEMRegressor(W, X_all=frame())).fit(part, Y[SOME])
    model = Transductive(make_pipeline(scale, HSEMRegressor(W)), frame()).fit(part, Y[SOME])
    assert_allclose(model.predict(frame()), REFERENCE, atol=1e-6)


def test_transductive_keeps_the_order_of_a_labelled_W():
    pipe = make_pipeline(StandardScaler(), HSEMRegressor(labelled("string")))
    table = frame("string")
    model = Transductive(pipe, table.iloc[::-1]).fit(table.iloc[SOME], Y[SOME])
    assert_allclose(model.predict(table), REFERENCE, atol=1e-6)
