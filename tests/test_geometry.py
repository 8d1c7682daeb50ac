import copy
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchpet
from torchpet import Grid, InputError, Radon, Scan
from torchpet.model.torch_radon import TorchRadon
from torchpet.scan.geometry import Geometry, Lines, ParallelBeam


class Rows(Geometry):
    """One line along each row of a 4 x 6 grid of unit pixels, from the top."""

    def lines(self):
        y = 1.5 - np.arange(4)
        return np.column_stack([np.full(4, -9), y]), np.column_stack([np.full(4, 9), y])


def scan_of_rows():
    return Scan(np.ones(4), grid=Grid((4, 6)), geometry=Rows())


def test_a_users_geometry_is_kept_as_its_lines_and_projected():
    scan, operator = scan_of_rows(), Radon()
    assert type(scan.geometry) is Lines and scan.angles is None and scan.bin_positions is None
    operator.setup(scan)
    image = torch.arange(24.0).reshape(1, 4, 6).requires_grad_()
    torch.testing.assert_close(operator(image), image.sum(dim=-1))
    operator(image).sum().backward()
    torch.testing.assert_close(image.grad, torch.ones(1, 4, 6))


def test_a_parallel_beam_takes_the_grids_planes():
    geometry = ParallelBeam(np.arange(3.0), np.arange(5.0))
    scan = Scan(np.ones((2, 3, 5)), grid=Grid((2, 4, 4)), geometry=geometry)
    assert scan.geometry.shape == (2, 3, 5) and geometry.shape == (3, 5)
    np.testing.assert_array_equal(scan.angles, [0, 1, 2])


@pytest.mark.parametrize(
    "first, second, shape, message",
    [
        (np.ones((4, 2)), np.ones((4, 3)), (4, 4), "one shape"),
        (np.ones((4, 4)), np.ones((4, 4)), (4, 4), "on the last axis"),
        (np.ones((4, 2)), np.full((4, 2), np.nan), (4, 4), "NaN"),
        (np.ones((4, 2)), np.ones((4, 2)), (2, 4, 4), "no z"),
        (np.ones((5, 2)), np.ones((5, 2)), (4, 4), "has 5 lines"),
    ],
)
def test_lines_that_do_not_fit_are_refused(first, second, shape, message):
    with pytest.raises(InputError, match=message):
        Scan(np.ones(4), grid=Grid(shape), geometry=Lines(first, second))


@pytest.mark.parametrize("use", [torchpet.fbp, lambda scan: TorchRadon().setup(scan)])
def test_what_needs_parallel_lines_refuses_others(use):
    with pytest.raises(InputError, match="parallel lines"):
        use(scan_of_rows())


def test_replacing_the_geometry_or_its_shorthand_replaces_the_other():
    scan = Scan(np.ones((3, 5)), np.arange(3.0), np.arange(5.0), Grid((4, 4)))
    turned = ParallelBeam(np.arange(3) + 0.5, np.arange(5) - 2)
    both = {"angles": turned.angles, "bin_positions": turned.bin_positions}
    lines = replace(scan, geometry=Lines(np.zeros((3, 5, 2)), np.ones((3, 5, 2))))
    assert type(lines.geometry) is Lines and lines.angles is None and lines.bin_positions is None
    for changed in (
        replace(scan, geometry=turned),
        replace(scan, geometry=replace(scan, **both).geometry),
        replace(scan, geometry=turned, angles=list(turned.angles)),
        replace(scan, geometry=None, **both),
        replace(replace(scan, angles=turned.angles), bin_positions=turned.bin_positions),
        replace(lines, geometry=turned),
        replace(lines, **both),
        replace(copy.deepcopy(scan), geometry=turned),
        replace(scan.with_bins(geometry=turned), background=1.0),
    ):
        assert changed.geometry == turned
        assert all(np.array_equal(getattr(changed, name), x) for name, x in both.items())
    assert scan.subset(1, 2).angles.tolist() == [1.0]
    with pytest.raises(InputError, match="angles are not the geometry's"):
        replace(scan, geometry=turned, angles=np.arange(3) / 2)
    with pytest.raises(InputError, match="either angles and bin_positions"):
        replace(lines, angles=turned.angles)


def test_replacing_the_grid_keeps_nothing_that_was_computed_on_the_old_one():
    grid, finer, image = Grid((4, 4)), Grid((4, 4), 0.5), np.ones((4, 4))
    scan = Scan(np.ones((3, 5)), np.arange(3.0), np.arange(5.0), grid, mu_outline=image > 0)
    stack = replace(scan, grid=Grid((2, 4, 4)), counts=np.ones((2, 3, 5)))
    assert stack.geometry.shape == (2, 3, 5) and stack.mu_outline is None
    assert replace(scan, grid=Grid((4, 4))).mu_outline is scan.mu_outline
    listed = Scan(np.ones(4), grid=grid, geometry=Rows(), sensitivity=image)
    with pytest.raises(InputError, match="sensitivity is for the grid"):
        replace(listed, grid=finer)
    assert replace(listed, grid=finer, sensitivity=image / 2).grid is finer
