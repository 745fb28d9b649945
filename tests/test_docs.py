"""The docs as a user meets them: snippets run, links lead somewhere, and signatures are true."""

import importlib
import inspect
import re
from pathlib import Path

import pytest
from matplotlib import pyplot as plt

import sklearn_hsar

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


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
    assert not re.search(r"\bnan\b", printed, re.IGNORECASE)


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


def call(name, function):
    signature = inspect.signature(function)
    bare = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return f"`{name}{inspect.Signature(bare)}`"


def public_names():
    for name in sklearn_hsar.__all__:
        value = getattr(sklearn_hsar, name)
        if inspect.ismodule(value):
            yield from ((inner, getattr(value, inner)) for inner in value.__all__)
        else:
            yield name, value


@pytest.mark.parametrize(("name", "value"), list(public_names()))
def test_the_reference_has_every_public_name(name, value):
    reference = text(ROOT / "docs" / "api.md")
    if name.endswith(("Display", "Warning", "Error", "Impacts", "Summary", "Study")):
        assert f"`{name}`" in reference
        return
    assert call(name, value) in reference
    for parameter in inspect.signature(value).parameters:
        assert re.search(rf"\b{parameter}\b", inspect.getdoc(value)), parameter
    if name.endswith("Regressor"):
        for method, function in inspect.getmembers(value, inspect.isfunction):
            if function.__module__.startswith("sklearn_hsar") and not method.startswith("_"):
                assert call(method, function) in reference


def test_the_weights_example_builds_the_papers_design(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    example = importlib.import_module("choose_weights")
    lucas = sklearn_hsar.datasets.load_lucas_county(as_frame=True)
    columns = example.make_pipeline()[:-1].fit_transform(lucas.frame)
    assert columns[example.XY].equals(lucas.coords)
    assert sorted(columns.drop(columns=example.XY).sum()) == pytest.approx(sorted(lucas.data.sum()))
