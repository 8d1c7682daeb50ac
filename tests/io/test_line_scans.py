import numpy as np
import pytest
from scipy.io import savemat

from tests.scan_files import save_scan
from torchpet import Grid, InputError, Scan, read_scan, write_scan
from torchpet.grid.grid import subsampled
from torchpet.io.images import write_nifti
from torchpet.scan.geometry import Lines

FIRST, SECOND = np.random.default_rng(0).normal(0, 30, (2, 12, 3))
FIELDS = {"counts": np.arange(12), "first": FIRST, "second": SECOND}
FIELDS |= {"image_size": 8, "pixel_size": 2.0, "image_planes": 4, "plane_spacing": 3.0}


def save(folder, **changes):
    fields = {name: value for name, value in (FIELDS | changes).items() if value is not None}
    np.savez(folder / "lines.npz", **fields)
    return folder / "lines.npz"


@pytest.mark.parametrize("bins", [(1,), (12,), (3, 4), (2, 1, 3, 2)])
@pytest.mark.parametrize("shape, axes", [((5, 6), 2), ((5, 6), 3), ((1, 5, 6), 3), ((4, 5, 5), 3)])
def test_a_scan_comes_back_exactly(tmp_path, bins, shape, axes):
    rng = np.random.default_rng(0)
    scan = Scan(
        rng.integers(1, 9, bins),
        geometry=Lines(*rng.normal(0, 9, (2, *bins, axes))),
        grid=Grid(shape, 1.1, 2.3, np.diag([1.1, 1.1, 2.3, 1])),
        factors=rng.random(bins),
        background=rng.random(bins),
        mask=np.arange(np.prod(bins)).reshape(bins) != 3,
        truth=rng.random(shape),
        activity_unit="kBq/mL",
        length_unit="pixel",
    )
    write_scan(scan, tmp_path / "scan.npz")
    read = read_scan(tmp_path / "scan.npz")
    np.testing.assert_equal(read.measured(), scan.measured())
    np.testing.assert_equal((read.truth, read.grid.affine), (scan.truth, scan.grid.affine))
    assert read.counts.shape == bins and read.angles is None
    assert (read.activity_unit, read.length_unit) == ("kBq/mL", "pixel")
    assert np.load(tmp_path / "scan.npz")["format_version"] == 3


def test_sinograms_are_not_taken_for_lines(tmp_path):
    path = save_scan(tmp_path, format_version=1, first=FIRST, second=SECOND)
    assert read_scan(path).angles is not None
    np.savez(path, first=np.ones((6, 9)), second=np.ones((6, 9)))
    assert read_scan(f"{path}:first", convention="skimage").counts.shape == (9, 6)


def test_matlabs_rows_are_vectors(tmp_path):
    savemat(tmp_path / "lines.mat", FIELDS | {"factors": np.arange(12) + 1})
    scan = read_scan(tmp_path / "lines.mat")
    assert scan.grid.shape == (4, 8, 8)
    np.testing.assert_array_equal(scan.factors, scan.counts + 1)


def test_options_replace_the_files_data(tmp_path):
    live = np.arange(12) != 5
    np.save(tmp_path / "factors.npy", np.where(live, 2, np.nan))
    options = {"factors": tmp_path / "factors.npy", "background": 0.5, "mask": "live"}
    path = save(tmp_path, live=live, factors=7, background=7)
    scan = read_scan(path, calibration=3, activity_unit="Bq/mL", **options)
    np.testing.assert_equal((scan.factors, scan.mask), (6 * live, live))
    assert (scan.background == 0.5).all() and scan.activity_unit == "Bq/mL"


def test_options_keep_the_field_of_view(tmp_path):
    truth = np.random.default_rng(0).random((4, 8, 8))
    path = save(tmp_path, truth=truth, affine=Grid((4, 8, 8), 2, 3).affine)
    scan = read_scan(path, image_size=4, plane_spacing=6)
    assert scan.grid.shape == (2, 4, 4) and scan.grid.spacing == (6, 4, 4)
    np.testing.assert_allclose(scan.truth, truth.reshape(2, 2, 4, 2, 4, 2).mean(axis=(1, 3, 5)))
    np.testing.assert_allclose(scan.grid.affine, Grid((2, 4, 4), 4, 6).affine)


