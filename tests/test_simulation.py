import json
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import GridSearchCV

from sklearn_hsar import HSAMRegressor
from sklearn_hsar.model_selection import ObservedKFold
from sklearn_hsar.simulation import _run, run_study
from sklearn_hsar.simulation._checkpoint import Checkpoint
from sklearn_hsar.weights import lattice_weights

from .problems import small

SMALL = {"model": "sam", "size": 8, "missing": 0.3, "methods": "mml-p", "n_replications": 4}
SMALL |= {"progress": False, "random_state": 0}


def results(study):
    untimed = [{k: v for k, v in record.items() if "seconds" not in k} for record in study.records]
    return json.dumps(untimed)


@pytest.fixture(scope="module")
def expected():
    return results(run_study(**SMALL))


def test_table_summarises_the_records():
    options = {"methods": ["FML", "oml", "mml-d", "mml-p"], "intervals": ["wald", "profile"]}
    study = run_study(**{**SMALL, **options, "size": 12, "n_replications": 3})
    table = study.to_frame().set_index(["method", "parameter"])
    fits = [record for record in study.records if record["method"] == "mml-p"]
    rho, errors = (np.array([fit[key][2] for fit in fits]) for key in ("estimate", "std_error"))
    row = table.loc["mml-p", "rho"]
    assert_allclose([row["mean"], row["mse"]], [rho.mean(), np.mean((rho - 0.8) ** 2)])
    assert row["mean_std_error"] == pytest.approx(errors.mean())
    assert row["coverage_wald"] == np.mean(np.abs(rho - 0.8) < 1.959964 * errors)
    assert row["n_boundary"] == sum(0 in fit["estimate"][3:] for fit in fits)
    assert_allclose(table.loc["mml-d", "mean"], table.loc["mml-p", "mean"], atol=1e-6)
    assert table["mean"]["oml", "rho"] < 0.7 < table["mean"]["fml", "rho"] != row["mean"]
    assert "coverage_profile" in repr(study)


def test_results_depend_on_the_seed_alone(expected):
    assert results(run_study(**SMALL, n_jobs=2)) == expected
    assert results(run_study(**{**SMALL, "random_state": 1})) != expected
    wider = run_study(**{**SMALL, "missing": [0.1, 0.3]})
    del wider.records[:4]
    assert results(wider) == expected


def test_failures_are_counted():
    with pytest.warns(FitFailedWarning, match="Of 8 fits, 4 failed.*too few"):
        study = run_study(**{**SMALL, "missing": [0.3, 0.95]}, W=lattice_weights(8, 8, "queen"))
    assert study.to_frame().groupby("missing")["n_failed"].max().tolist() == [0, 4]
    assert "n_failed=4" in repr(study)


