import numpy as np
import pytest
import torch

import torchpet
from torchpet.testing import check_component

GRID = torchpet.Grid((21, 61, 61), 2.0, 3.0)


def spread(operator, row, column):
    """The total, the centre and the covariance in mm of the image of a point."""
    scan = torchpet.Scan(np.ones((21, 2, 2)), [0, 1], [0, 1], GRID)
    operator.setup(scan)
    point = torch.zeros(1, *GRID.shape, dtype=torch.float64)
    point[0, 10, row, column] = 1
    image = operator.factorised(scan)[0](point).numpy().ravel()
    places = (np.indices(GRID.shape).reshape(3, -1).T - [10, 30, 30]) * GRID.spacing
    return image.sum(), image @ places, np.cov(places.T, aweights=image.clip(0), ddof=0)


def fwhm(covariance, direction):
    unit = np.divide(direction, np.linalg.norm(direction))
    return (8 * np.log(2) * unit @ covariance @ unit) ** 0.5


@pytest.mark.parametrize("fwhm_sd", [0, 0.5])
def test_the_axial_width_is_its_own(fwhm_sd):
    covariance = spread(torchpet.Radon(5, fwhm_sd, fwhm_axial=8), 30, 30)[2]
    assert [fwhm(covariance, axis) for axis in np.eye(3)] == pytest.approx([8, 5, 5], rel=0.01)


@pytest.mark.parametrize(("down", "right"), [(0, 0), (0, 20), (-14, 14), (7, -18), (-19, -4)])
def test_the_radial_width_grows_with_the_radius(down, right):
    total, centre, covariance = spread(torchpet.Radon(5, fwhm_growth=0.12), 30 + down, 30 + right)
    assert total == pytest.approx(1) and centre == pytest.approx([0, 2 * down, 2 * right], abs=0.01)
    radius, outward = 2 * np.hypot(down, right), (0, down, right or 1e-9)
    assert fwhm(covariance, outward) == pytest.approx(np.hypot(5, 0.12 * radius), rel=0.02)
    assert 4.95 < fwhm(covariance, (0, -outward[2], down)) < np.hypot(5, 0.05 * radius) + 0.05
    assert fwhm(covariance, (1, 0, 0)) == pytest.approx(5, rel=0.01)


def test_a_varying_resolution_has_its_adjoint_and_its_gradient():
    scan = torchpet.simulate(image_size=12, planes=3, views=8, counts=20_000)
    with pytest.warns(torchpet.InputWarning, match="no outlines"):
        check_component(torchpet.Radon(30, 3, fwhm_axial=20, fwhm_growth=0.2), scan)


def test_a_misused_operator_says_what_is_wrong():
    radon, scan = torchpet.Radon(), torchpet.simulate(image_size=8, views=6)
    for call in (radon, radon.adjoint):
        with pytest.raises(torchpet.InputError, match="setup"):
            call(torch.ones(1, 8, 8))
    radon.setup(scan)
    for call, shape in ((radon, scan.grid.shape), (radon.adjoint, scan.counts.shape)):
        with pytest.raises(torchpet.InputError, match="batch axis"):
            call(torch.ones(shape))
        with pytest.raises(torchpet.InputError, match=r"got \(1, 3, 3\)"):
            call(torch.ones(1, 3, 3))
        with pytest.raises(torchpet.InputError, match="torch.Tensor"):
            call(np.ones((1, *shape)))


@pytest.mark.parametrize("component", [torchpet.Poisson(), torchpet.Softplus(), torchpet.Exp()])
def test_any_component_that_is_not_set_up_says_so(component):
    with pytest.raises(torchpet.InputError, match="setup"):
        component(torch.ones(1, 4, 4))
