"""Runs each page's ``torchpet`` commands and Python, in order, with the scans and runs shrunk.

A block with a file's name in an opening comment is saved under that name.
"""

import functools
import re
import shlex
import shutil
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
import scipy.io
import yaml

import torchpet
from tests.commands import ROOT, SHORT, SMALL
from tests.io.test_images import save_dicom
from tests.scan_files import ANGLES, POSITIONS, blob_sinogram, save_hs
from torchpet.app.config import CONF
from torchpet.io.images.nifti import write_nifti
from torchpet.jobs import execution
from torchpet.sampling.run import Run
from torchpet.simulation.events import simulate_events
from torchpet.simulation.simulate import simulate

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```(\w*)\n(.*?)^```|^\|[^\n]*?`(torchpet \w+ [^`]*=[^`]*)`", re.S | re.M)


@pytest.fixture
def _shrunk(monkeypatch):
    def short_run(posterior, learning, sampler, engine, *rest):
        sampler.path_length = 0.1
        return Run(posterior, [], sampler, torchpet.Engine(engine.chains, 2, 4), *rest)

    small = functools.partial(simulate, image_size=16, views=12)
    few = {"image_size": 10, "planes": 4, "counts": 3000}
    monkeypatch.setattr(
        "torchpet.jobs.simulate.simulate_events", lambda **given: simulate_events(**given | few)
    )
    monkeypatch.setattr(execution, "Run", short_run)
    monkeypatch.setattr(
        "torchpet.jobs.simulate.simulate_in_memory",
        lambda **options: small(**{k: v for k, v in options.items() if k not in small.keywords}),
    )


@pytest.fixture
def _users_files(_shrunk, command, tmp_path_factory):
    """They are made for the first page, and copied for the others."""
    if (made := tmp_path_factory.getbasetemp() / "files of the pages").exists():
        shutil.copytree(made, ".", dirs_exist_ok=True)
    else:
        make_files(command)
        shutil.copytree(".", made)


def make_files(command):
    """The user's files that the pages speak of."""
    counts = np.rint(50 * blob_sinogram(4, -2))
    stack = np.stack([counts] * 71)
    scan = torchpet.simulate()
    torchpet.write_scan(scan, "scan.npz")
    np.save("sinogram.npy", counts.T)
    np.savetxt("sinogram.csv", counts, delimiter=",")
    scipy.io.savemat("radon.mat", {"R": counts.T, "theta": np.degrees(ANGLES)})
    save_hs(Path("prompts.hs"), [stack])
    geometry = {"phi_deg": np.degrees(ANGLES), "s_mm": POSITIONS}
    np.savez("mmr.npz", prompts=stack, delayeds=1 + 0 * stack, live=stack >= 0, **geometry)
    nibabel.save(nibabel.Nifti1Image(scan.truth[..., None], np.eye(4)), "pet.nii")
    write_nifti(Path("labels.nii.gz"), 1.0 + (scan.truth > 1), scan.grid)
    Path("dicom_folder").mkdir()
    save_dicom(Path("dicom_folder"))
    command(f"run {SMALL} {SHORT} hydra.run.dir=RUN")
    shutil.copy("RUN/maps/mean.nii.gz", "other_reconstruction.nii.gz")


def run_line(line, command):
    words = shlex.split(line, comments=True)
    if words and words[0].startswith("scripts/"):
        assert (ROOT / words[0]).is_file()
    if words[:1] != ["torchpet"]:
        return
    words = [re.sub(r"^data.image_size=.*", "data.image_size=16", word) for word in words[1:]]
    if "experiment=paper" in words and words[0] == "run" and "prior=matern" not in words:
        words.append("prior.modes=100")
    if launching := [word for word in words if re.match("hydra[./]launcher", word)]:
        command(shlex.join(["run", *launching, "--cfg", "hydra"]))
    command(shlex.join(word for word in words if word not in launching))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore::torchpet.InputWarning")
@pytest.mark.usefixtures("_users_files")
def test_a_pages_examples_run(page, command):
    text, names = page.read_text(encoding="utf-8"), {}
    sys.path.append(str(Path.cwd()))
    for language, block, in_table in EXAMPLE.findall(text):
        if saved := re.match(r"(?:# @.*\n)?# (\S+\.(?:py|yaml))\n", block):
            Path(saved[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(saved[1]).write_text(block, encoding="utf-8")
        elif language == "python":
            exec(block, names)
        elif language == "sh" or in_table:
            for line in (block or in_table).replace("\\\n", " ").splitlines():
                run_line(line, command)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_listed_defaults_are_the_configs():
    page = (ROOT / "docs" / "configuration.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `(\w+)=(\w+)` \| `(\w+)` \|(.*)", page, re.M)
    assert rows
    for group, choice, kind, keys in rows:
        listed = {key: yaml.safe_load(value) for key, value in re.findall(r"`(\w+)=(\S+)`", keys)}
        config = yaml.safe_load((CONF / group / f"{choice}.yaml").read_text())
        assert config.pop("_target_") == f"torchpet.{kind}"
        assert listed == {key: value for key, value in config.items() if value != "???"}
