"""Whether the list-mode likelihood is right for a user's components, found by trying it.

A list replaces its empty bins by the sensitivity. That is exact for some operators and likelihoods
and not for others, and their code cannot be read. So a few of the scan's lines are given counts,
and the gradients of those counts as bins and as a list are compared.
"""

import numpy as np
import torch
from torch import Tensor

from torchpet.model.data.all_lines import AllLines, as_bins, timing_of
from torchpet.model.data.binned import BinnedData
from torchpet.model.data.list_mode import ListModeData
from torchpet.model.data.term import DataTerm
from torchpet.model.forward.model import Parts
from torchpet.scan import Lines, Scan

_LINES, _CHAINS = 256, 3
_TOLERANCE = 1e-5  # in float64, with room for a component that rounds to float32

#: What a component raises if it fits only the very bins of its scan.
_MISFITS = (ValueError, RuntimeError, IndexError, AttributeError)


def holds_for(scan: Scan, parts: Parts, with_lines: bool) -> bool | None:
    """None if the components cannot be set up on other bins than the scan's own."""
    parts = parts._replace(device="cpu", dtype=torch.float64)
    try:
        bins, events = _trial_scans(scan)
        lines = AllLines(bins, np.ones(bins.counts.shape)) if with_lines else None
        wanted = _gradients(BinnedData(bins, parts), bins)
    except _MISFITS:
        return None
    try:
        found = _gradients(ListModeData(events, parts, lines), bins)
    except _MISFITS:
        return False
    pairs = zip(found, wanted, strict=True)
    return all((ours - theirs).norm() <= _TOLERANCE * theirs.norm() for ours, theirs in pairs)


def _trial_scans(scan: Scan) -> tuple[Scan, Scan]:
    """Some lines with a count or two each at a flat image of ones, as bins and as a list."""
    geometry, random = scan.geometry.pieces()[0][1], np.random.default_rng(0)
    first, second = (ends.reshape(-1, ends.shape[-1]) for ends in geometry.lines())
    timing = timing_of(scan.with_bins(geometry=geometry))

    def lines(chosen: np.ndarray) -> Lines:
        own = {k: v.ravel()[chosen] if k == "tof" else v for k, v in timing.items()}
        return Lines(first[chosen], second[chosen], **own)

    chosen = random.choice(len(first), min(_LINES, len(first)), replace=False)
    flat = torch.ones(1, *scan.grid.shape, dtype=torch.float64)
    lengths = lines(chosen).projection(scan.grid).project(flat)[0].numpy()
    chosen, longest = chosen[lengths > 0.1 * lengths.max()], lengths.max()
    factors, background = random.uniform(0.5, 1.5, (2, len(chosen))) / [[longest], [3]]
    counts = random.poisson(1.5, len(chosen))
    bins = as_bins(
        scan, geometry=lines(chosen), counts=counts * 1.0, factors=factors, background=background
    )
    sensitivity = bins.geometry.projection(scan.grid).back_project(torch.tensor(factors)[None])
    each = np.repeat(np.arange(len(chosen)), counts)
    events = bins.with_bins(
        geometry=lines(chosen[each]),
        counts=np.ones(len(each)),
        factors=factors[each],
        background=background[each],
        sensitivity=sensitivity[0].numpy(),
        background_total=float(background.sum()),
    )
    return bins, events


def _gradients(data: DataTerm, scan: Scan) -> list[Tensor]:
    """With respect to the image and each unknown, at random values of both."""
    generator = torch.Generator().manual_seed(0)

    def uniform(shape: tuple[int, ...]) -> Tensor:
        return torch.rand(_CHAINS, *shape, generator=generator, dtype=torch.float64)

    at = {name: uniform(unknown.shape) - 0.5 for name, unknown in data.unknowns.by_name.items()}
    into = {name: torch.zeros_like(white) for name, white in at.items()}
    image = 0.5 + uniform(scan.grid.shape)
    return [data.evaluate(image, at, value=False, gradient=True, into=into)[1], *into.values()]
