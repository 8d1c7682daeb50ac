"""The reconstructions to beat, each tuned knowing the truth."""

import itertools
from collections.abc import Iterator

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

from torchpet import Scan
from torchpet.analysis.maps import psnr
from torchpet.kernels.layout import chains_innermost
from torchpet.model.data_term import data_term_of
from torchpet.model.mlem import mlem_image, mlem_iterates

_ITERATIONS = np.unique(np.geomspace(2, 300, 32).round())
_SIGMAS = (0, 0.4, 0.5, 0.6, 0.7, 0.85, 1, 1.2, 1.4, 1.7, 2, 2.4, 2.9, 3.5, 4.2, 5)  # pixels
_NEIGHBOURS = ((0, 1), (1, 0), (1, 1), (1, -1))
_GAMMA = 2.0


def filtered_mlem(scan: Scan) -> Iterator[np.ndarray]:
    """MLEM after 2 to 300 iterations, under Gaussian filters of 0 to 5 pixels."""
    iterates = itertools.islice(mlem_iterates(data_term_of(scan)), int(_ITERATIONS[-1]))
    for count, image in enumerate(iterates, start=1):
        if count in _ITERATIONS:
            plain = image[0].contiguous().numpy()
            yield from (gaussian_filter(plain, sigma) for sigma in _SIGMAS)


def best_mlem(scan: Scan, truth: np.ndarray) -> float:
    return max(psnr(image, truth) for image in filtered_mlem(scan))


def relative_difference(u: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """The gradient of Σ (a - b)² / (a + b + γ|a - b|) over 8 neighbours, and its curvature."""
    gradient, curvature = torch.zeros_like(u), torch.zeros_like(u)
    rows, columns = u.shape[1:]
    for down, right in _NEIGHBOURS:
        here = (..., slice(rows - down), slice(max(0, -right), columns - max(0, right)))
        there = (..., slice(down, rows), slice(max(0, right), columns - max(0, -right)))
        difference = u[here] - u[there]
        inverse = (u[here] + u[there] + _GAMMA * difference.abs() + floor).reciprocal()
        ratio, weight = difference * inverse, 1 / np.hypot(down, right)
        shared, own = ratio**2, ratio * (2 - _GAMMA * ratio.abs())
        gradient[here].add_(own - shared, alpha=weight)
        gradient[there].sub_(own + shared, alpha=weight)
        for side in (here, there):
            curvature[side].add_(inverse, alpha=2 * weight)
    return gradient, curvature


def best_relative_difference(scan: Scan, truth: np.ndarray, steps: int = 200) -> float:
    """The MAP estimate at 16 weights, by preconditioned gradient steps with momentum."""
    data = data_term_of(scan)
    sensitivity, start = data.sensitivity(), mlem_image(data, 11)
    typical = float(sensitivity.mean()) * (450_000 / float(data.likelihood.counts.sum())) ** 0.5
    weights = typical * torch.logspace(-3, -0.3, 16)[:, None, None]
    floor = 1e-4 * float(start.max())
    u = ahead = chains_innermost(start.expand(16, -1, -1) + floor)
    for step in range(steps):
        prior, curvature = relative_difference(ahead, floor)
        gradient = data.evaluate(ahead, value=False, gradient=True)[1] + weights * prior
        scale = sensitivity / (ahead + floor) + 2 * weights * curvature
        new = (ahead - 0.8 * gradient / scale).clamp_min(floor / 100)
        u, ahead = new, (new + min(step / (step + 4), 0.95) * (new - u)).clamp_min(floor / 100)
    scores = [psnr(image, truth) for image in u.numpy()]
    if np.argmax(scores) in (0, 15):
        raise RuntimeError("the best weight lies at the end of the range")
    return max(scores)
