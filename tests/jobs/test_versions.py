"""A run records the versions of torchpet that made it, and is compared without them."""

import json
import shutil

import torchpet
from tests.jobs.tiny import run
from tests.stored_run import FIXTURES
from torchpet.jobs.folder import RunFolder

NOW = torchpet.__version__


def recorded(folder):
    """The versions in the two files, which must agree."""
    files = (folder / "settings.json", folder / "summary.json")
    records = [json.loads(file.read_text(encoding="utf-8")) for file in files]
    ours, theirs = ([r["torchpet_version"], *r["torchpet_resumed_with"]] for r in records)
    assert ours == theirs
    return ours


def test_runs_of_different_versions_are_still_equal(tmp_path, monkeypatch):
    first = run(tmp_path / "runs" / "a")
    assert recorded(torchpet.resume(first.folder).folder) == [NOW]
    monkeypatch.setattr("torchpet.io.runs.versions.__version__", "9.0")
    monkeypatch.setattr("torchpet.jobs.execution.write_report", lambda result: None)
    other = run(tmp_path / "runs" / "b")
    assert recorded(other.folder) == ["9.0"]
    assert other.settings == torchpet.load(first.folder).settings
    assert RunFolder(first.folder).holds(other.scan, other.settings)
    assert torchpet.tabulate(tmp_path / "runs")["torchpet_version"].tolist() == [NOW, "9.0"]

    merged = torchpet.merge([first, run(seed=1, model_from=first.folder)], tmp_path / "merged")
    assert recorded(merged.folder) == ["9.0"]
    assert merged.summary["merged_versions"] == [NOW, "9.0"]


def test_an_older_run_keeps_its_version_and_names_the_one_that_went_on(tmp_path):
    folder = shutil.copytree(FIXTURES / "format_2", tmp_path / "run")
    assert torchpet.load(folder).summary["torchpet_version"] == "0.1.0"
    torchpet.resume(folder, draws=9)
    assert recorded(folder) == ["0.1.0", NOW]
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert f"Made by torchpet 0.1.0, and resumed with {NOW}." in page
