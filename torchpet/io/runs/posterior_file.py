"""``posterior.nc``: the draws and the sampler's trace, in ArviZ's layout."""

import io
import math
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np

from torchpet import __version__
from torchpet.analysis.draws import Draws, chain_by_chain
from torchpet.errors import InputError
from torchpet.progress import doing

_DTYPE = np.dtype("<f4")


def write_posterior(
    path: Path,
    draws: Draws,
    unknowns: Mapping[str, np.ndarray],
    trace: Mapping[str, np.ndarray],
    unit: str,
) -> None:
    """Write the draws, one at a time, as one contiguous and uncompressed array."""
    axes = ("chain", "draw", *("plane", "row", "column")[2 - len(draws.shape) :])
    with _Shielded(path, "w+") as raw, h5netcdf.File(raw, "w") as file:
        posterior = _group(file, "posterior", dict(zip(axes, draws.shape, strict=True)))
        posterior.create_variable("image", axes, _DTYPE).attrs["units"] = unit
        for name, values in unknowns.items():
            own = {f"{name}_dim_{axis}": size for axis, size in enumerate(values.shape[2:])}
            _add_axes(posterior, own)
            posterior.create_variable(name, (*axes[:2], *own), data=np.asarray(values, _DTYPE))
        if "region_mean" in unknowns:
            posterior["region_mean"].attrs["units"] = unit
        stats = _group(file, "sample_stats", dict(zip(axes[:2], draws.shape[:2], strict=True)))
        for name, values in trace.items():
            stats.create_variable(name, axes[:2], data=np.asarray(values, np.float64))
    # h5netcdf's indexing costs more than the writing.
    with _Shielded(path, "r+") as raw, h5py.File(raw, "r+") as file:
        image = file["posterior/image"]
        buffer = np.empty((draws.shape[0], *draws.shape[2:]), _DTYPE)
        with doing("Writing the draws") as activity:
            for draw in range(draws.shape[1]):
                activity.done = draw / draws.shape[1]
                image[:, draw] = chain_by_chain(draws.images(draw), buffer)


class _Shielded(io.FileIO):
    """Keeps a failed write from HDF5, which would crash at exit, and raises it on closing."""

    _failure: OSError | None = None

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        size = len(left)
        try:
            while left and not self._failure:
                left = left[super().write(left) :]
        except OSError as error:
            self._failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = error
            return size or 0

    def __exit__(self, *_: object) -> None:
        self.close()
        if self._failure:
            raise self._failure


def _group(file: h5netcdf.File, name: str, sizes: dict[str, int]) -> h5netcdf.Group:
    group = file.create_group(name)
    group.attrs.update(inference_library="torchpet", inference_library_version=__version__)
    _add_axes(group, sizes)
    return group


def _add_axes(group: h5netcdf.Group, sizes: dict[str, int]) -> None:
    for axis, size in sizes.items():
        group.dimensions[axis] = size
        group.create_variable(axis, (axis,), data=np.arange(size))


def read_trace(path: Path) -> dict[str, np.ndarray]:
    """The sampler's statistics, each shaped ``(chain, draw)``."""
    return _small_arrays(path, "sample_stats")


def read_unknowns(path: Path) -> dict[str, np.ndarray]:
    """The draws beside the image, each shaped ``(chain, draw, ...)``."""
    return _small_arrays(path, "posterior")


def _small_arrays(path: Path, group: str) -> dict[str, np.ndarray]:
    with path.open("rb") as raw, h5py.File(raw, "r") as file:  # as a stream, HDF5 takes no lock
        members = _member(file, group)
        names = [name for name in members if name != "image" and _member(members, name).ndim > 1]
        return {name: _array(file, group, name)[()] for name in names}


def _member(group: h5py.Group, name: str) -> h5py.HLObject:
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"it holds no {name}")
    return group[name]


def _array(file: h5py.File, group: str, name: str) -> h5py.Dataset:
    """An array that lies in the file itself, unfiltered: HDF5 could name other files or plugins."""
    array = _member(_member(file, group), name)
    if array.dtype.kind != "f" or (array.size and array.id.get_offset() is None):
        raise ValueError(f"its {name} is not a plain array")
    return array


class StoredDraws:
    """The draws in a ``posterior.nc``, as it was when this opened it.

    They are read as plain bytes: HDF5 is slow at a range of pixels, and the pages of a memory
    map would count toward the process's memory.
    """

    def __init__(self, path: Path) -> None:
        self._file = path.open("rb", buffering=0)
        weakref.finalize(self, self._file.close)
        with h5py.File(self._file, "r") as file:
            image = _array(file, "posterior", "image")
            if image.dtype != _DTYPE:
                raise ValueError("its image is not float32")
            self.shape: tuple[int, ...] = image.shape
            self._offset = image.id.get_offset()
        self._pixels = math.prod(self.shape[2:])

    def pixels(self, start: int, stop: int) -> np.ndarray:
        out = np.empty((*self.shape[:2], stop - start), _DTYPE)
        for sample, row in enumerate(out.reshape(-1, stop - start)):
            self._read(sample * self._pixels + start, row)
        return out

    def images(self, draw: int) -> np.ndarray:
        out = np.empty((self.shape[0], *self.shape[2:]), _DTYPE)
        for chain, image in enumerate(out):
            self._read((chain * self.shape[1] + draw) * self._pixels, image)
        return out

    def _read(self, index: int, out: np.ndarray) -> None:
        self._file.seek(self._offset + index * _DTYPE.itemsize)
        if self._file.readinto(out.data) != out.nbytes:
            raise InputError(f"{self._file.name} is cut short. Copy the run folder again.")
