"""Commits: what readers see, and what stays behind."""

import json
import pickle

import pytest

from peelcount.errors import ResultError
from peelcount.results.result import open_result
from peelcount.store.folder import LocalFolder
from peelcount.store.manifest import encode_manifest, put
from peelcount_pipelines.streaming import counted, ledger


def test_a_reader_outlives_later_commits_and_a_restart(following):
    job = following(lateness=600)
    job.take("a", (0, 1), (60, 2))
    opened = open_result(job.out)
    job.take("b", (0, 4), (60, 8))
    job.restart()
    job.take("c", (0, 16))
    opened.check_files(contents=True)
    assert opened.query(["10.0.0.1"], 0).tolist() == [1]
    assert opened.report["input"]["files"] == 1
    assert job.totals == {0: 21}


def test_state_and_disk_stay_flat_as_windows_pass(following, monkeypatch):
    monkeypatch.setattr(ledger, "GRACE_SECONDS", 0)
    monkeypatch.setattr(counted, "_ALWAYS_REMEMBERED", 1)
    job, sizes = following(lateness=60, keep=180), []
    for minute in range(12):
        job.take("log", (60 * minute, 100 + minute), (60 * minute - 1, 1))
        (job.inbox / "log").unlink()
        job.wait(2000)
        state = ledger.stored_state(job.job.folder)
        held = len(state["open"]), len(state["intake"]["counted"]), len(job.totals)
        sizes.append((*held, len(list(job.out.rglob("*")))))
    assert len(set(sizes[5:])) == 1
    assert job.totals == {480: 109, 540: 110, 600: 111, 660: 111}
    open_result(job.out).check_files(contents=True)


def test_a_commit_does_not_visit_the_files_of_unchanged_windows(following, monkeypatch):
    job, visited = following(), []
    job.take("a", *[(60 * minute, 1) for minute in range(50)])
    for method in ("size", "read", "names"):
        usual = getattr(LocalFolder, method)
        monkeypatch.setattr(
            LocalFolder, method, lambda *given, usual=usual: visited.append(given) or usual(*given)
        )
    job.take("b", (3000, 1))
    assert 0 < len(visited) < 10
    assert len(job.totals) == 50


def test_resuming_unpickles_nothing(following, monkeypatch):
    job = following()
    job.take("a", (0, 1))
    for name in ("load", "loads", "Unpickler"):
        monkeypatch.delattr(pickle, name)
    job.restart()
    assert job.end() == {0: 1}


def test_a_damaged_open_window_is_refused_by_name(following):
    job = following()
    job.take("a", (0, 1))
    [saved] = job.out.glob("*/open*")
    saved.write_bytes(saved.read_bytes()[::-1])
    job.restart()
    with pytest.raises(ResultError, match=f"{saved.name} is corrupt"):
        job.end()


@pytest.mark.parametrize("change", [{"retired": {"../in/a": 0}}, {"open": 5}, {"intake": [1]}])
def test_a_state_that_makes_no_sense_is_refused(following, change):
    job = following()
    job.take("a", (0, 1))
    folder, manifest = job.job.folder, json.loads((job.out / "manifest.json").read_text())
    text = json.dumps(ledger.stored_state(folder) | change).encode()
    manifest["files"]["follow"] = put(folder, manifest["files"]["follow"]["file"], text)
    (job.out / "manifest.json").write_bytes(encode_manifest(manifest))
    with pytest.raises(ResultError, match="state that is corrupt"):
        job.restart()
    assert (job.inbox / "a").exists()
