import json
import shutil
import subprocess
import sys

import arviz
import h5py
import numpy as np
import pytest

from tests.synthetic_runs import SETTINGS, normal_draws, store
from torchpet.errors import InputError
from torchpet.io.csv_output import write_table
from torchpet.io.runs import load


@pytest.fixture
def folder(tmp_path):
    return store(tmp_path / "run", normal_draws((4, 20, 8, 8))).folder


@pytest.mark.parametrize("image", [(6, 9), (3, 4, 5), (1, 4, 5)])
def test_a_stored_run_opens_as_it_was_written(tmp_path, image):
    draws = normal_draws((4, 200, *image))
    written = store(
        tmp_path / "a rün",
        draws,
        scan={"truth": np.full(image, 10.0)},
        prior_only=draws[0, 0] > 11,
        curves={"p_b, by weight": ([0.5, 1.0], [0.7, 0.1])},
    )
    result = load(written.folder)
    assert result.converged and result.summary == written.summary and result.settings == SETTINGS
    assert result.summary["ess_min"] == result.ess.min()
    assert result.summary["psnr"] == pytest.approx(10 * np.log10(100 * 800), abs=5)
    np.testing.assert_equal(result.maps, written.maps)
    np.testing.assert_equal(result.curves, {"p_b, by weight": ([0.5, 1.0], [0.7, 0.1])})
    np.testing.assert_array_equal(result.draws, draws)
    np.testing.assert_array_equal(result._stored.images(7), draws[:, 7])
    np.testing.assert_array_equal(
        result._stored.pixels(3, 11), draws.reshape(4, 200, -1)[..., 3:11]
    )

    data = arviz.from_netcdf(result.folder / "posterior.nc")
    axes = ("plane", "row", "column")[-len(image) :]
    assert data.posterior.image.dims == ("chain", "draw", *axes)
    np.testing.assert_array_equal(data.posterior.image, draws)
    np.testing.assert_array_equal(data.sample_stats.energy, result.trace["energy"])
    np.testing.assert_array_equal(load(result.folder).draws, draws)  # while ArviZ holds the file


def test_the_summary_is_strict_json_when_nothing_can_be_diagnosed(tmp_path):
    store(tmp_path, normal_draws((1, 1, 8, 8)), facts={"p_b": np.float32("nan")})
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary["converged"] is False and summary["ess_min"] is summary["p_b"] is None
    assert not load(tmp_path).converged


def test_a_longer_result_replaces_the_earlier_which_stays_readable(folder):
    earlier = load(folder)
    store(folder, normal_draws((4, 30, 8, 8), seed=1))
    assert load(folder).draws.shape == (4, 30, 8, 8)
    np.testing.assert_array_equal(earlier.draws, normal_draws((4, 20, 8, 8)))


def test_a_full_disk_leaves_the_earlier_result_whole(folder, monkeypatch):
    def fail(*_):
        raise OSError("No space left on device")

    before = {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
    monkeypatch.setattr("torchpet.io.runs.finished.write_nifti", fail)
    with pytest.raises(OSError, match="No space"):
        store(folder, normal_draws((4, 30, 8, 8)))
    assert {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")} == before


def test_missing_and_unfinished_runs_are_told_apart(folder):
    with pytest.raises(InputError, match="not a folder"):
        load(folder / "nothing")
    with pytest.raises(InputError, match="holds no run"):
        load(folder.parent)
    (folder / "summary.json").unlink()
    with pytest.raises(InputError, match="torchpet resume"):
        load(folder)


def test_a_newer_format_is_refused(folder):
    (folder / "summary.json").write_text('{"format_version": 99}')
    with pytest.raises(InputError, match="newer format.*Upgrade"):
        load(folder)


def test_any_file_that_is_cut_short_or_lost_is_named(folder, tmp_path):
    for name in [path.relative_to(folder) for path in folder.rglob("*") if path.is_file()]:
        path = shutil.copytree(folder, tmp_path / name.name) / name
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
        with pytest.raises(InputError, match=name.name):
            load(tmp_path / name.name)
        path.unlink()
        with pytest.raises(InputError):
            load(tmp_path / name.name)


def test_neither_pickles_nor_links_to_other_files_are_followed(folder, tmp_path):
    other = shutil.copytree(folder, tmp_path / "other")
    np.save(other / "expected_counts.npy", np.full((12, 20), None))
    with pytest.raises(InputError, match="expected_counts.npy is damaged"):
        load(other)
    with h5py.File(folder / "posterior.nc", "r+") as file:
        del file["sample_stats"]
        file["sample_stats"] = h5py.ExternalLink(str(other / "posterior.nc"), "sample_stats")
    with pytest.raises(InputError, match="posterior.nc is damaged"):
        load(folder)


def test_loading_imports_neither_torch_nor_what_the_settings_name(tmp_path):
    store(tmp_path, normal_draws((2, 8, 8, 8)), settings={"prior": {"_target_": "wave.open"}})
    code = (
        "import sys; from torchpet.io.runs import load; load(sys.argv[1]).draws;"
        "assert not {'torch', 'wave'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True)


def test_text_in_a_table_is_never_a_formula(tmp_path):
    write_table(tmp_path / "table.csv", ["name", "value"], [("=1+1", -2.5), ("a,b", None)])
    assert (tmp_path / "table.csv").read_text() == 'name,value\n\'=1+1,-2.5\n"a,b",\n'
