"""A sparse matrix times a batch, and Joseph's projector as such a matrix: its plain twin."""

import warnings
from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor, nn

from torchpet.kernels.jit import kernel
from torchpet.kernels.joseph import crossings
from torchpet.kernels.lanes import WIDTH, item, load, spread, store
from torchpet.kernels.layout import compiled, empty, pack, unpack


class SparseMatrix(nn.Module):
    """A SciPy matrix as buffers. It maps each plane, or the whole batch entry, to ``shape``."""

    starts: Tensor
    columns: Tensor
    weights: Tensor

    def __init__(self, matrix: Any, shape: tuple[int, ...]) -> None:
        super().__init__()
        matrix = matrix.tocsr()
        self.width, self.shape = matrix.shape[1], shape
        self.register_buffer("starts", torch.tensor(matrix.indptr).int(), persistent=False)
        self.register_buffer("columns", torch.tensor(matrix.indices).int(), persistent=False)
        self.register_buffer("weights", torch.tensor(matrix.data).double(), persistent=False)

    def forward(self, batch: Tensor) -> Tensor:
        flat = batch.reshape(len(batch), -1, self.width)
        product = sparse_product(self.starts, self.columns, self.weights, flat, self.width)
        return product.reshape(len(batch), *self.shape)


def sparse_product(
    starts: Tensor, columns: Tensor, weights: Tensor, batch: Tensor, width: int
) -> Tensor:
    """A CSR matrix with ``width`` columns, applied to the last axis of ``(chain, plane, n)``."""
    chains, planes, size = batch.shape
    if size != width:
        raise ValueError(f"the matrix has {width} columns, and the batch {size} values")
    if compiled(batch):
        packed = pack(batch)
        out = empty((planes, len(starts) - 1, packed.shape[-1]))
        _product(starts.numpy(), columns.numpy(), weights.numpy(), packed, out)
        return unpack(out, chains)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse")
        shape = (len(starts) - 1, width)
        matrix = torch.sparse_csr_tensor(starts, columns, weights, shape, check_invariants=False)
    product = matrix @ batch.permute(2, 1, 0).reshape(width, -1).contiguous()
    return product.reshape(-1, planes, chains).permute(2, 1, 0)


def joseph_matrix(
    shape: tuple[int, ...], pixel_size: float, angles: np.ndarray, positions: np.ndarray
) -> Any:
    """A SciPy CSR matrix from ``(row, column)`` to ``(view, bin)``."""
    from scipy import sparse

    rows, columns = shape[-2:]
    blocks = []
    for steep, scale, offset, slope, length in zip(
        *crossings(shape, pixel_size, angles), strict=True
    ):
        steps = np.arange(rows if steep else columns)
        position = (scale * positions + offset)[:, None, None] + slope * steps[:, None]
        pixel = np.floor(position).astype(np.int64) + np.arange(2)
        weight = length * (1 - np.abs(position - pixel))
        keep = (pixel >= 0) & (pixel < (columns if steep else rows)) & (weight > 0)
        index = steps[:, None] * columns + pixel if steep else pixel * columns + steps[:, None]
        starts = np.concatenate([[0], keep.sum((1, 2)).cumsum()])
        size = (len(positions), rows * columns)
        blocks.append(sparse.csr_matrix((weight[keep], index[keep], starts), shape=size))
    return sparse.vstack(blocks, format="csr").sorted_indices()


@kernel
def _product(starts: Any, columns: Any, weights: Any, x: Any, out: Any) -> None:
    planes, rows, lanes = out.shape
    for k in prange(planes * rows):
        plane, row = np.int64(k) // rows, np.int64(k) % rows
        for lane in range(0, lanes, WIDTH):
            origin, total = plane * x.shape[1] * lanes + lane, spread(0.0)
            for j in range(starts[row], starts[row + 1]):
                total += load(x, origin + item(columns, j) * lanes) * item(weights, j)
            store(out, k * lanes + lane, total)
