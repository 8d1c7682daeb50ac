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


def graph_laplacian(
    z: Tensor, offsets: Sequence[int], weights: Tensor, scale: float = 1.0, keep: float = 0.0
) -> Tensor:
    """keep z + scale L z, where L z is the gradient of ½ Σ weights[k, i] (z[i] - z[j])².

    i is a flat index of the pixels, and j = i + offsets[k].
    ``weights`` is ``(offset, pixel)``, and zero where the neighbour lies outside the image.
    """
    if compiled(z):
        packed = pack(z)
        out = empty(packed.shape)
        flat = packed.reshape(weights.shape[1], packed.shape[-1])
        links = weights.contiguous().numpy()
        _laplacian(flat, np.array(offsets), links, float(scale), float(keep), out.ravel())
        return unpack(out, len(z))
    pixels = z.flatten(1)
    result = torch.zeros_like(pixels)
    for offset, weight in zip(offsets, weights, strict=True):
        flow = weight[:-offset] * (pixels[:, :-offset] - pixels[:, offset:])
        result[:, :-offset] += flow
        result[:, offset:] -= flow
    return scale * result.reshape(z.shape) + keep * z


@kernel
def _laplacian(z: Any, offsets: Any, weights: Any, scale: float, keep: float, out: Any) -> None:
    pixels, lanes = z.shape
    reach = max(offsets)
    for task in prange(pixels):
        i = np.int64(task)
        inside = reach <= i < pixels - reach
        for lane in range(0, lanes, WIDTH):
            at = i * lanes + lane
            x, ahead, behind = load(z, at), spread(0.0), spread(0.0)
            for k in range(len(offsets)):
                step = item(offsets, k)
                if inside or i + step < pixels:
                    ahead += (x - load(z, at + step * lanes)) * item(weights, k * pixels + i)
                if inside or i >= step:
                    weight = item(weights, k * pixels + i - step)
                    behind += (x - load(z, at - step * lanes)) * weight
            store(out, at, (ahead + behind) * scale + x * keep)
