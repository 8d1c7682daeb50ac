"""Realistic objects: with texture, gradients and a wide range of uptake, as PET images have.

The default's constants are fitted on the built-in phantoms and the ``FITTED`` kinds. The
``REPORTED`` kinds only ever score it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter

from experiments.regions.objects import FINE, Subject
from experiments.regions.scanner import block_mean, scan_from
from torchpet import Grid, Scan
from torchpet.kernels.fwhm import FWHM_PER_SIGMA
from torchpet.simulation.canvas import WATER

COUNTS = (30_000, 150_000, 600_000, 3_000_000)
_BACKGROUND = 0.25

#: The fine activity, and the fine attenuation per mm.
Drawn = tuple[np.ndarray, np.ndarray]


def _as_imaged(s: Subject, activity: np.ndarray, fwhm: float, grain: float = 0.0) -> np.ndarray:
    """As a scanner of this resolution would show it. ``grain`` is its noise at an activity of 1."""
    smooth = gaussian_filter(activity, fwhm / FWHM_PER_SIGMA * FINE / s.grid.pixel_size)
    return (smooth + grain * np.sqrt(smooth) * s.field(fwhm / FWHM_PER_SIGMA)).clip(0)


def cortex(grid: Grid, seed: int) -> Drawn:
    """A head with sharp, thin folds."""
    s = Subject("head", grid, seed)
    return _as_imaged(s, s.activity(0), s.rng.uniform(0, 3)), s.mu


def folds(grid: Grid, seed: int) -> Drawn:
    """A small head whose grey matter is a dense maze, much of it finer than the counts resolve."""
    s = Subject("head", grid, seed)
    depth = 1 - np.hypot(s.x / 0.6, s.y / 0.75) + 0.02 * s.field(15)
    maze = s.field(s.rng.uniform(2.5, 4))
    grey = (np.abs(maze) < 0.8) & (depth < 0.4) | (depth < 0.05) & (maze < 0.8)
    activity = np.where(grey, 4 * np.exp(0.15 * s.field(15)), 1.0) * (depth > 0)
    activity[(maze > 1.2) & (depth < 0.3) | s.oval(0, 0, 0.1, 0.2)] *= 0.1
    return _as_imaged(s, activity, s.rng.uniform(3, 5)), WATER * (depth > -0.1)


def atlas(grid: Grid, seed: int) -> Drawn:
    """The mean of six smoothed heads."""
    heads = [Subject("head", grid, 100 * seed + n) for n in range(6)]
    mean = np.mean([s.activity(0) for s in heads], 0)
    return _as_imaged(heads[0], mean, heads[0].rng.uniform(6, 12)), heads[0].mu


def limbs(grid: Grid, seed: int) -> Drawn:
    """Two thighs, with an uneven tumour that is 8 to 30 times as hot as muscle."""
    s = Subject("torso", grid, seed)
    legs = [s.oval(side * 0.44, 0, 0.38, 0.42) for side in (-1, 1)]
    muscle = s.oval(-0.44, 0, 0.3, 0.33) | s.oval(0.44, 0, 0.3, 0.33)
    activity = (0.45 * np.any(legs, 0) + 0.55 * muscle) * np.exp(0.2 * s.field(20))
    for side in (-1, 1):
        activity[s.oval(side * 0.3, -0.12, 0.025, 0.025)] = 3
    size = s.rng.uniform(0.08, 0.2)
    tumour = np.hypot(s.x - 0.48, s.y - 0.06) < size * np.exp(0.2 * s.field(12))
    activity[tumour] = (s.rng.uniform(8, 30) * np.exp(0.4 * s.field(8)))[tumour]
    return _as_imaged(s, activity, s.rng.uniform(7, 11), 0.1), WATER * np.any(legs, 0)


def abdomen(grid: Grid, seed: int) -> Drawn:
    """Organs and lesions, as a clinical image shows them."""
    s = Subject("abdomen", grid, seed)
    return _as_imaged(s, s.activity(0), s.rng.uniform(6, 10), 0.1), s.mu


def chest(grid: Grid, seed: int) -> Drawn:
    """Lungs, a heart and lesions, blurred a little, under a gradient from front to back."""
    s = Subject("torso", grid, seed)
    return _as_imaged(s, s.activity(0) * np.exp(0.4 * s.y), s.rng.uniform(3, 6), 0.05), s.mu


def striatum(grid: Grid, seed: int) -> Drawn:
    """A head with a dopamine tracer: hot nuclei that fade toward the back, in a faint cortex."""
    s = Subject("head", grid, seed)
    nuclei = np.zeros(s.x.shape, bool)
    for side in (-1, 1):
        nuclei |= s.oval(side * 0.3, -0.04, 0.06, 0.16) | s.oval(side * 0.16, -0.27, 0.055, 0.09)
    activity = np.where(nuclei, 7 * np.exp(-2 * s.y), np.sqrt(s.activity(0)))
    return _as_imaged(s, activity, s.rng.uniform(3, 7), 0.05), s.mu


#: Each kind, with its field of view in mm.
Kinds = dict[str, tuple[Callable[[Grid, int], Drawn], float]]
FITTED: Kinds = {
    "cortex": (cortex, 240),
    "folds": (folds, 240),
    "atlas": (atlas, 240),
    "limbs": (limbs, 400),
}
REPORTED: Kinds = {"abdomen": (abdomen, 380), "chest": (chest, 380), "striatum": (striatum, 240)}


def scan_of(kind: str, counts: float, seed: int, size: int = 128, views: int = 60) -> Scan:
    """A scan with attenuation, scatter and randoms, projected from a finer grid than its truth."""
    draw, width = (FITTED | REPORTED)[kind]
    grid = Grid((size, size), width / size)
    activity, mu = draw(grid, seed)
    rng = np.random.default_rng([seed, 1])
    scan = scan_from(activity, mu, grid, counts, _BACKGROUND, views, rng)
    return replace(scan, truth=block_mean(activity, grid.shape))
