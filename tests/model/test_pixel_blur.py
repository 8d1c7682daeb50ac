"""Allowing for the blur that pixels and their interpolation add."""

import numpy as np
import pytest
import torch
from scipy.special import erf

import torchpet as tp
from torchpet.model.assembly import assemble
from torchpet.model.forward.sharpening import Sharpening
from torchpet.model.revision import FIRST

SIZE, WIDTH = 21, 2.0
ANGLES, BINS = np.arange(24) * np.pi / 24, np.linspace(-7, 7, 43)
SCAN = tp.Scan(np.ones((24, 43)), ANGLES, BINS, tp.Grid((SIZE, SIZE)))


def added_variance(**given):
    """By the model to the profiles of a Gaussian spot, whose pixel means have a closed form."""
    edges = np.arange(SIZE + 1) - SIZE / 2
    across, down = (np.diff(erf((edges - c) / WIDTH / 2**0.5)) for c in (0.1, -0.2))
    image = torch.tensor(np.outer(down, across))[None]
    data = assemble(SCAN, dtype=torch.float64, **given).data
    flat, both = (next(data.expected(x + 10.0))[1][0].numpy() for x in (0 * image, image))
    profiles = both - flat
    total = np.trapezoid(profiles, BINS)
    squared = np.trapezoid(profiles**2, BINS)  # of a Gaussian: total² / (2 √π sd)
    return np.mean((total**2 / (2 * np.pi**0.5 * squared)) ** 2) - WIDTH**2


@pytest.mark.parametrize("fwhm", [0.0, 0.9, 1.5])
def test_the_model_blurs_as_the_scanner_does(fwhm):
    scanner = max((fwhm / 2.355) ** 2, 1 / 12)
    assert added_variance(operator=tp.Radon(fwhm)) == pytest.approx(scanner, abs=0.04)


@pytest.mark.parametrize(
    "given",
    [
        {"operator": tp.Radon(allow_for_pixels=False)},
        {"prior": tp.TVGaussian()},
        {"revision": FIRST},
    ],
)
def test_a_model_that_is_taken_as_written_keeps_the_pixels_blur(given):
    assert added_variance(**given) == pytest.approx(1 / 12 + 0.82 / 6, abs=0.04)


def test_the_setting_is_checked():
    with pytest.raises(tp.InputError, match="allow_for_pixels must be auto, true or false"):
        tp.Radon(allow_for_pixels="yes")


@pytest.mark.parametrize("shape", [(3, 5, 6), (17, 1, 4, 3)])
def test_sharpening_keeps_the_sign_and_the_total_and_has_its_gradient(shape):
    generator, sharpening = torch.Generator().manual_seed(0), Sharpening([0.3] * (len(shape) - 1))
    image, along = torch.randn(2, *shape, generator=generator, dtype=torch.float64)
    image = (4 * image).exp()
    (wanted,) = torch.autograd.grad(exact := sharpening(image.requires_grad_()), image, along)
    for dtype in (torch.float32, torch.float64):  # the kernel, and its twin
        sharp, backward = sharpening.with_backward(image.detach().to(dtype))
        assert (sharp > 0).all()
        torch.testing.assert_close(sharp.double(), exact.detach(), rtol=1e-4, atol=0)
        torch.testing.assert_close(backward(along.to(dtype)).double(), wanted, rtol=0, atol=1e-4)
    torch.testing.assert_close(exact.flatten(1).sum(1), image.flatten(1).sum(1))
