"""Files of results: nothing of the user's is lost, and their text stays text."""

import pandas as pd
import pytest

from sklearn_hsar.outputs import output_folder, write_csv

NAMES = ["a.txt", "b.txt"]


def run(folder, text, meanwhile=lambda: None):
    with output_folder(folder, NAMES) as scratch:
        for name in NAMES:
            (scratch / name).write_text(text)
        meanwhile()


def visible(folder):
    return {path.name: path.read_text() for path in folder.glob("[!.]*")}


def test_a_run_replaces_its_own_files_and_a_failed_one_leaves_none_current(tmp_path):
    run(tmp_path, "first")
    run(tmp_path, "second")
    assert visible(tmp_path) == dict.fromkeys(NAMES, "second")
    for _ in range(2):
        with pytest.raises(ZeroDivisionError):
            run(tmp_path, "third", lambda: 1 / 0)
        assert visible(tmp_path) == {"a.txt.stale": "second", "b.txt.stale": "second"}
    run(tmp_path, "fourth")
    assert visible(tmp_path) == dict.fromkeys(NAMES, "fourth")


@pytest.mark.parametrize("name", ["b.txt", "b.txt.stale"])
@pytest.mark.parametrize("after_a_run", [False, True])
def test_a_users_file_is_refused_before_anything_moves(tmp_path, name, after_a_run):
    if after_a_run:
        run(tmp_path, "first")
    (tmp_path / name).write_text("mine")
    before = visible(tmp_path)
    with pytest.raises(FileExistsError, match=name):
        run(tmp_path, "second")
    assert visible(tmp_path) == before


def test_a_file_that_appears_during_the_run_is_kept(tmp_path):
    with pytest.raises(FileExistsError, match=r"b\.txt"):
        run(tmp_path, "first", lambda: (tmp_path / "b.txt").write_text("mine"))
    assert visible(tmp_path) == {"b.txt": "mine"}


def test_two_runs_cannot_share_a_folder(tmp_path):
    with pytest.raises(FileExistsError, match="Another run"):
        run(tmp_path, "first", lambda: run(tmp_path, "second"))


@pytest.mark.parametrize("dtype", [object, "string", "category", "string[pyarrow]"])
def test_no_cell_is_a_formula(tmp_path, dtype):
    formulas, harmless = ["=1+1", "@x", "+1", "-1+1", " =1", "\tx"], ["007", "a=b", 'a,"b"\n=c']
    table = pd.DataFrame({"=name": pd.Series([*formulas, *harmless, None], dtype=dtype), "n": -1.5})
    given = table.copy()
    write_csv(table, tmp_path / "table.csv")
    found = pd.read_csv(tmp_path / "table.csv", dtype=str, keep_default_na=False)
    assert found["'=name"].tolist() == [*(f"'{cell}" for cell in formulas), *harmless, ""]
    assert set(found["n"]) == {"-1.5"}
    assert table.equals(given)
    with pytest.raises(FileExistsError):
        write_csv(table, tmp_path / "table.csv")
