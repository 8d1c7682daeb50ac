"""A mu-map's place, held against the counts.

Activity lies in matter, so lines that miss the map have few counts. And corrected projections of
any activity have one total in every view and a centroid that follows a sinusoid; a map is
misplaced if they do not, but would with the map mirrored or shifted.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from torchpet.physics.consistency.notes import warn_and_note
from torchpet.physics.consistency.pooling import Pooled, Sums, pool_lines, pool_planes
from torchpet.scan import ParallelBeam, Scan
from torchpet.scan.line_integrals import line_integrals
from torchpet.scan.mu_map import MuMap

_MATTER, _MARGIN = 0.0005, 5.0  # per mm, well below lung; mm, by which a scanner blurs
# A line is hot above this share of the usual rate: with a background, and with scatter left in.
_HOT = (0.25, 0.4)
_SHARE, _OF_A_SLAB = 0.01, 0.5  # of the counts, on hot lines that miss the map
_COARSE = 0.01  # the error that pooling leaves in a view's total
_BETTER = 5  # times less misfit, for another place to be named
_SHIFTS = np.arange(-4, 5) / 10  # of the body's radius
_REMEDY = "Check its position and orientation, and register it to the scan."


def check_planes(
    bins: dict[str, np.ndarray], geometry: ParallelBeam, mu: MuMap, scatter_left_in: bool
) -> None:
    """``bins`` are the sinograms, before the map has multiplied their factors."""
    beside = _outline(mu).integrals(geometry) < _MATTER
    lines = geometry.angles, geometry.bin_positions
    _check(pool_planes(bins, *lines, mu.grid.plane_spacing, beside), mu, scatter_left_in)


def check_lines(scan: Scan, sample: np.ndarray | None, scatter_left_in: bool) -> None:
    """Check the scan's map, if it is from a user's file. A list needs a ``sample`` for that."""
    mu, is_list = scan.mu_map, scan.sensitivity is not None
    if mu is None or not mu.source or is_list and (sample is None or not len(sample)):
        return
    outline = _outline(mu)
    pooled = pool_lines(scan, sample, mu.survival, lambda *x: outline.survival(*x) > 1 - _MATTER)
    _check(pooled, mu, scatter_left_in)


def _outline(mu: MuMap) -> MuMap:
    from scipy.ndimage import maximum_filter

    size = 1 + 2 * int(_MARGIN / mu.grid.pixel_size)
    grown = maximum_filter(mu.mu > _MATTER, size, axes=(-2, -1))
    return MuMap(grown * _MATTER, mu.grid, mu.centre)


def _check(pooled: Pooled, mu: MuMap, scatter_left_in: bool) -> None:
    with np.errstate(all="ignore"):
        floor = _floor(pooled.every)
        share = _uncovered(pooled, floor, _HOT[scatter_left_in])
        move = _better_place(pooled, floor, mu)
    if share:
        warn_and_note(
            f"{mu.source} does not cover the activity: {share} lie on lines that miss it"
            + (
                f", and it fits them better {move}. "
                if move
                else ". It may be cut short, shifted or mirrored. "
            )
            + _REMEDY
        )
    elif move and move.startswith("mirrored"):  # scatter that is left in can pass for a shift
        warn_and_note(f"{mu.source} seems misplaced: it fits the counts better {move}. {_REMEDY}")


def _floor(sums: Sums) -> float:
    """The rate of any randoms that are not in the background: the least at any distance."""
    factors = sums.factors.sum(axis=(0, 1))
    rates = sums.net.sum(axis=(0, 1))[factors > 0] / factors[factors > 0]
    return max(float(np.percentile(rates, 5)), 0) if len(rates) else 0


def _uncovered(pooled: Pooled, floor: float, hot_share: float) -> str | None:
    """The counts on hot lines beside the map, in words, if there are many."""
    every, beside = pooled.every, pooled.beside
    net, missed = (sums.net - floor * sums.factors for sums in (every, beside))
    usual = np.sum((net**2 - every.variance) / every.factors, where=every.factors > 0) / net.sum()
    if not (usual > 0 and net.sum() > 0):
        return None
    hot = (missed > hot_share * usual * beside.factors) & (missed**2 > 9 * beside.variance)
    missed, net = missed.sum(axis=(1, 2), where=hot & (beside.factors > 0)), net.sum(axis=(1, 2))
    if missed.sum() > _SHARE * net.sum():
        return f"{min(missed.sum() / net.sum(), 1):.0%} of the counts"
    if ((missed > _OF_A_SLAB * net) & (net > 0.1 * net.max())).any():
        return "most counts of some planes"
    return None


def _better_place(pooled: Pooled, floor: float, mu: MuMap) -> str | None:
    """How to move the map so that the corrected views agree, if they do not as it lies."""
    sums, s = pooled.every, pooled.positions
    views = (sums.factors > 0).mean(axis=2).min(axis=0) > 0.5
    if views.sum() < 6 or len(s) < 8:
        return None
    angles, factors = pooled.angles[views], sums.factors[:, views]
    rate = _filled(sums.net[:, views] / factors - floor) * np.gradient(s)
    variance = _filled(sums.variance[:, views] / factors**2) * np.gradient(s) ** 2
    area = (mu.mu > _MATTER).sum(axis=(-2, -1)).max() * mu.grid.pixel_size**2
    radius = float(np.sqrt(area / np.pi))
    free = len(rate) * (2 * len(angles) - 3)
    waves = (np.ones((len(angles), 1)), np.column_stack([np.cos(angles), np.sin(angles)]))

    def misfit(integrals: np.ndarray) -> float:
        gain, total = np.exp(integrals), 0.0
        coarse = (_COARSE * (rate * gain).sum(axis=2).mean(axis=1)) ** 2
        for arm, wave in zip((np.ones_like(s), s / radius), waves, strict=True):
            moments = (rate * gain) @ arm
            noise = ((variance * gain**2) @ arm**2).mean(axis=1) + coarse + 1e-300
            rest = moments - moments @ wave @ np.linalg.pinv(wave)
            total += float(((rest**2).sum(axis=1) / noise).sum())
        return total

    places = _places(mu, angles, s, pooled.borders, radius)
    if not (given := misfit(next(places)[1])) > 2 * free + 30:
        return None
    # A mirror is the likelier mistake, so a shift has to do better.
    scores = {name: misfit(x) * (1 + name.startswith("shifted") / 4) for name, x in places}
    best = min(scores, key=lambda name: scores[name])
    return best if max(scores[best] - free, free / 5) * _BETTER < given - free else None


def _filled(values: np.ndarray) -> np.ndarray:
    """Cells with no line take their value from their neighbours in the view."""
    columns, known = np.arange(values.shape[-1]), np.isfinite(values)
    for row in map(tuple, np.argwhere(~known.all(axis=-1))):
        values[row] = np.interp(columns, columns[known[row]], values[row][known[row]])
    return values


def _places(
    mu: MuMap, angles: np.ndarray, s: np.ndarray, borders: np.ndarray, radius: float
) -> Iterator[tuple[str, np.ndarray]]:
    """The map's integrals in each cell: as it lies, and then moved in each way."""
    volume = mu.mu.reshape(-1, *mu.mu.shape[-2:])
    z = (np.arange(len(volume)) - (len(volume) - 1) / 2) * mu.grid.plane_spacing + mu.centre[2]
    weights = ((z >= borders[:-1, None]) & (z < borders[1:, None])).astype(np.float32)
    slabs = np.tensordot(weights / np.maximum(weights.sum(axis=1, keepdims=True), 1), volume, 1)
    width = np.hypot(*volume.shape[1:]) * mu.grid.pixel_size / 2 + mu.grid.pixel_size
    fine, step = np.linspace(-width, width, 257, retstep=True)
    directions = np.column_stack([np.cos(angles), np.sin(angles)])

    def at(projections: np.ndarray, centre: np.ndarray) -> np.ndarray:
        index = ((s - (directions @ centre)[:, None] + width) / step).clip(0, len(fine) - 1.001)
        view, low, part = np.arange(len(angles))[:, None], index.astype(int), index % 1
        return projections[:, view, low] * (1 - part) + projections[:, view, low + 1] * part

    own = line_integrals(slabs, mu.grid, angles, fine)
    yield "", at(own, mu.centre[:2])
    for x, y in itertools.product((1, -1), repeat=2):
        turned = own if x == y == 1 else line_integrals(slabs[:, ::y, ::x], mu.grid, angles, fine)
        integrals = at(turned, mu.centre[:2] * [x, y])
        for along in (1, -1)[: len(slabs)]:
            axes = zip(("columns", "rows", "planes"), (x, y, along), strict=True)
            if names := " and ".join(name for name, sign in axes if sign < 0):
                yield f"mirrored, with its {names} reversed", integrals[::along]
    for x, y in itertools.product(_SHIFTS * radius, repeat=2):
        if x or y:
            name = f"shifted by about {round(x)} mm in x and {round(y)} mm in y"
            yield name, at(own, mu.centre[:2] + [x, y])
