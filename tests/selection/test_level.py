"""The exponent by which the edge term weakens with the activity's level."""

import pytest
import torch

from torchpet.model.learning.level import next_exponent


@pytest.mark.parametrize(("true", "found"), [(0.4, 0.4), (-0.5, 0.0), (3.0, 1.0)])
def test_it_finds_how_a_fields_variance_grows(true, found):
    """If every pixel is determined, the evidence is the likelihood of independent normals."""
    generator, size = torch.Generator().manual_seed(0), 20_000
    logs = torch.linspace(-1, 1, size)
    squares = (true * logs).exp() * torch.randn(size, generator=generator) ** 2
    exponent = 0.0
    for _ in range(10):
        energy = squares * (-exponent * logs).exp()
        exponent = next_exponent(exponent, logs, energy, torch.ones(size))
    assert exponent == pytest.approx(found, abs=5 * (2 / float(logs @ logs)) ** 0.5)
