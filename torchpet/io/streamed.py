"""Writing a list whose columns come block by block."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchpet.scan.columns import StreamedColumn

_NPY = np.lib.format


def save_streamed(file: Path, arrays: Mapping[str, Any]) -> None:
    """As ``numpy.savez``, but any of the arrays may be a ``StreamedColumn``."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                if not isinstance(values, StreamedColumn):
                    _NPY.write_array(member, np.asarray(values), allow_pickle=False)
                    continue
                header = {"descr": values.dtype.str, "fortran_order": False, "shape": values.shape}
                _NPY.write_array_header_1_0(member, header)
                for block in values.blocks():
                    member.write(block.data)
