"""What every rank does for a request, rank 0 included, and in the same order."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpet.errors import InputError
from torchpet.grid import Grid
from torchpet.io.scans import read_scan
from torchpet.model.data_term import DataTerm
from torchpet.model.unknowns import Slopes
from torchpet.ranks.group import Group
from torchpet.ranks.place import reading_among
from torchpet.scan import Events, Lines, ParallelBeam, Scan
from torchpet.scan.share import COLUMNS, Share

GEOMETRIES = {kind.__name__: kind for kind in (ParallelBeam, Lines, Events)}
#: The sums over a share, each an image or a batch of them, or a number.
SUMS = ("sensitivity", "total_counts", "back_projected_ratio")


def read(group: Group, path: str, options: Mapping[str, Any]) -> Scan:
    with reading_among(group):
        return read_scan(path, **options)


def share_of(scan: Scan, rank: int, ranks: int) -> dict[str, Any]:
    """Of a scan that is held whole, as a message: its views, or the rows of its first axis."""
    is_sinogram = scan.angles is not None
    if (rows := scan.counts.shape[-2 if is_sinogram else 0]) < ranks:
        raise InputError(f"The scan has only {rows} views or lines for {ranks} ranks. Use fewer.")
    own = slice(rank, None, ranks)
    lines = {
        name: values[own] if name in (*COLUMNS, "angles", "first", "second") else values
        for name, values in scan.geometry.arrays().items()
    }
    data = {name: getattr(scan, name) for name in ("counts", "factors", "background", "mask")}
    where = (..., own, slice(None)) if is_sinogram else own
    factor_sum = scan.counts.size if scan.factors is None else scan.factors.sum()
    return {
        "kind": next(name for name, kind in GEOMETRIES.items() if isinstance(scan.geometry, kind)),
        "lines": lines,
        "data": {name: np.ascontiguousarray(x[where]) for name, x in data.items() if x is not None},
        "grid": [scan.grid.shape, scan.grid.pixel_size, scan.grid.plane_spacing],
        "units": {"activity_unit": scan.activity_unit, "length_unit": scan.length_unit},
        "list": scan.of_a_list(),
        "share": [rank, ranks, scan.counts.size, factor_sum],
    }


def scan_of(share: Mapping[str, Any]) -> Scan:
    """The scan in a message from ``share_of``. It may have no counts."""
    shape, *spacing = share["grid"]
    grid, geometry = Grid(tuple(shape), *spacing), GEOMETRIES[share["kind"]](**share["lines"])
    ones = np.ones(share["data"]["counts"].shape)
    scan = Scan(ones, grid=grid, geometry=geometry, **share["units"], **share["list"])
    return scan.with_bins(**share["data"], share=Share(*share["share"]))


def to_wire(batch: Tensor) -> Tensor:
    """With the chains innermost, as the fast path has them already."""
    return batch.movedim(0, -1).contiguous()


def from_wire(batch: Tensor) -> Tensor:
    return batch.movedim(-1, 0)


def evaluate(
    group: Group, term: DataTerm, image: Tensor, value: bool, gradient: bool, slopes: Slopes
) -> tuple[Tensor, Tensor, Slopes]:
    """Φ, its gradient and the ``slopes``, which come as zeros. Only rank 0 gets the sums."""
    total, pull = DataTerm.evaluate(
        term, image, value=value, gradient=gradient, slopes=slopes or None
    )
    if gradient:
        pull = from_wire(group.reduce(to_wire(pull)))
    if value:
        total = group.reduce(total.contiguous())
    return total, pull, {name: group.reduce(x.contiguous()) for name, x in slopes.items()}


def summed(group: Group, term: DataTerm, name: str, images: list[Tensor]) -> Tensor:
    """One of ``SUMS``, the ``information`` at the first image times the second, or the noise."""
    if name == "counting_noise":
        generator = torch.Generator(images[0].device)
        own = DataTerm.counting_noise(term, images[0], generator.set_state(images[1]))
        images[1].copy_(generator.get_state())
    elif name == "information":
        own = DataTerm.information(term, images[0])(images[1])
    else:
        own = {known: getattr(DataTerm, known) for known in SUMS}[name](term, *images)
    if not own.ndim:
        return group.reduce(own.to(torch.float64, copy=True)).to(own)
    return from_wire(group.reduce(to_wire(own)))
