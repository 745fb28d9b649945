"""Default stacks that releases saved. CI runs this file on each scikit-learn that wrote one."""

import ast
import io
import pickle
import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.dummy import DummyRegressor

import sklearn_hsar
from sklearn_hsar import HSEMRegressor, StackedTrendRegressor
from sklearn_hsar.exceptions import DegenerateFitWarning
from sklearn_hsar.model_selection import Transductive
from sklearn_hsar.weights import KNNWeights

from .problems import lots, small
from .stored_stacks import (
    FOLDER,
    SCIKIT_LEARN,
    answers,
    as_frame,
    cases,
    check_answer,
    questions,
    read,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.InconsistentVersionWarning",
    "ignore::sklearn_hsar.exceptions.UnitMatchWarning",
    "ignore::sklearn_hsar.exceptions.ExtrapolationWarning",
)
PACKAGE = Path(sklearn_hsar.__file__).parent


def load(saved):
    """The model, and whether it asked to be refitted."""
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always", DegenerateFitWarning)
        return pickle.loads(saved), any("Refit it" in str(warning.message) for warning in told)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("stacks_*.xz")), ids=lambda path: path.stem)
def test_stored_stacks_predict_as_they_did_and_warn_if_they_leaked(path):
    is_same = path.stem.endswith(f"_{SCIKIT_LEARN}")
    version = int(path.stem.split("_")[2])
    if not is_same and version < 4:
        pytest.skip("written with another scikit-learn")
    for case, (saved, asked, expected) in read(path).items():
        if not is_same and b"sklearn." in saved:
            continue  # A trend of the user's own.
        has_leaked = case == "places alone" and "format_2" in path.stem
        asked = [as_frame(rows) for rows in asked]
        # The second time, it has been saved again in the present format.
        for _ in range(2):
            model, warned = load(saved)
            found, saved = answers(model, asked), pickle.dumps(model)
            for name, values in expected.items():
                inner = getattr(model, "estimator_", model)
                is_plain = not isinstance(inner, StackedTrendRegressor)
                if name == "attributes" and version >= 4:
                    # After the trend's values comes spatial_, which a new search has just found.
                    n = len(model.trend_values_)
                    check_answer(found[name][:n], values[:n], f"{case}: {name}", is_plain)
                    assert_allclose(found[name][n:], values[n:], 1e-4, 1e-4, err_msg=case)
                elif not (has_leaked and "interval" in name):  # Those were wrong.
                    check_answer(found[name], values, f"{case}: {name}", is_plain)
            assert warned == has_leaked, case
            assert b"HistGradient" not in saved or getattr(inner, "trend", None) is not None, case
            assert not has_leaked or "Refit it" in model.summary().flags[0]


@pytest.fixture(scope="module")
def fitted():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [(model.fit(X, y), questions(X)) for _, model, X, y in cases(takes_raw_tables=True)]


def test_no_constant_of_the_stack_or_the_search_moves_a_saved_model(fitted, monkeypatch):
    saved = [(pickle.dumps(model), asked, answers(model, asked)) for model, asked in fitted]
    changed = set()
    for path, module in list(sys.modules.items()):
        if re.match(r"sklearn_hsar\.(_stacking|_search|_model\.(transform|starts))", path):
            for name, value in vars(module).items():
                if name.isupper() and type(value) in (int, float, np.ndarray):
                    other = value + 1 if type(value) is int else value * 1.3
                    monkeypatch.setattr(module, name, other)
                    changed.add(name)
    assert len(changed) > 30
    for model, asked, expected in saved:
        found = answers(pickle.loads(model), asked)
        for name in expected.keys() - {"summary", "draws", "attributes"}:  # spatial_ is refitted.
            if not name.startswith("interval"):
                own = 0 if name.startswith("predict") else slice(None)
                assert_allclose(found[name][own], expected[name][own], 1e-9, 1e-9, err_msg=name)


def saved_names(estimator):
    """With k for a position in a list."""
    names = estimator.__getstate__()["_fitted_state"]
    return {re.sub(r"/\d+", "/k", name) for name in names}


