"""Linear maps that are one small matrix for each axis of an image."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpet.kernels.dense import along_axis
from torchpet.kernels.lanes import WIDTH
from torchpet.kernels.layout import compiled, pack, unpack


def along_axes(batch: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Multiply each of the last axes by its matrix. The result has chains innermost."""
    if len(batch) >= WIDTH and compiled(batch) and all(map(compiled, matrices)):
        packed = pack(batch)
        for axis, matrix in enumerate(matrices, start=packed.ndim - 1 - len(matrices)):
            packed = along_axis(packed, matrix.numpy(), axis)
        return unpack(packed, len(batch))
    x = batch.movedim(0, -1)
    for axis, matrix in enumerate(matrices, start=x.ndim - 1 - len(matrices)):
        before, after = x.shape[:axis], x.shape[axis + 1 :]
        if math.prod(after) == 1:
            x = x.reshape(-1, x.shape[axis]) @ matrix.T
        else:
            x = matrix @ x.reshape(math.prod(before), x.shape[axis], -1)
        x = x.reshape(*before, len(matrix), *after)
    return x.movedim(-1, 0)


@functools.lru_cache(maxsize=64)
def cosine_basis(size: int) -> Tensor:
    """The orthonormal DCT-II: row k is the cosine with k half periods."""
    k = torch.arange(size, dtype=torch.float64)
    basis = torch.cos(math.pi / size * k[:, None] * (k + 0.5))
    return basis / basis.norm(dim=1, keepdim=True)


@functools.lru_cache(maxsize=64)
def gaussian_blur(size: int, sigma: float) -> Tensor:
    """A symmetric matrix that blurs by ``sigma`` pixels, mirrored at the ends to keep totals.

    It is the heat kernel of the grid, whose variance is sigma² even below one pixel.
    """
    basis = cosine_basis(size)
    decay = torch.exp(-(sigma**2) / 2 * laplacian_spectrum(size))
    matrix = basis.T @ (decay[:, None] * basis)
    return torch.where(matrix > 1e-12, matrix, 0)


def blur(batch: Tensor, sigmas: Sequence[float]) -> Tensor:
    """A Gaussian blur of the last axes, by ``sigmas`` pixels."""
    sizes = batch.shape[-len(sigmas) :]
    matrices = [gaussian_blur(n, round(s, 2)) for n, s in zip(sizes, sigmas, strict=True)]
    return along_axes(batch, [matrix.to(batch) for matrix in matrices])


def laplacian_spectrum(size: int) -> Tensor:
    """The eigenvalues of minus the second difference, in the order of ``cosine_basis``."""
    return 2 - 2 * torch.cos(math.pi / size * torch.arange(size, dtype=torch.float64))
