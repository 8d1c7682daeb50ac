"""The Laplacian of a weighted graph that joins each pixel to a few neighbours."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchpet.kernels.jit import kernel
from torchpet.kernels.lanes import WIDTH, item, load, spread, store
from torchpet.kernels.layout import compiled, empty, pack, unpack

_RUN = 64  # pixels of a task


class Graph:
    """Joins the flat pixel i to j = i + offsets[k], with the weight ``weights[k, i]``.

    That is zero where the neighbour lies outside the image.
    """

    def __init__(self, offsets: Sequence[int]) -> None:
        self.offsets = tuple(offsets)
        self._known: tuple[Tensor, int, np.ndarray] | None = None

    def laplacian(
        self, z: Tensor, weights: Tensor, scale: float = 1.0, keep: float = 0.0
    ) -> Tensor:
        """keep z + scale L z, where L z is the gradient of ½ Σ weights[k, i] (z[i] - z[j])²."""
        if compiled(z):
            packed = pack(z)
            out, flat = empty(packed.shape), packed.reshape(weights.shape[1], packed.shape[-1])
            table = self._by_pixel(weights)
            _laplacian(flat, self.offsets, table, float(scale), float(keep), out.ravel())
            return unpack(out, len(z))
        pixels = z.flatten(1)
        result = torch.zeros_like(pixels)
        for offset, weight in zip(self.offsets, weights, strict=True):
            flow = weight[:-offset] * (pixels[:, :-offset] - pixels[:, offset:])
            result[:, :-offset] += flow
            result[:, offset:] -= flow
        return scale * result.reshape(z.shape) + keep * z

    def _by_pixel(self, weights: Tensor) -> np.ndarray:
        """Each pixel's weights side by side, ahead and behind, which halves the kernel's time."""
        known = self._known
        if known is None or known[0] is not weights or known[1] != weights._version:
            behind = torch.zeros_like(weights)
            for k, offset in enumerate(self.offsets):
                behind[k, offset:] = weights[k, :-offset]
            table = torch.stack([weights.T, behind.T], -1).float().contiguous().numpy()
            known = self._known = weights, weights._version, table
        return known[2]


@kernel
def _laplacian(z: Any, offsets: Any, weights: Any, scale: float, keep: float, out: Any) -> None:
    pixels, lanes = z.shape
    reach, count = max(offsets), len(offsets)
    for task in prange(-(-pixels // _RUN)):
        first = np.int64(task) * _RUN
        inside = reach <= first and first + _RUN + reach <= pixels
        for lane in range(0, lanes, WIDTH):
            for i in range(first, min(first + _RUN, pixels)):
                at = i * lanes + lane
                x, ahead, behind = load(z, at), spread(0.0), spread(0.0)
                for k in range(count):
                    step, link = offsets[k], 2 * (i * count + k)
                    if inside or i + step < pixels:
                        ahead += (x - load(z, at + step * lanes)) * item(weights, link)
                    if inside or i >= step:
                        behind += (x - load(z, at - step * lanes)) * item(weights, link + 1)
                store(out, at, (ahead + behind) * scale + x * keep)
