"""The docs as a user meets them: snippets run, links lead somewhere, and examples are true."""

import doctest
import importlib
import inspect
import operator
import re
from graphlib import TopologicalSorter
from itertools import zip_longest
from pathlib import Path

import pytest
import xgboost
from matplotlib import pyplot as plt

import sklearn_hsar

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
NAN = re.compile(r"\bnan\b", re.IGNORECASE)
NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d*)?(?:e[-+]\d+)?")


def text(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if SNIPPET.search(text(p))], ids=lambda p: p.name
)
@pytest.mark.filterwarnings(
    "error::UserWarning",
    "ignore::sklearn_hsar.exceptions.SlowBackendWarning",
    "ignore:Could not find the number of physical cores",  # From joblib, in bare containers.
)
def test_snippets_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for snippet in SNIPPET.findall(text(page)):
        exec(compile(snippet, str(page), "exec"), namespace)
    plt.close("all")
    printed = capsys.readouterr().out
    assert printed
    shown = "".join(re.findall(r"^```text\n(.*?)^```", text(page), re.MULTILINE | re.DOTALL))
    assert len(NAN.findall(printed)) == len(NAN.findall(shown))
    if page.parent.name == "tutorials":
        # Another major version of XGBoost grows other trees than those that the page shows.
        is_alike = "StackedTrendRegressor" not in text(page) or xgboost.__version__[0] == "3"
        assert not differences(printed, shown, is_alike), "Run docs/tutorials/run.py --update."


def differences(printed, shown, with_numbers=True):
    """The lines in which the words differ, or a number by more than its last digit or 0.2%."""

    def are_close(first, second):
        digits = len(second.partition(".")[2])
        first, second = (float(number.replace(",", "")) for number in (first, second))
        return abs(first - second) <= max(1.01 * 10.0**-digits * bool(digits), 2e-3 * abs(second))

    def agree(lines):
        words, numbers = (NUMBER.sub(" ", x).split() for x in lines), map(NUMBER.findall, lines)
        return operator.eq(*words) and (not with_numbers or all(map(are_close, *numbers)))

    pairs = zip_longest(printed.splitlines(), shown.splitlines(), fillvalue="(none)")
    return [lines for lines in pairs if not agree(lines)]


def test_stale_output_is_noticed():
    assert not differences("rho  0.41\nn 1,000", "rho 0.40\nn 1,000")
    for stale in ("rho 0.43\nn 1,000", "rho 0.41\nn 1,010", "lag 0.41\nn 1,000", "rho 0.41"):
        assert differences("rho 0.41\nn 1,000", stale)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_commands_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
    for module in re.findall(r"python -m ((?:benchmarks|tests)\.\w+)", text(page)):
        assert (ROOT / f"{module.replace('.', '/')}.py").exists()


def public_names():
    for name in sklearn_hsar.__all__:
        value = getattr(sklearn_hsar, name)
        if inspect.ismodule(value):
            yield from ((inner, getattr(value, inner)) for inner in value.__all__)
        else:
            yield name, value


@pytest.mark.parametrize(("name", "value"), list(public_names()))
def test_every_public_name_is_documented(name, value):
    assert re.search(rf"\b{name}$", text(ROOT / "docs" / "api.md"), re.MULTILINE)
    if name.endswith(("Warning", "Error")):
        return
    doc = inspect.getdoc(value)
    assert "See Also\n" in doc
    if not name.endswith(("Impacts", "Summary", "Study")):
        for parameter in inspect.signature(value).parameters:
            assert re.search(rf"\b{parameter}\b", doc), parameter
    results = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(doc, {}, name, "", 0))
    plt.close("all")
    assert results.attempted
    assert not results.failed


LAYERS = [
    "simulation plotting datasets outputs",
    "model_selection _stacking _selection",
    "_estimators _base metrics",
    "_saving",
    "_fitted",
    "_units",
    "weights",
    "_noise",
    "_tables",
    "_inference",
    "_model",
    "_search",
    "_linalg",
    "_discovery _typing _warn _progress _parallel _naming _options exceptions",
]


def test_imports_point_down_and_never_in_a_circle():
    depth = {name: k for k, names in enumerate(LAYERS) for name in names.split()}
    package, graph = Path(sklearn_hsar.__file__).parent, {}
    for path in package.rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for dots, target in re.findall(r"^\s*from (\.+)([\w.]+) import", text(path), re.MULTILINE):
            other = (*parts[: -len(dots)], *target.split("."))
            graph.setdefault(parts, set()).add(other)
            # The valuer of old stacks lives with the readers, but is a part of the stack.
            upper, lower = ("_stacking" if "old_stacks" in p else p[0] for p in (parts, other))
            assert parts == ("__init__",) or depth[lower] >= depth[upper], (parts, other)
    assert graph
    TopologicalSorter(graph).prepare()  # Raises on a circle.


def test_the_weights_example_builds_the_papers_design(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    example = importlib.import_module("choose_weights")
    lucas = sklearn_hsar.datasets.load_lucas_county(as_frame=True)
    columns = example.make_pipeline()[:-1].fit_transform(lucas.frame)
    assert columns[example.XY].equals(lucas.coords)
    assert sorted(columns.drop(columns=example.XY).sum()) == pytest.approx(sorted(lucas.data.sum()))