def test_an_interrupted_study_resumes(tmp_path, monkeypatch, expected):
    path, replicate, calls = tmp_path / "new" / "study.jsonl", _run.replicate, []

    def interrupted_once(*task):
        calls.append(task[-1])
        if calls == [0, 1, 2]:
            raise KeyboardInterrupt
        return replicate(*task)

    monkeypatch.setattr(_run, "replicate", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        run_study(**SMALL, checkpoint=path)
    with path.open("a") as file:
        file.write('{"model": "sa')
    for _ in range(2):
        assert results(run_study(**{**SMALL, "random_state": None}, checkpoint=path)) == expected
    assert calls == [0, 1, 2, 2, 3]


@pytest.mark.parametrize(
    "edit",
    [lambda b: b"\xef\xbb\xbf" + b, lambda b: b.replace(b"\n", b"\r\n\r\n"), bytes.rstrip],
    ids=["byte-order mark", "Windows and blank lines", "no final newline"],
)
def test_a_checkpoint_survives_an_editor(edit, tmp_path, expected):
    path = tmp_path / "study.jsonl"
    first = run_study(**{**SMALL, "n_replications": 2}, checkpoint=path)
    path.write_bytes(edit(path.read_bytes()))
    for _ in range(2):
        study = run_study(**SMALL, checkpoint=path)
        assert results(study) == expected
        assert study.records[1]["seconds"] == first.records[1]["seconds"]


def test_a_wrong_checkpoint_is_refused_and_kept(tmp_path):
    path = tmp_path / "study.jsonl"
    run_study(**SMALL, checkpoint=path)
    good = path.read_text()
    for text, change, message in (
        (good, {"random_state": 1}, "another seed"),
        (good, {"W": lattice_weights(8, 8, "queen")}, "another W"),
        (good.replace('"replication": 1', "oops"), {}, "Line 3 .* is damaged"),
        ("my notes", {}, "not a study's checkpoint"),
    ):
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            run_study(**{**SMALL, **change}, checkpoint=path)
        assert path.read_text() == text


@pytest.mark.parametrize(
    "change", [{"methods": "em"}, {"model": "sar"}, {"rho": 1.2}, {"missing": 90}, {"size": []}]
)
def test_bad_settings_fail_at_once(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        run_study(**{**SMALL, **change})


@pytest.mark.parametrize("has_tqdm", [True, False])
def test_progress(has_tqdm, capsys, monkeypatch):
    if not has_tqdm:
        monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    run_study(**{**SMALL, "progress": True})
    assert "4/4" in capsys.readouterr().err


def test_on_a_dask_cluster(expected):
    from distributed import Client, LocalCluster

    W, X, y = small("sam")
    grid = {"W": [W, lattice_weights(10, 10, "queen")]}
    search = GridSearchCV(HSAMRegressor(W, X_all=X), grid, cv=ObservedKFold(3), n_jobs=-1)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
        parallel_config(backend="dask"),
    ):
        study = run_study(**SMALL, n_jobs=-1)
        scores = search.fit(X, y).cv_results_["mean_test_score"]
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(executed.values()) >= 5
    assert results(study) == expected
    assert_allclose(scores, search.set_params(n_jobs=1).fit(X, y).cv_results_["mean_test_score"])


def test_under_the_multiprocessing_back_end():
    options = {"missing": 0.2, "n_replications": 2, "progress": False, "random_state": 0}
    with joblib.parallel_config(backend="multiprocessing"):
        found = run_study("sem", 6, n_jobs=2, **options)
    expected = run_study("sem", 6, **options)
    assert [r["estimate"] for r in found.records] == [r["estimate"] for r in expected.records]


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    # Written by release 0.1 with SMALL's settings and two replications.
    stored = (Path(__file__).parent / "data" / "checkpoint_format_1.jsonl").read_text()
    (path := tmp_path / "study.jsonl").write_text(stored)
    with pytest.raises(ValueError, match="another criterion"):
        run_study(**SMALL, criterion="reml", checkpoint=path)
    study, fresh = run_study(**SMALL, checkpoint=path), run_study(**SMALL)
    assert study.records[1]["seconds"] == json.loads(stored.splitlines()[2])["seconds"]
    assert_allclose(study.to_frame()["mean"], fresh.to_frame()["mean"], atol=1e-3)


def test_a_checkpoint_serves_one_study_at_a_time(tmp_path, monkeypatch, expected):
    path, add, refused = tmp_path / "study.jsonl", Checkpoint.add, []
    (link := tmp_path / "link.jsonl").symlink_to(path)

    def add_and_intrude(checkpoint, record):
        add(checkpoint, record)
        with pytest.raises(ValueError, match="Another study is running") as refusal:
            run_study(**SMALL, checkpoint=link)
        refused.append(refusal)

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "add", add_and_intrude)
        assert results(run_study(**SMALL, checkpoint=path)) == expected
    assert refused
    assert results(run_study(**SMALL, checkpoint=link)) == expected


def test_oml_leaves_its_islands_alone_as_the_paper_does():
    study = run_study("sam", 71, missing=0.9, methods=["oml"], n_replications=20, random_state=0)
    table = study.to_frame().set_index("parameter")
    assert table.loc["rho", "mean"] == pytest.approx(0.2434, abs=0.02)