def documented_names():
    """Each table of the page is a record. A row whose meaning links to a record holds one."""
    page = (Path(__file__).parents[1] / "docs/contributing/format.md").read_text(encoding="utf-8")
    records = {}
    for title, body in re.findall(r"^### ([^\n]*)\n(.*?)(?=^#|\Z)", page, re.MULTILINE | re.DOTALL):
        rows = re.findall(r"^\| (`.*?`) \| (.*) \|$", body, re.MULTILINE)
        records[title.lower().replace(" ", "-")] = rows

    def expand(record):
        for names, meaning in records[record]:
            inner = re.match(r"An? \[[^]]*\]\(#([\w-]+)\)", meaning)
            for name in re.findall(r"`(.*?)`", names):
                yield name
                yield from (f"{name}/{part}" for part in (expand(inner[1]) if inner else ()))

    roots = ("plain-model", "selection-model", "stack", "transductive", "log-target")
    return {name for record in roots for name in expand(record)}


def test_the_saved_names_are_those_of_the_docs(fitted):
    W, X, y = small("sem")
    plain = HSEMRegressor(W, error_df=4).fit(X, y)
    table, price = lots()
    graded = table.assign(grade=pd.Categorical(["a", "b"] * 60), built=pd.Timestamp("2020"))
    mapped = HSEMRegressor(KNNWeights(coords="geometry"))
    own = StackedTrendRegressor(mapped, DummyRegressor(), cv=2).fit(graded, price)
    models = [plain, Transductive(plain, X).fit(X, y), own, *(model for model, _ in fitted)]
    models += [HSEMRegressor(W, sigma2_eps=1, column_types={1: "category"}).fit(X > 0, y)]
    models += [HSEMRegressor(W, group_effects=[0]).fit(np.c_[X[:, 0] > 0, X], y)]
    twice = pd.concat([table, table[:3]]).reset_index()
    with pytest.warns(DegenerateFitWarning, match="listed twice"):
        models += [HSEMRegressor(mapped.W, unit_id="index").fit(twice, np.r_[price, price[:3]])]
    models += [sklearn_hsar.SelectionRegressor(HSEMRegressor(W)).fit(X, y)]
    models += [sklearn_hsar.LogTargetRegressor(HSEMRegressor(W)).fit(X, np.exp(y / 9))]
    panel = pd.concat([table.assign(year=year) for year in (1, 2)]).reset_index()
    both = sklearn_hsar.HSACRegressor(
        mapped.W, KNNWeights(3, coords="geometry"), period="year", unit_id="index"
    )
    models += [both.fit(panel, np.r_[price, price[::-1]])]
    lot = np.arange(400) % 5 == 0
    places = pd.DataFrame(np.random.default_rng(0).random((400, 2)), columns=["x", "y"])
    stack = StackedTrendRegressor(HSEMRegressor(KNNWeights(coords=["x", "y"])), cv=2)
    models += [
        stack.fit(
            places.assign(use=np.where(lot, "lot", "house")),
            places["x"].mask(lot | (np.arange(400) % 2 == 0)) + np.arange(400) % 3,
        )
    ]
    found, documented = set().union(*map(saved_names, models)), documented_names()
    assert found <= documented
    documented.remove("earlier")  # The stored stacks have that.
    leaves = {n for n in documented if not any(other.startswith(f"{n}/") for other in documented)}
    # The model inside a stack never has heavy tails or terms, and no schema has every kind.
    unseen = {
        name
        for name in leaves - found
        if not re.match("uncertainty/.*/(noise|terms/k|dependences/k)/", name)
    }
    fields = {name.split("fields/k/")[1] for name in found if "fields/k/" in name}
    assert {name for name in unseen if name.split("fields/k/")[-1] not in fields} == set()


def test_a_saved_model_names_no_class_of_ours_but_the_public_ones(fitted):
    named = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            named.update([name] if module.startswith("sklearn_hsar") else [])
            return super().find_class(module, name)

    for model, _ in fitted:
        Spy(io.BytesIO(pickle.dumps(model))).load()
    assert named <= {*sklearn_hsar.__all__, *sklearn_hsar.weights.__all__, "Transductive"}


@pytest.mark.parametrize("path", sorted(PACKAGE.glob("_saving/format_*.py")), ids=lambda p: p.stem)
def test_readers_of_old_formats_use_no_working_code(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and (node.level or "sklearn_hsar" in node.module):
            assert node.module.startswith("format_")
