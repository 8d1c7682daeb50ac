"""A run says what it will take, is refused before its long steps, and is never silent."""

import io
import re
import threading

import pytest

import torchpet as tp
from torchpet.jobs import costs
from torchpet.jobs.plan import planning
from torchpet.progress import doing, tracked
from torchpet.reporting.progress import narrated
from torchpet.scan.workload import announce

HEAD = tp.Grid((90, 88, 88), 2.5, 2.5)


def with_free_memory(monkeypatch, count):
    monkeypatch.setattr("torchpet.jobs.plan.free_memory", lambda: count)


def test_a_long_run_speaks_as_soon_as_its_size_is_announced_and_only_once(monkeypatch):
    with_free_memory(monkeypatch, 8e9)
    log = io.StringIO()
    with narrated([tp.ProgressBar(log)]), planning({"engine": tp.Engine()}, 2):
        announce(HEAD, bins=10**7, tof=True)
        said = log.getvalue()
        announce(HEAD, bins=10**7, tof=True)
    assert re.search(r"10,000,000 bins.*90 x 88 x 88.*GB of memory.*of disk.*minutes", said)
    assert log.getvalue() == said


def test_labels_count_and_the_grid_that_is_offered_fits(monkeypatch, capsys):
    with_free_memory(monkeypatch, 5e9)
    with planning({"engine": tp.Engine()}, 2):
        announce(HEAD, bins=10**6)
    with planning({"engine": tp.Engine(), "anatomy": tp.Anatomy(labels="labels.nii")}, 2):
        with pytest.raises(tp.InputError, match="with labels") as refusal:
            announce(HEAD, bins=10**6)
        keys = dict(re.findall(r"data\.(\w+)=(\[.*?\]|[\d.]*\d)", str(refusal.value)))
        shape = int(keys["image_planes"]), *map(int, keys["image_size"][1:-1].split(","))
        offered = tp.Grid(shape, float(keys["pixel_size"]), float(keys["plane_spacing"]))
        announce(offered, bins=10**6)
        with pytest.raises(tp.InputError, match="No coarser grid.*data.time"):
            announce(HEAD, events=10**8)
    for side, spacing, before in zip(offered.shape, offered.spacing, HEAD.shape, strict=True):
        assert 2.5 * before <= side * spacing < 2.5 * before + spacing
    assert not capsys.readouterr().err


def test_the_reader_takes_the_keys_of_a_refusal(tmp_path, monkeypatch):
    tp.write_scan(tp.simulate(image_size=64, views=4), tmp_path / "scan.npz")
    with_free_memory(monkeypatch, costs.memory_bytes(costs.Workload(tp.Grid((40, 40))), 16, False))
    with pytest.raises(tp.InputError, match="would fit") as refusal:
        tp.reconstruct(tmp_path / "scan.npz", tmp_path / "run")
    assert not (tmp_path / "run").exists()
    size, *sides = re.search(r"size=([\d.]+) .*=\[(\d+),(\d+)\]", str(refusal.value)).groups()
    scan = tp.read_scan(
        tmp_path / "scan.npz", pixel_size=float(size), image_size=[*map(int, sides)]
    )
    with planning({"engine": tp.Engine()}, 1) as plan:
        plan.check(scan)


def test_too_small_a_disk_is_said_or_refused_before_reading(tmp_path, monkeypatch):
    with_free_memory(monkeypatch, 8e9)
    log, parts = io.StringIO(), {"engine": tp.Engine()}
    monkeypatch.setattr("torchpet.jobs.machine.free_disk", lambda folder: 3e9)
    with narrated([tp.ProgressBar(log)]), planning(parts, 2, tmp_path):
        announce(HEAD, bins=10**6)
    assert "only 3.0 GB free" in log.getvalue()
    monkeypatch.setattr("torchpet.jobs.machine.free_disk", lambda folder: 1e9)
    with planning(parts, 2, tmp_path), pytest.raises(tp.InputError, match=r"at least 1\.1 GB"):
        announce(HEAD, bins=10**6)  # 400 draws of 696,960 float32 values


def test_a_step_that_never_reports_is_named_all_the_same(monkeypatch):
    monkeypatch.setattr("torchpet.progress._BEAT", 0.001)
    monkeypatch.setattr("torchpet.reporting.progress._NOTICED", 0)
    monkeypatch.setattr("torchpet.reporting.progress._LONGEST_SILENCE", 0)
    awaited = {text: threading.Event() for text in ("Thinking", "Counting: 50%")}

    class Log(io.StringIO):
        def write(self, text):
            for words, event in awaited.items():
                if words in text:
                    event.set()

    with narrated([tp.ProgressBar(Log())]), doing("Thinking"):
        assert awaited["Thinking"].wait(30)
        for item in tracked([0, 1], "Counting"):
            assert not item or awaited["Counting: 50%"].wait(30)
    assert "heartbeat" not in [thread.name for thread in threading.enumerate()]
