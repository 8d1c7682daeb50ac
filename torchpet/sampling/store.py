"""The draws of a run in progress, in a file of bounded size."""

import math
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from torchpet.analysis.draws import Draws
from torchpet.state import Stateful

TRACED = ("energy", "acceptance")
_BYTES_PER_READ = 2**14  # that take as long to read as one more call does
_SHOWN_IMAGES, _SHOWN_VALUES = 200, 2**24  # at most, but one draw of every chain at least


class DrawStore(Stateful):
    """A file of slots, each one draw of all chains: float32 ``(value, chain)``.

    The values are the pixels, the traced ones, and then the ``others``, given by name and shape.
    Pixels outside the ``support`` are 0 in every draw, and are not stored. ``slots`` lists the
    kept ones in order. Thinning only shortens that list, so the file stays valid for an earlier
    list until a freed slot is written again.
    """

    stateful = ("slots", "free")

    def __init__(
        self,
        path: Path,
        chains: int,
        image_shape: tuple[int, ...],
        others: Mapping[str, tuple[int, ...]] | None = None,
        support: np.ndarray | None = None,
    ) -> None:
        self._chains, self._image_shape, self._others = chains, image_shape, dict(others or {})
        self.support = np.ones(image_shape, bool) if support is None else support
        self._kept = np.flatnonzero(self.support)
        self._pixels, self._is_whole_image = len(self._kept), bool(self.support.all())
        small = len(TRACED) + sum(map(math.prod, self._others.values()))
        self.slot_bytes = 4 * chains * (self._pixels + small)
        path.touch()
        self._file = path.open("r+b", buffering=0)
        self.slots: list[int] = []
        self.free: list[int] = []
        self._chosen = np.zeros(0, int)
        self._remembered: dict[int, np.ndarray] = {}  # the chosen pixels, by slot

    @property
    def shape(self) -> tuple[int, ...]:
        return (self._chains, len(self.slots), *self._image_shape)

    @property
    def sampled(self) -> Draws:
        """The draws of the pixels in the support, as a flat image."""
        return _Sampled(self)

    @property
    def is_whole(self) -> bool:
        """Whether the file is long enough for the kept slots."""
        needed = (max(self.slots, default=-1) + 1) * self.slot_bytes
        return os.fstat(self._file.fileno()).st_size >= needed

    def append(self, draw: Mapping[str, np.ndarray], traced: Mapping[str, np.ndarray]) -> None:
        """Keep a draw's ``image`` and others, and the sampler's statistics, with chains first.

        They come apart because an unknown may have the name of a statistic.
        """
        statistics, others = [traced[k] for k in TRACED], [draw[k] for k in self._others]
        slot = self.free.pop() if self.free else len(self.slots)
        self._remembered.pop(slot, None)
        self._file.seek(slot * self.slot_bytes)
        image, *small = (np.moveaxis(x, 0, -1) for x in (draw["image"], *statistics, *others))
        for values in (self._within_support(image), *small):
            left = np.ascontiguousarray(values, np.float32).data.cast("B")
            while left:
                left = left[self._file.write(left) :]
        self.slots.append(slot)

    def halve(self) -> None:
        """Drop the first draw and every other one after it."""
        self.free += self.slots[::2]
        self.slots = self.slots[1::2]

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()

    def pixels(self, start: int, stop: int) -> np.ndarray:
        first, end = np.searchsorted(self._kept, (start, stop)).tolist()
        out = np.zeros((*self.shape[:2], stop - start), np.float32)
        if end > first:
            out[:, :, self._kept[first:end] - start] = self._values(first, end)
        return out

    def chosen_pixels(self, indices: np.ndarray) -> np.ndarray:
        """Scattered pixels of ``sampled``. Asked again, it reads only new draws."""
        known = self._remembered if np.array_equal(indices, self._chosen) else {}
        found = {s: known[s] if s in known else self._pick(s, indices) for s in self.slots}
        self._chosen, self._remembered = indices.copy(), found
        return np.stack(list(found.values())).transpose(2, 0, 1)

    def images(self, draw: int) -> np.ndarray:
        out = stored = self._stored_image(self.slots[draw])
        if not self._is_whole_image:
            out = np.zeros((self.support.size, self._chains), np.float32)
            _rows(out)[self._kept] = _rows(stored)
        return np.moveaxis(out.reshape(*self._image_shape, self._chains), -1, 0)

    def some_images(self) -> np.ndarray:
        """``(draw, *image)`` from all chains and all through the run, in bounded memory."""
        count = max(1, min(_SHOWN_IMAGES, _SHOWN_VALUES // self.support.size))
        return np.concatenate([self.images(draw) for draw in self.spread_out(count)])

    def trace(self) -> dict[str, np.ndarray]:
        traced = self._values(self._pixels, self._pixels + len(TRACED))
        return {name: traced[..., i] for i, name in enumerate(TRACED)}

    def others(self) -> dict[str, np.ndarray]:
        """The values other than the image, each ``(chain, draw, *shape)``."""
        found, start = {}, self._pixels + len(TRACED)
        for name, shape in self._others.items():
            stop = start + math.prod(shape)
            found[name], start = self._values(start, stop).reshape(*self.shape[:2], *shape), stop
        return found

    def spread_out(self, count: int) -> list[int]:
        """Evenly spaced draws that give about ``count`` images over all chains."""
        draws = min(len(self.slots), -(-count // self._chains))
        return np.linspace(len(self.slots) - 1, 0, draws).round().astype(int).tolist()

    def _within_support(self, image: np.ndarray) -> np.ndarray:
        """Of an image with its chains last."""
        if self._is_whole_image:
            return image
        if not self.slots and image[~self.support].any():
            raise ValueError("A draw is not 0 outside the support.")
        return image.reshape(-1, self._chains).take(self._kept, axis=0)

    def _values(self, start: int, stop: int) -> np.ndarray:
        """A range of a slot's values, ``(chain, draw, value)``."""
        out = np.empty((len(self.slots), stop - start, self._chains), np.float32)
        for slot, part in zip(self.slots, out, strict=True):
            self._read(slot, start, part)
        return out.transpose(2, 0, 1)

    def _stored_image(self, slot: int) -> np.ndarray:
        return self._read(slot, 0, np.empty((self._pixels, self._chains), np.float32))

    def _pick(self, slot: int, indices: np.ndarray) -> np.ndarray:
        if self.slot_bytes <= _BYTES_PER_READ * len(indices):
            return self._stored_image(slot)[indices]
        out = np.empty((len(indices), self._chains), np.float32)
        for pixel, row in zip(indices.tolist(), out, strict=True):
            self._read(slot, pixel, row)
        return out

    def _read(self, slot: int, pixel: int, out: np.ndarray) -> np.ndarray:
        self._file.seek(slot * self.slot_bytes + 4 * self._chains * pixel)
        if self._file.readinto(out.data.cast("B")) != out.nbytes:
            raise OSError(f"{self._file.name} is cut short")
        return out


class _Sampled:
    def __init__(self, store: DrawStore) -> None:
        self._store, self.shape = store, (*store.shape[:2], store._pixels)

    def pixels(self, start: int, stop: int) -> np.ndarray:
        return self._store._values(start, stop)

    def images(self, draw: int) -> np.ndarray:
        return self._store._stored_image(self._store.slots[draw]).T


def _rows(array: np.ndarray) -> np.ndarray:
    """Each row as one element, which NumPy moves at once."""
    return array.view(np.dtype((np.void, array.strides[0])))[:, 0]
