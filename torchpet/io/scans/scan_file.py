"""A scan's file, whatever its format, and the files that options name beside it."""

from pathlib import Path

import numpy as np

from torchpet.errors import InputError
from torchpet.errors.limits import show_shape
from torchpet.io.arrays import open_arrays
from torchpet.io.files import naming, split_key
from torchpet.io.scans.stir.meaning import require_alike, require_prompts
from torchpet.io.scans.stir.projection_data import is_interfile
from torchpet.io.scans.stir.rebinning import Rebinned
from torchpet.scan.checks import as_real

FORMAT_VERSION = 3

Source = str | Path | float | list[float] | None
"""Numbers, a file, ``file:key``, or the name of an array in the scan's own file."""


class ScanFile:
    """The arrays of a scan's file, by the keys of the ``.npz`` format."""

    def __init__(self, path: Path, key: str | None, bin_size: float | None):
        self.path, self.key, self.bin_size = path, key, bin_size
        self.is_interfile = is_interfile(path)
        if self.is_interfile:
            self.rebinned = Rebinned(self.path, self.bin_size)
            self._interfile = self.rebinned.arrays
            require_prompts(self.rebinned.data.header)
            return
        self.arrays = open_arrays(self.path)
        version = self.scalar("format_version")
        if version is not None and not version <= FORMAT_VERSION:
            raise InputError(
                f"it is a scan file of format {version:g}, and this torchpet reads up to "
                f"{FORMAT_VERSION}. Upgrade torchpet."
            )

    def counts(self) -> np.ndarray:
        """The prompts, with their axes as stored."""
        if self.is_interfile:
            return self._interfile["counts"]
        return as_real("counts", self.arrays[self.arrays.choose(self.key, "counts")])

    def sinogram(self) -> np.ndarray:
        """The prompts, which must be a sinogram or a stack of them."""
        counts = without_spare_axes(self.counts())
        if counts.ndim not in (2, 3) or not counts.size:
            remedy = " Save one frame, and sum its time-of-flight bins or give it as STIR's .hs."
            raise InputError(
                f"counts is {show_shape(counts.shape)}, but a sinogram is ([planes,] views, bins)."
                + remedy * (counts.ndim > 3)
            )
        return counts

    def get(self, key: str) -> np.ndarray | None:
        """An array, or None if the file has none or an empty one, as MATLAB's ``[]``."""
        if self.is_interfile:
            return self._interfile.get(key)
        values = self.arrays[key] if key in self.arrays else None
        return values if values is not None and values.size else None

    def needed(self, key: str) -> np.ndarray:
        """An array that the format cannot do without."""
        return self.arrays[key]

    def scalar(self, key: str) -> float | None:
        """A single number, which MATLAB stores as 1 x 1."""
        if (values := self.get(key)) is None:
            return None
        if values.size != 1:
            raise InputError(f"{key} must be one number; it is {show_shape(values.shape)}.")
        return as_real(key, values).item()

    def text(self, key: str) -> str | None:
        """A short string."""
        if (values := self.get(key)) is None:
            return None
        if values.size != 1 or values.dtype.kind not in "US":
            raise InputError(f"{key} must be one piece of text.")
        text = values.item()
        return text.decode(errors="replace") if isinstance(text, bytes) else text

    def name(self, source: Source) -> str:
        """What to call the place that an array came from."""
        is_file = isinstance(source, str | Path) and not self.holds(source)
        return str(source if is_file else self.path)

    def array(self, key: str, source: Source) -> np.ndarray | None:
        """The array that the option ``data.<key>`` names, or else the file's own."""
        if source is None:
            values = self.get(key)
            return None if values is None else as_real(key, values)
        if not isinstance(source, str | Path):
            return as_real(f"data.{key}", source)
        if self.holds(source):
            return as_real(str(source), self.arrays[str(source)])
        path = split_key(source)[0]
        with naming(path):
            return self._companion(key, path) if is_interfile(path) else named_array(key, source)

    def holds(self, source: Source) -> bool:
        """Whether this is the name of one of its arrays."""
        return not self.is_interfile and source in self.arrays

    def _companion(self, key: str, path: Path) -> np.ndarray:
        """Interfile factors, background, delayeds or mask, rebinned as the prompts were."""
        rebinned = Rebinned(path, self.bin_size)
        other = rebinned.arrays
        if self.is_interfile and not np.array_equal(other["factors"], self._interfile["factors"]):
            raise InputError(
                f"its segments or sizes differ from those of {self.path.name}. "
                f"Give data.{key} in the same layout as the prompts."
            )
        if self.is_interfile:
            require_alike(key, rebinned.data, self.rebinned.data, rebinned=True)
        if key == "mask":
            return other["counts"] > 0
        return other["counts"]


def without_spare_axes(values: np.ndarray) -> np.ndarray:
    """Drop axes of length 1 beyond three, such as the one that SIRF keeps for time of flight."""
    while values.ndim > 3 and 1 in values.shape:
        values = values.squeeze(values.shape.index(1))
    return values


def named_array(key: str, source: Source) -> np.ndarray:
    """The numbers, or the file or ``file:key``, that the option ``data.<key>`` gives."""
    if not isinstance(source, str | Path):
        return as_real(f"data.{key}", source)
    path, name = split_key(source)
    with naming(path):
        arrays = open_arrays(path)
        return as_real(key, arrays[arrays.choose(name, key)])
