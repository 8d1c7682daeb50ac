"""Posterior draws, which may be too many to hold in memory."""

import math
from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

_CHUNK_VALUES = 2**24
_CACHED_VALUES = 2**15


class Draws(Protocol):
    """Draws shaped ``(chain, draw, *image)``, read a piece at a time."""

    @property
    def shape(self) -> tuple[int, ...]:
        """``(chain, draw, *image)``."""

    def pixels(self, start: int, stop: int) -> np.ndarray:
        """All draws of a range of flat pixel indices: float32 ``(chain, draw, stop - start)``."""

    def images(self, draw: int) -> np.ndarray:
        """One draw of every chain: ``(chain, *image)``."""


class ArrayDraws:
    """Draws that are in memory."""

    def __init__(self, array: np.ndarray) -> None:
        self.shape: tuple[int, ...] = array.shape
        self._flat = np.asarray(array, np.float32).reshape(
            *array.shape[:2], math.prod(array.shape[2:])
        )

    def pixels(self, start: int, stop: int) -> np.ndarray:
        return self._flat[:, :, start:stop]

    def images(self, draw: int) -> np.ndarray:
        return self._flat[:, draw].reshape(self.shape[0], *self.shape[2:])


class PooledDraws:
    """The chains of several sets of draws, of which each gives the draws in its ``kept``."""

    def __init__(self, parts: Sequence[Draws], kept: Sequence[np.ndarray]) -> None:
        self._parts = list(zip(parts, kept, strict=True))
        chains = sum(part.shape[0] for part in parts)
        self.shape: tuple[int, ...] = (chains, len(kept[0]), *parts[0].shape[2:])

    def pixels(self, start: int, stop: int) -> np.ndarray:
        out, first = np.empty((*self.shape[:2], stop - start), np.float32), 0
        for part, kept in self._parts:  # one may have many more draws than it gives
            for where, chunk in pixel_chunks(part, start, stop):
                columns = slice(where.start - start, where.stop - start)
                out[first : first + len(chunk), :, columns] = chunk[:, kept]
            first += part.shape[0]
        return out

    def images(self, draw: int) -> np.ndarray:
        return np.concatenate([part.images(int(kept[draw])) for part, kept in self._parts])


class SupportedDraws:
    """The draws of the pixels in a ``support`` alone, as a flat image."""

    def __init__(self, draws: Draws, support: np.ndarray) -> None:
        self._draws, self._indices = draws, np.flatnonzero(support)
        self.shape: tuple[int, ...] = (*draws.shape[:2], len(self._indices))

    def pixels(self, start: int, stop: int) -> np.ndarray:
        wanted, parts = self._indices[start:stop], []
        if wanted[-1] - wanted[0] == len(wanted) - 1:
            return self._draws.pixels(wanted[0], wanted[-1] + 1)
        for where, chunk in pixel_chunks(self._draws, wanted[0], wanted[-1] + 1):
            first, end = np.searchsorted(wanted, (where.start, where.stop))
            parts.append(chunk.take(wanted[first:end] - where.start, axis=2))
        return np.concatenate(parts, axis=2)

    def images(self, draw: int) -> np.ndarray:
        return self._draws.images(draw).reshape(self.shape[0], -1)[:, self._indices]


def pixel_chunks(
    draws: Draws, first: int = 0, end: int | None = None
) -> Iterator[tuple[slice, np.ndarray]]:
    """Go through the image in pieces of bounded size: flat pixel indices, and their draws."""
    pixels = math.prod(draws.shape[2:]) if end is None else end
    width = max(1, _CHUNK_VALUES // max(1, draws.shape[0] * draws.shape[1]))
    for start in range(first, pixels, width):
        stop = min(start + width, pixels)
        yield slice(start, stop), draws.pixels(start, stop)


def chain_by_chain(images: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """``(chain, *image)`` in C order, in ``out`` if that takes a copy.

    A plain copy would fetch all of it once for each chain.
    """
    if images.flags.c_contiguous:
        return images
    flat = images.reshape(len(images), -1)
    out = np.empty(flat.shape, flat.dtype) if out is None else out.reshape(flat.shape)
    width = max(1, _CACHED_VALUES // len(flat))
    for start in range(0, flat.shape[1], width):
        out[:, start : start + width] = flat[:, start : start + width]
    return out.reshape(images.shape)
