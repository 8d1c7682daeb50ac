"""Moving batches between PyTorch and the kernels, and choosing between a kernel and its twin.

A batch has the shape ``(chain, ...)`` everywhere, but on the fast path chains are innermost in
memory, padded to a multiple of 16. Kernels return that order and PyTorch keeps it, so a step of
a sampler makes no transposed copy.
"""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch
from torch import Tensor

from torchpet.kernels.lanes import WIDTH

_SMALL = 2**12  # values: the allocator itself recycles arrays up to this size
_PLAIN = ContextVar("plain", default=False)
_MADE: ContextVar[dict[int, list[np.ndarray]] | None] = ContextVar("made", default=None)


@contextmanager
def plain_twins() -> Iterator[None]:
    """Use plain PyTorch in place of every compiled kernel."""
    token = _PLAIN.set(True)
    try:
        yield
    finally:
        _PLAIN.reset(token)


def compiled(x: Tensor) -> bool:
    """Whether a kernel serves ``x``: float32, on the CPU, and not followed by autograd."""
    return x.dtype is torch.float32 and x.is_cpu and not x.requires_grad and not _PLAIN.get()


def require_batch(batch: Tensor, shape: tuple[int, ...]) -> None:
    """A kernel checks no bounds, so its caller checks the shape."""
    if tuple(batch.shape[1:]) != shape:
        raise ValueError(f"expected the shape (chain, *{shape}), got {tuple(batch.shape)}")


@contextmanager
def recycling() -> Iterator[None]:
    """Within this, ``empty`` hands out again the arrays that nothing refers to any more.

    The system would take them back, and paging them in afresh costs a volume a third of its time.
    """
    token = _MADE.set({})
    try:
        yield
    finally:
        _MADE.reset(token)


def empty(shape: tuple[int, ...]) -> np.ndarray:
    """An array aligned to cache lines, which NumPy's own are not."""
    size = math.prod(shape)
    made = _MADE.get() if size > _SMALL else None
    grain = 1 << max(size.bit_length() - 3, 0)  # so that pieces of like sizes share their arrays
    rounded = -(-size // grain) * grain
    rooms = [] if made is None else made.setdefault(rounded, [])
    # Every view refers to its room. One that is new and has none shows what count means free.
    rooms.append(np.empty(0, np.float32))
    counts = list(map(sys.getrefcount, rooms))
    free = counts.index(counts[-1])
    if free < len(rooms) - 1:
        rooms.pop()
    else:  # NumPy asks for huge pages, and PyTorch does not
        rooms[-1] = np.empty(rounded + WIDTH, np.float32)
    room = rooms[free]
    start = (-room.__array_interface__["data"][0] & 63) // 4
    return room[start : start + size].reshape(shape)


def pack(batch: Tensor) -> np.ndarray:
    """``(chain, ...)`` as a contiguous ``(..., lanes)``; a view where that is possible."""
    array = batch.numpy().transpose(*range(1, batch.ndim), 0)
    *shape, chains = array.shape
    lanes = -(-chains // WIDTH) * WIDTH
    if chains == lanes and array.flags.c_contiguous:
        return array
    packed = empty((*shape, lanes))
    if chains != lanes:
        if (
            array.strides[:-1] == packed.strides[:-1]
            and (chains == 1 or array.strides[-1] == 4)
            and batch.storage_offset() == 0
            and batch.untyped_storage().nbytes() == packed.nbytes
        ):  # a kernel's result, whose padding is still there
            return np.lib.stride_tricks.as_strided(array, packed.shape, packed.strides)
        torch.from_numpy(packed).fill_(1.0)
    torch.from_numpy(packed)[..., :chains].copy_(batch.movedim(0, -1))
    return packed


def unpack(packed: np.ndarray, chains: int) -> Tensor:
    """The inverse of ``pack``, always a view."""
    batch = torch.from_numpy(packed.transpose(-1, *range(packed.ndim - 1)))
    return batch if chains == packed.shape[-1] else batch[:chains]


def as_volume(packed: np.ndarray) -> np.ndarray:
    """A packed image or sinogram with a plane axis, whether or not it had one."""
    return packed.reshape(-1, *packed.shape[-3:])


def chains_innermost(batch: Tensor) -> Tensor:
    """The same batch in the fast path's memory order, if it takes that path."""
    return unpack(pack(batch), len(batch)) if compiled(batch) else batch
