"""Keeping one rank's share of a list as it is read, and writing the shares as one file."""

import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from torchpet.ranks.place import Readers
from torchpet.scan import Scan
from torchpet.scan.share import COLUMNS, Share

_NPY = np.lib.format


def as_share(scan: Scan, group: Readers) -> Scan:
    """This rank's events, with what the ranks together know of the whole list."""
    if group.size == 1:
        return scan
    events = scan.counts.size
    factors = events if scan.factors is None else scan.factors.sum()
    sums = group.sum(np.array([events, factors, np.any(scan.counts % 1)], float))
    pooled, by_crystal = group.sum(scan.fitted_counts()), group.sum(scan.counts_by_crystal())
    whole = (int(sums[0]), float(sums[1]), not sums[2], pooled, by_crystal)
    return scan.with_bins(share=Share(group.rank, group.size, *whole))


def write_shares(file: Path, arrays: Mapping[str, np.ndarray], scan: Scan) -> None:
    """Write ``arrays`` as ``numpy.savez`` does, but with all ranks' rows in the list's columns."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, own in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                if name not in COLUMNS:
                    _NPY.write_array(member, own, allow_pickle=False)
                    continue
                shape, pieces = scan.whole_column(name)
                header = {"descr": own.dtype.str, "fortran_order": False, "shape": shape}
                _NPY.write_array_header_1_0(member, header)
                for piece in pieces:
                    member.write(piece.astype(own.dtype, copy=False).data)
