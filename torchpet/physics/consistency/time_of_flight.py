"""Catching a time of flight in the wrong unit, or with the wrong sign."""

import math

import numpy as np

from torchpet.errors import InputError
from torchpet.physics.consistency.oblique import some_events
from torchpet.physics.events import EventPiece
from torchpet.scan import Events, Scan
from torchpet.scan.oblique import ObliqueSinograms
from torchpet.scan.scanner import Scanner

_BEYOND = 0.1  # of the trues, which cannot come from outside the scanner
_TESTED = 40_000  # events, which show a wrong sign by 8 sd or more in a head
_STEPS = 4  # of MLEM
_STRAY = 0.02  # of the mean: a floor under θ, so that no single event decides
_SIGMAS = 5


def refuse_picoseconds(events: EventPiece, scanner: Scanner, tof_fwhm: float | None) -> None:
    if events.tof is None:
        return
    radius = float(scanner.radii.max())
    beyond = np.abs(events.tof) > radius
    if events.delayed.any():
        delayeds = beyond.sum(where=events.delayed)
        excess, trues = beyond.sum() - 2 * delayeds, len(beyond) - 2 * events.delayed.sum()
        suspect = excess > _BEYOND * max(trues, 0) + _SIGMAS * math.sqrt(beyond.sum())
    else:  # randoms may lie anywhere, and may be half of all
        suspect = beyond.mean() > 3 * _BEYOND
    if suspect or (tof_fwhm or 0) > 1.5 * radius and beyond.mean() > _BEYOND:
        raise InputError(
            f"{beyond.mean():.0%} of its tof offsets lie beyond the scanner's radius of "
            f"{radius:.0f} mm, so they look like picoseconds. Give tof, tof_fwhm and tof_window "
            "in mm: 1 ps is 0.1499 mm."
        )


def sign_note(scan: Scan) -> list[str]:
    """Reconstruct some events without their time of flight, and let others choose its sign."""
    import torch

    from torchpet.kernels.separable import blur
    from torchpet.scan.geometry import Lines

    if isinstance(scan.geometry, ObliqueSinograms) and scan.geometry.tof is not None:
        scan = some_events(scan, scan.geometry, 2 * _TESTED - 1)
    geometry, grid = scan.geometry, scan.grid
    if not isinstance(geometry, Events | Lines) or geometry.timing.offsets is None:
        return []
    timing, step = geometry.timing, 1 + scan.counts.size // (2 * _TESTED)

    def some(values: np.ndarray, start: int) -> np.ndarray:
        return values[start :: 2 * step]

    def ends(start: int) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(geometry, Events):
            return Events(geometry.crystals, some(geometry.pairs, start)).lines()
        return some(geometry.first, start), some(geometry.second, start)

    def tensor(values: np.ndarray) -> torch.Tensor:
        return torch.tensor(values, dtype=torch.float32)[None]

    plain, counts = Lines(*ends(0)).projection(grid), tensor(some(scan.counts, 0))
    seen = tensor(np.asarray(scan.sensitivity))
    seen = seen / seen.max()
    image, sigmas = (seen > 0).float(), [1.0] * len(grid.shape)
    for _ in range(_STEPS):
        means = plain.project(image)
        pulled = plain.back_project(counts / (means + _STRAY * means.mean()))
        image = blur(image * pulled, sigmas) / blur(seen, sigmas).clamp_min(0.05)
    offsets, counts = some(geometry.timing.offsets, step), tensor(some(scan.counts, step))
    given, reversed_ = (
        Lines(*ends(step), sign * offsets, timing.fwhm, timing.bin).projection(grid).project(image)
        for sign in (1, -1)
    )
    floor = _STRAY * given.mean() + 1e-30
    gains = torch.log((reversed_ + floor) / (given + floor))
    if not (counts * gains).sum() > _SIGMAS * (counts * gains**2).sum().sqrt():
        return []
    return [
        "The counts fit better with the sign of the time of flight reversed. `tof` must be "
        "positive toward the second end of each line; if it is not, the image is wrong."
    ]