def test_options_give_the_grid_that_the_file_leaves_out(tmp_path):
    path = save(tmp_path, image_size=None, pixel_size=None, plane_spacing=None)
    grid = read_scan(path, image_size=[5, 6], pixel_size=1.5, plane_spacing=2).grid
    assert grid.shape == (4, 5, 6) and grid.spacing == (2, 1.5, 1.5)


@pytest.mark.filterwarnings("error::torchpet.errors.InputWarning")
@pytest.mark.parametrize("planes", [0, 4])
def test_a_mu_map_attenuates_beyond_the_grid_too(tmp_path, planes):
    centre, sd = np.array([9, -4, 8 if planes else 0]), 6.0
    z, y, x = 2 * (np.indices((41, 41, 41)) - 20)
    mu = 0.03 * np.exp(-((np.stack([x, -y, z], -1) - centre) ** 2).sum(-1) / (2 * sd**2))
    whole = Grid(mu.shape, 2, 2)
    mu = (mu * (mu > 1e-5))[7:, 8:, 10:]  # no longer centred on the grid
    placement = subsampled(whole.affine, (10, 8, 7), (1, 1, 1))
    write_nifti(tmp_path / "mu.nii", mu, Grid(mu.shape, 2, 2, placement))
    through, direction = np.random.default_rng(0).normal(0, 5, (2, 12, 3)) * [1, 1, planes > 0]
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    first, second = (centre + through + t * direction for t in (-99, 99))
    path = save(
        tmp_path, first=first, second=second, image_planes=planes, plane_spacing=2, factors=3
    )
    scan = read_scan(path, mu_map=tmp_path / "mu.nii", mu_unit="1/mm")
    distance = np.linalg.norm(np.cross(through, direction), axis=1)
    exact = 0.03 * np.sqrt(2 * np.pi) * sd * np.exp(-(distance**2) / (2 * sd**2))
    np.testing.assert_allclose(-np.log(scan.factors / 3), exact, atol=0.05 * exact.max())


def test_a_mu_map_that_lies_elsewhere_is_refused(tmp_path):
    placement = subsampled(Grid((4, 8, 8), 2, 3).affine, (200, 0, 0), (1, 1, 1))
    write_nifti(tmp_path / "mu.nii", np.full((4, 8, 8), 0.01), Grid((4, 8, 8), 2, 3, placement))
    with pytest.raises(InputError, match="does not overlap"):
        read_scan(save(tmp_path), mu_map=tmp_path / "mu.nii", mu_unit="1/mm")


@pytest.mark.parametrize(
    "name, value",
    [
        ("convention", "stir"),
        ("angles", [0, 1]),
        ("angle_unit", "degrees"),
        ("bin_positions", [0, 1]),
        ("bin_size", 2),
        ("delayeds", "counts"),
        ("planes", 0),
        ("sum_planes", True),
    ],
)
def test_a_sinograms_options_are_refused_by_name(tmp_path, name, value):
    with pytest.raises(InputError, match=f"not a sinogram. Leave out data.{name}.$"):
        read_scan(save(tmp_path), **{name: value})


@pytest.mark.parametrize(
    "changes, options, message",
    [
        ({"counts": np.ones(11)}, {}, "counts is 11, but the geometry has 12 lines"),
        ({"factors": np.ones(11)}, {}, "factors is 11"),
        ({"first": np.ones(0)}, {}, "empty"),
        ({"first": FIRST[:, :2], "second": SECOND[:, :2]}, {}, "no z"),
        ({"image_planes": None}, {}, "no image_planes"),
        ({"image_planes": 2.5}, {}, "image_planes must be"),
        ({"pixel_size": None}, {}, "Set data.pixel_size"),
        ({"plane_spacing": None}, {}, "Set data.plane_spacing"),
        ({"image_planes": 0}, {"plane_spacing": 2}, "2-D"),
        ({}, {"plane_spacing": 1e-9}, "limit of 2048"),
        ({"length_unit": "pixel"}, {"mu_map": "mu.nii", "mu_unit": "1/mm"}, "lengths in mm"),
    ],
)
def test_faults_are_named(tmp_path, changes, options, message):
    with pytest.raises(InputError, match=f"lines.npz: .*{message}"):
        read_scan(save(tmp_path, **changes), **options)
