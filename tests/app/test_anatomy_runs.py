"""Whole runs with anatomy, on a tiny scan."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchpet
from tests.commands import SHORT, TINY
from torchpet.app.config import CONF
from torchpet.grid.fine import Cells
from torchpet.io.images import write_nifti

RUN = f"run data.path=scan.npz {SHORT} prior.variance=1 prior.length=30 prior.edge_weight=0"
RUN += " sampler.path_length=0.1 operator.fwhm=10"


@pytest.fixture
def labels(command):
    scan = torchpet.simulate(image_size=16, views=12, counts=2e4)
    torchpet.write_scan(scan, "scan.npz")
    values, cells = np.zeros((32, 32), np.int32), Cells.dividing(scan.grid, (2, 2))
    values[10:16, 11:17], values[20, 18] = 3, 8
    write_nifti("a, b.nii.gz", values, cells)
    write_nifti("mr.nii.gz", scan.truth, scan.grid)
    Path("dseg.tsv").write_text("index\tname\n3\tputamen\n")
    return values


def test_a_run_resumes_and_merges_without_its_files(command, labels):
    shutil.copy("a, b.nii.gz", "copy.nii.gz")
    run = f"{RUN} anatomy.image=mr.nii.gz anatomy.names=dseg.tsv"
    command(f"{run} 'anatomy.labels=a, b.nii.gz' hydra.run.dir=a")
    command(f"{run} anatomy.labels=copy.nii.gz model_from=a seed=1 hydra.run.dir=b")
    for file in ("a, b.nii.gz", "copy.nii.gz", "mr.nii.gz", "dseg.tsv"):
        Path(file).unlink()
    command("resume a engine.draws=8")
    command("merge a b --out both")
    command("regions both --out again.csv")
    assert Path("again.csv").read_text() == Path("both/regions.csv").read_text()
    for folder in ("a", "both"):
        result, table = torchpet.load(folder), pd.read_csv(f"{folder}/regions.csv")
        np.testing.assert_array_equal(result.labels.values, labels)
        np.testing.assert_allclose(table["mean"], result.unknowns["region_mean"].mean((0, 1)), 1e-4)
        assert table["pixels"].tolist() == [9, 0.25] and table["name"][0] == "putamen"
    events = b"".join(file.read_bytes() for file in Path("a/tensorboard").iterdir())
    assert b"regions/outlines" in events and b"regions/intervals" in events


def test_a_run_without_anatomy_has_no_trace_of_it(command):
    Path("own").mkdir()
    main = (CONF / "config.yaml").read_text().replace("  - anatomy: default\n", "")
    Path("own/config.yaml").write_text(main)
    command(f"run {TINY} prior.edge_weight=0 hydra.run.dir=a")
    command(f"run -cd own {TINY} prior.edge_weight=0 hydra.run.dir=b")
    a, b = torchpet.load("a"), torchpet.load("b")
    assert a.settings == b.settings and "anatomy" not in a.settings and a.labels is None


def test_bad_anatomy_is_refused_and_nothing_is_overwritten(command, labels):
    assert "whole numbers" in command(f"{RUN} anatomy.labels=mr.nii.gz", 2)
    assert "anatomy.labels" in command(f"{RUN} anatomy.names=dseg.tsv", 2)
    assert "Did you mean anatomy.labels" in command(f"{RUN} anatomy.label=x.nii", 2)
    assert not Path("runs").exists()
    Path("mine").mkdir()
    shutil.copy("a, b.nii.gz", "mine/labels.nii.gz")
    said = command(f"{RUN} anatomy.labels=mine/labels.nii.gz hydra.run.dir=mine", 2)
    assert "already holds labels.nii.gz" in said
