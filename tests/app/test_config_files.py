from argparse import Namespace

import numpy as np
import pytest

import torchpet
from tests.commands import TINY, contents
from torchpet.app.config import Config, opened
from torchpet.app.sources import FileConfigSource

TEXT = "# @package _global_\n# 5 µm\nsimulation:\n  image: é.nii\n  counts: 50000\n"
SAVED = {
    **{code: TEXT.encode(code) for code in ("utf-8-sig", "cp1252", "utf-16", "utf-16-be")},
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "hard spaces": TEXT.replace(" ", "\xa0").encode(),
    "trailing tabs": TEXT.replace("\n", "\t\n").encode(),
    "a title first": f"# Low dose\n---\n{TEXT}".encode(),
    "dos end": f"{TEXT}\x1a".encode(),
}


@pytest.mark.parametrize("saved", SAVED)
def test_a_file_reads_alike_however_it_was_saved(saved, tmp_path):
    (tmp_path / "mine.yaml").write_bytes(SAVED[saved])
    read = FileConfigSource("test", str(tmp_path)).load_config("mine")
    assert read.header == {"package": "_global_"}
    assert read.config == {"simulation": {"image": "é.nii", "counts": 50000}}


def test_a_yml_file_in_utf_16_is_composed(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yml").write_bytes(SAVED["utf-16"])
    options = Namespace(overrides=["experiment=mine"], config_dir=tmp_path, config_name="config")
    with opened(options) as command:
        assert Config.of(command.compose(command.overrides)).values["simulation"]["counts"] == 5e4
        assert "mine" in command.hydra.config_loader.get_group_options("experiment")


@pytest.mark.parametrize(
    ("text", "words"),
    [("a:\n\tb: 1", "line 2 .* tab"), ("a: 1\na: 2", "duplicate key"), ("- a", "a list")],
)
def test_a_wrong_file_is_named(text, words, tmp_path):
    (tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(torchpet.InputError, match=f"mine.yaml: .*{words}"):
        FileConfigSource("test", str(tmp_path)).load_config("mine")


def test_a_run_is_repeated_from_its_own_config(command, monkeypatch):
    monkeypatch.setenv("SEED", "7")
    command(f"run {TINY} 'seed=${{oc.decode:${{oc.env:SEED}}}}' +tag=a hydra.run.dir=${{tag}}")
    monkeypatch.delenv("SEED")
    again = "run --config-dir a/.hydra --config-name config"
    command(f"{again} hydra.run.dir=b")
    assert torchpet.load("b").settings["seed"] == 7
    assert np.array_equal(torchpet.load("a").draws, torchpet.load("b").draws)
    command("simulate --config-path a/.hydra --config-name config")
    assert torchpet.read_scan("scan.npz").grid.shape == (16, 16)
    before = contents("a/.hydra")
    assert "overwrites nothing" in command(f"{again} seed=1 hydra.run.dir=a", status=2)
    assert contents("a/.hydra") == before
