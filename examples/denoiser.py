"""A trained network as a prior term: images are likely if a denoiser leaves them as they are.

python examples/denoiser.py denoiser.safetensors
PYTHONPATH=examples torchpet run --config-dir examples/conf prior=denoiser \
    prior.weights=denoiser.safetensors

The first command trains the network on the built-in phantoms, in seconds. The run stores the
network, and resumes without the file. This shows the mechanics: a prior learnt from phantoms says
little about patients, and its intervals have not been calibrated.
"""

import sys

import numpy as np
import torch
from safetensors.torch import load_file, save_file
from torch import nn

import torchpet

NOISE = 0.2  # the largest sd of the noise that the network learns to find, over the image's rms


def network() -> nn.Module:
    """Estimates the noise in planes of shape (batch, 1, rows, columns). It is smooth, for HMC."""
    return nn.Sequential(
        nn.Conv2d(1, 8, 3, padding=1),
        nn.SiLU(),
        nn.Conv2d(8, 8, 3, padding=1),
        nn.SiLU(),
        nn.Conv2d(8, 1, 3, padding=1),
    )


def planes(images: torch.Tensor) -> torch.Tensor:
    """The network's input: each image over its own rms, so that its unit does not matter."""
    flat = images.flatten(1)
    return (flat / flat.square().mean(1, keepdim=True).sqrt()).reshape(-1, 1, *images.shape[-2:])


class Denoiser(torchpet.Term):
    """β/2 Σ (n(u) / σ)², where n(u) is the noise that the network finds in the activity u.

    σ is the most noise that it was trained on. ``weights`` is a file that ``train`` has written.
    """

    def __init__(self, weights: str, beta: float = 1.0) -> None:
        super().__init__()
        self.beta, self.network = beta, network()
        self.network.load_state_dict(load_file(weights))

    def forward(self, z: torch.Tensor) -> torch.Tensor:
        noise = self.network(planes(self.activity(z))).reshape(len(z), -1)
        return self.beta / 2 * (noise / NOISE).square().sum(1, dtype=torch.float64)


def train(path: str, size: int = 64, steps: int = 400) -> None:
    """Fit the network to noisy phantoms of this size, and write its weights to ``path``."""
    torch.manual_seed(0)
    scans = (
        torchpet.simulate(name, variant=variant, image_size=size, views=4)
        for name in ("brain", "body")
        for variant in range(1, 5)  # variant 0, the default, is left to test on
    )
    clean = planes(torch.tensor(np.stack([scan.truth for scan in scans]), dtype=torch.float32))
    model = network()
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    for _ in range(steps):
        noise = NOISE * torch.rand(len(clean), 1, 1, 1) * torch.randn_like(clean)
        optimizer.zero_grad()
        nn.functional.mse_loss(model(clean + noise), noise).backward()
        optimizer.step()
    save_file(model.state_dict(), path)


if __name__ == "__main__":
    train(sys.argv[1])
