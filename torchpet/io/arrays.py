"""Files of named arrays: NumPy's, MATLAB's and tables of text. Nothing is ever unpickled."""

import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from torchpet.errors import InputError
from torchpet.errors.limits import check_size
from torchpet.io.files import FileError, parsing
from torchpet.io.tables import read_table

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".asc")
ARRAY_SUFFIXES = (".npz", ".npy", ".mat", *TEXT_SUFFIXES)
#: How the binary formats begin.
SIGNATURES = (b"\x93NUMPY", b"PK\3\4", b"MATLAB ")

_ONLY = "array"  # the name of the array in a format that has no names
_NO_PICKLES = "pickled Python objects, which are unsafe to load. Save plain numeric arrays."


@dataclass(frozen=True)
class Arrays:
    """The arrays in a file. Each is read, after a check of its size, only when asked for."""

    path: Path
    kind: str
    names: tuple[str, ...]
    load: Callable[[str], np.ndarray]

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.names:
            raise FileError(f"{self.path}: it has no array {name!r}. It holds {self._listing()}.")
        with parsing(self.path, self.kind):
            return self.load(name)

    def choose(self, key: str | None, usual: str) -> str:
        """The name of the array meant: ``key``, or else the usual one, or else the only one."""
        if key is not None or usual in self.names:
            return key or usual
        if len(self.names) == 1:
            return self.names[0]
        raise FileError(
            f"{self.path}: it has no array {usual!r}. It holds {self._listing()}.\n"
            f"Name the one to use after a colon: {self.path.name}:NAME."
        )

    def _listing(self) -> str:
        return ", ".join(self.names[:20]) + ", ..." * (len(self.names) > 20) or "none"


def open_arrays(path: Path) -> Arrays:
    """Open a file by what it holds, or by its suffix where the format has no signature."""
    suffix = path.suffix.lower()
    with parsing(path, f"a valid {suffix} file"):
        if path.is_dir():
            raise InputError("it is a folder. Name a file in it.")
        with path.open("rb") as file:
            start = file.read(128)
        if start.startswith(b"\x93NUMPY"):
            return Arrays(path, "a NumPy file", (_ONLY,), lambda _: _load_npy(path))
        if start[:1] == b"\x80" and start[1:2] in b"\2\3\4\5" or suffix in (".pkl", ".pickle"):
            raise InputError(f"it holds {_NO_PICKLES}")
        if re.match(rb"MATLAB \d\.\d MAT", start):
            return _open_mat_73(path) if start.startswith(b"MATLAB 7.3") else _open_mat(path)
        if start.startswith(b"PK\3\4"):
            return _open_npz(path)
        if start.startswith(b"\x89HDF"):
            raise InputError("it is a plain HDF5 file. Save its arrays as .npz, or with MATLAB.")
        if start.startswith(b"\x1f\x8b"):
            raise InputError("it is compressed with gzip. Unpack it first.")
        if suffix in TEXT_SUFFIXES or _is_table(start):
            return Arrays(path, "a table of numbers", (_ONLY,), lambda _: read_table(path))
        if suffix in (".npz", ".npy"):
            return _open_npz(path)
        if suffix == ".mat":  # version 4 has no signature
            return _open_mat(path)
        raise InputError(
            "this kind of file is not supported for a sinogram. Use .npz, .mat, .npy, .csv, .txt "
            "or an Interfile .hs header.\nTo make a scan from an image, use torchpet simulate."
        )


def _is_table(start: bytes) -> bool:
    """Whether a file begins with nothing but numbers in text, and perhaps comments."""
    text = re.sub(rb"[#%][ -~]*", b"", start.removeprefix(b"\xef\xbb\xbf"))
    return bool(re.fullmatch(rb"[-+.,;\deE\s]*", text) and re.search(rb"\d[,;\s]", text))


def _read_npy(file: IO[bytes], name: str) -> np.ndarray:
    npy = np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = npy.read_array_header_1_0(file) if old else npy.read_array_header_2_0(file)
    if dtype.hasobject:
        raise InputError(f"{name} holds {_NO_PICKLES}")
    check_size(name, shape if dtype.itemsize <= 16 else (*shape, dtype.itemsize))
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _load_npy(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        return _read_npy(file, "the array")


def _open_npz(path: Path) -> Arrays:
    def load(name: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as file:
            return _read_npy(file, name)

    with zipfile.ZipFile(path) as archive:
        names = tuple(name[:-4] for name in archive.namelist() if name.endswith(".npy"))
        if not names and archive.namelist():
            raise InputError(
                "it is an archive with no NumPy arrays. Save a workbook as .csv, and tensors "
                "with numpy.savez."
            )
    return Arrays(path, "a NumPy file", names, load)


def _not_plain(name: str) -> InputError:
    return InputError(
        f"{name} is not a full numeric array. Save plain variables: "
        "full() for a sparse matrix, save(file, '-struct', ...) for a struct."
    )


def _open_mat(path: Path) -> Arrays:
    from scipy.io import loadmat, whosmat

    variables = {name: (shape, kind) for name, shape, kind in whosmat(path)}

    def load(name: str) -> np.ndarray:
        shape, kind = variables[name]
        if kind in ("cell", "struct", "object", "function", "opaque"):
            raise _not_plain(name)
        check_size(name, shape)
        values = loadmat(path, variable_names=[name])[name]
        return values if isinstance(values, np.ndarray) else values.toarray()

    return Arrays(path, "a MATLAB file", tuple(variables), load)


def _open_mat_73(path: Path) -> Arrays:
    import h5py

    def load(name: str) -> np.ndarray:
        with h5py.File(path, "r") as file:
            variable = file[name]
            if not isinstance(variable, h5py.Dataset) or variable.dtype.kind not in "biuf":
                raise _not_plain(name)
            check_size(name, variable.shape[::-1])
            if variable.attrs.get("MATLAB_empty"):
                return np.empty((0, 0))
            values = np.asarray(variable).T  # MATLAB stores its axes in reverse
            if variable.attrs.get("MATLAB_class") in (b"char", "char"):
                return np.array("".join(map(chr, values.ravel())))
            return values

    with h5py.File(path, "r") as file:
        names = tuple(name for name in file if not name.startswith("#"))
    return Arrays(path, "a MATLAB file", names, load)
