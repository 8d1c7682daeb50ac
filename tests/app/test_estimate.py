import nibabel as nib
import numpy as np
import pytest

import torchpet
from tests.commands import command  # noqa: F401
from tests.jobs import tiny
from torchpet import Grid, Radon

AFFINE = np.array([[0, -25.0, 0, 7], [25, 0, 0, -40], [0, 0, 25, 3], [0, 0, 0, 1]])
PRIOR = "prior=tv_gaussian prior.tv_weight=1 prior.variance=2 prior.length=30"


@pytest.fixture
def scan(tmp_path):
    scan = tiny.scan().with_bins(grid=Grid((8, 8), 25.0, 25.0, AFFINE))
    torchpet.write_scan(scan, tmp_path / "scan.npz")
    return scan


@pytest.mark.parametrize(
    ("words", "given"),
    [
        ("osem --subsets 3 operator.fwhm=30", {"subsets": 3, "operator": Radon(fwhm=30)}),
        ("mlem --iterations 2 --fwhm 40", {"iterations": 2, "fwhm": 40}),
        ("fbp", {}),
        (f"map {PRIOR} --tolerance 0.05", {"tolerance": 0.05}),
        (f"admm {PRIOR} --tolerance 0.05", {"tolerance": 0.05}),
    ],
)
def test_the_file_has_the_functions_image_in_its_place(command, scan, words, given):  # noqa: F811
    command(f"estimate {words} data.path=scan.npz --out new/image.nii.gz")
    if PRIOR in words:
        given = given | {"prior": torchpet.TVGaussian(tv_weight=1, variance=2, length=30)}
    image = getattr(torchpet, words.split()[0].replace("map", "map_estimate"))(scan, **given)
    file = nib.load("new/image.nii.gz")
    np.testing.assert_allclose(file.get_fdata()[..., 0].T, image, atol=1e-5 * image.max())
    np.testing.assert_allclose(file.affine, AFFINE)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("osem prior.length=3", "osem has no use for prior"),
        ("map engine.draws=3", "map has no use for engine"),
        ("fbp --subsets 2", "fbp has no --subsets"),
        ("osem --subsets 7", "only 6 views"),
        ("mlem --out image.png", "ends in .nii"),
    ],
)
def test_what_a_method_cannot_use_is_refused(command, scan, tmp_path, words, message):  # noqa: F811
    assert message in command(f"estimate --out a.nii {words} data.path=scan.npz", status=2)
    assert [path.name for path in tmp_path.iterdir()] == ["scan.npz"]
