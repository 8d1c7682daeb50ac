import inspect

import nibabel as nib
import numpy as np
import PIL.Image
import pytest

from tests.scan_files import blob_sinogram
from torchpet.errors import InputError, InputWarning
from torchpet.io.images import read_on_grid, write_nifti
from torchpet.io.scans import read_scan, write_scan
from torchpet.jobs.simulate import simulate
from torchpet.scan.line_integrals import line_integrals
from torchpet.simulation.events import simulate_events
from torchpet.simulation.phantoms import phantom, phantom_mu_map
from torchpet.simulation.simulate import simulate as simulate_in_memory


def project(image, scan):
    return line_integrals(image, scan.grid, scan.angles, scan.bin_positions)


def test_the_default_scan():
    scan = simulate()
    assert scan.counts.shape == (60, 185)
    assert abs(scan.counts.sum() - 450_000) < 4 * np.sqrt(450_000)
    np.testing.assert_array_equal(scan.truth, phantom("brain", 128))
    np.testing.assert_array_equal(simulate().counts, scan.counts)
    assert (simulate(seed=1).counts != scan.counts).any()


def test_the_public_function_has_the_same_options_and_defaults():
    public, of_sinograms, of_lists = (
        {name: p.default for name, p in inspect.signature(f).parameters.items()}
        for f in (simulate, simulate_in_memory, simulate_events)
    )
    assert public == of_sinograms | of_lists | {"events": False, "ct": False}
    assert public == of_lists | of_sinograms | {"events": False, "ct": False}


def test_counts_are_poisson_about_the_stored_model():
    options = {"image_size": 64, "planes": 2}
    scan = simulate("body", **options, counts=3e5, attenuation=True, background_fraction=0.3)
    mean = scan.factors * project(scan.truth, scan) + scan.background
    assert np.mean((scan.counts - mean) ** 2 / mean) == pytest.approx(1, abs=0.06)
    assert scan.background.sum() == pytest.approx(0.3 * 3e5)
    paths = project(phantom_mu_map("body", 64, planes=2), scan)
    assert np.abs(np.log(scan.factors.max() / scan.factors) - paths).mean() < 0.01


@pytest.mark.parametrize("fwhm", [0, 8])
def test_a_gaussian_projects_to_its_closed_form(tmp_path, fwhm):
    rows, columns = np.indices((64, 64)) - 31.5
    np.save(tmp_path / "a.npy", np.exp(-((columns - 9) ** 2 + (-rows - 4) ** 2) / (2 * 4**2)))
    scan = simulate(image=tmp_path / "a.npy", pixel_size=1, views=9, factor=1e6, fwhm=fwhm)
    sd = np.hypot(4, fwhm / 2.3548)
    exact = (4 / sd) ** 2 * blob_sinogram(9, 4, scan.angles, scan.bin_positions, sd)
    np.testing.assert_allclose(scan.counts / 1e6, exact, atol=0.01 * exact.max())


def test_the_papers_setting(tmp_path):
    setting = {"image_size": 128, "pixel_size": 1, "length_unit": "pixel", "factor": 0.5}
    scan = simulate("paper", **setting)
    assert scan.counts.sum() == pytest.approx(0.5 * 450_000, rel=0.05)
    assert scan.bin_positions[[0, -1]].tolist() == [-92, 92] and (scan.factors == 0.5).all()
    picture = np.random.default_rng(0).integers(0, 201, (256, 256), np.uint8)
    PIL.Image.fromarray(picture).save(tmp_path / "a.png")
    own = simulate(image=tmp_path / "a.png", normalize=True, **setting)
    np.testing.assert_allclose(own.truth, picture.reshape(128, 2, 128, 2).mean(axis=(1, 3)) / 200)


@pytest.mark.parametrize(
    "options", [{}, {"planes": 3}, {"image_size": 15}, {"pixel_size": 1.0, "planes": 5}]
)
def test_a_hot_spot_keeps_its_place_in_the_world(tmp_path, options):
    volume = np.zeros((20, 14, 5), np.float32)
    volume[12:18, 2:6, 2] = 7
    affine = np.array([[2.0, 0, 0, 5], [0, 3, 0, -40], [0, 0, -4, 90], [0, 0, 0, 1]])
    nib.save(nib.Nifti1Image(volume, affine), tmp_path / "in.nii")
    write_scan(simulate(image=tmp_path / "in.nii", views=12, **options), tmp_path / "scan.npz")
    scan = read_scan(tmp_path / "scan.npz")
    write_nifti(tmp_path / "out.nii", scan.truth, scan.grid)
    out = nib.load(tmp_path / "out.nii")
    values = out.get_fdata()
    centroid = (np.indices(values.shape) * values).sum(axis=(1, 2, 3)) / values.sum()
    np.testing.assert_allclose(out.affine @ [*centroid, 1], affine @ [14.5, 3.5, 2, 1], atol=0.1)
    assert values.max() == pytest.approx(7)


def test_what_cannot_be_activity_is_zeroed_with_a_warning(tmp_path):
    np.save(tmp_path / "a.npy", [[np.nan, 2], [-1, 3]])
    with pytest.warns(InputWarning, match="2 voxels"):
        assert simulate(image=tmp_path / "a.npy").truth.tolist() == [[0, 2], [0, 3]]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"phantom": "brian"}, "Choose from brain"),
        ({"counts": 0}, "simulation.counts"),
        ({"counts": 1e-9}, "no counts"),
        ({"image_size": 10**5}, "simulation.image_size"),
        ({"views": 10**9}, "beyond the limit"),
        ({"background_fraction": 1}, "simulation.background_fraction"),
        ({"length_unit": "pixel", "attenuation": True}, "lengths in mm"),
        ({"first_plane": 3}, "simulation.image only"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        simulate(**{"image_size": 16} | options)


@pytest.mark.parametrize("name", ["fdg-template/TEMPLATE_FDGPET_100.nii", "nema-dicom"])
def test_public_images_keep_their_values_and_place(shared, name):
    scan = simulate(image=shared / "data" / name, views=12, attenuation=True)
    expected = np.maximum(read_on_grid(shared / "data" / name, scan.grid), 0)
    np.testing.assert_allclose(scan.truth, expected, atol=1e-6 * expected.max())
    assert 1.5 < np.log(scan.factors.max() / scan.factors.min()) < 3.5  # 16 to 36 cm of water
