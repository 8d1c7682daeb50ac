"""Simulated scans, projected from a finer grid than the one that they are reconstructed on."""

import math
from dataclasses import replace

import numpy as np

from torchpet.errors import InputError, integer, number
from torchpet.errors.limits import MAX_SIDE, check_size
from torchpet.grid import Grid
from torchpet.grid.image import Image
from torchpet.kernels.fwhm import FWHM_PER_SIGMA
from torchpet.scan import Scan
from torchpet.scan.line_integrals import line_integrals
from torchpet.simulation.phantoms import OVERSAMPLING, block_mean
from torchpet.simulation.subject import Subject, image_subject, oversampled, phantom_subject

_RAYS_PER_BIN = 2
_MOST_COUNTS = 1e15


def simulate(
    phantom: str = "brain",
    *,
    variant: int = 0,
    image: Image | None = None,
    normalize: bool = False,
    image_size: int | None = None,
    pixel_size: float | None = None,
    length_unit: str = "mm",
    planes: int | None = None,
    first_plane: int | None = None,
    views: int = 60,
    bins: int | None = None,
    counts: float = 450_000,
    factor: float | None = None,
    background_fraction: float = 0.0,
    attenuation: bool = False,
    fwhm: float = 0.0,
    seed: int = 0,
) -> Scan:
    """Draw y ~ Poisson(K exp(-A mu) A u + background) for a phantom, or an image in memory.

    :func:`torchpet.jobs.simulate.simulate` describes the options, and reads images from files.
    """
    if image_size is not None:
        most = MAX_SIDE // OVERSAMPLING
        image_size = integer("simulation.image_size", image_size, least=1, most=most)
    if pixel_size is not None:
        pixel_size = number("simulation.pixel_size", pixel_size, above=0)
    if planes is not None:
        planes = integer("simulation.planes", planes, least=1, most=MAX_SIDE)
    views = integer("simulation.views", views, least=1)
    counts = number("simulation.counts", counts, above=0, most=_MOST_COUNTS)
    share = number("simulation.background_fraction", background_fraction, least=0, below=1)
    rng = np.random.default_rng(integer("seed", seed, least=0))
    for name, flag in (("normalize", normalize), ("attenuation", attenuation)):
        if not isinstance(flag, bool):
            raise InputError(f"simulation.{name} must be true or false; got {flag!r}.")
    if image is not None and image.affine is None and pixel_size is None:
        length_unit = "pixel"
    _check_length_unit(length_unit, pixel_size, attenuation)

    if image is None:
        if normalize or first_plane is not None:
            raise InputError(
                "simulation.normalize and simulation.first_plane apply to simulation.image only."
            )
        variant = integer("simulation.variant", variant, least=0)
        subject = phantom_subject(phantom, image_size, pixel_size, planes, variant)
    else:
        in_mm = pixel_size if length_unit == "mm" else None
        subject = image_subject(image, image_size, in_mm, planes, first_plane, normalize=normalize)
    if length_unit == "pixel":
        subject = replace(subject, grid=_in_pixels(subject.grid))
    grid = subject.grid
    if max(grid.shape[-2:]) > MAX_SIDE // OVERSAMPLING:
        raise InputError(
            f"A simulated image is at most {MAX_SIDE // OVERSAMPLING} pixels a side, not "
            f"{max(grid.shape[-2:])}. Set simulation.image_size."
        )

    if bins is None:  # the diagonal and a margin: 185 for 128 x 128
        bins = 2 * math.ceil(math.hypot(*grid.shape[-2:]) / 2) + 3
    bins = integer("simulation.bins", bins, least=1)
    check_size("The sinogram", (*grid.shape[:-2], views, bins))
    angles = np.arange(views) * np.pi / views
    positions = (np.arange(bins) - (bins - 1) / 2) * grid.pixel_size
    fwhm = number("simulation.fwhm", fwhm, least=0, most=grid.pixel_size * max(grid.shape[-2:]))
    truth, emitted, survival = _project(subject, angles, positions, fwhm, attenuation)

    trues = float((survival * emitted).sum())
    if not trues > 0:
        raise InputError("No line crosses any activity. Raise simulation.bins.")
    if factor is None:
        factor = counts * (1 - share) / trues
    factors = number("simulation.factor", factor, above=0, most=_MOST_COUNTS / trues) * survival
    background = np.full(emitted.shape, factor * trues * share / (1 - share) / emitted.size)
    prompts = rng.poisson(factors * emitted + background)
    if not prompts.any():
        raise InputError("The scan has no counts. Raise simulation.counts or simulation.factor.")
    unit = image.unit if image is not None and not normalize else None
    return Scan(
        prompts,
        angles,
        positions,
        grid,
        factors=factors,
        background=background if share else None,
        truth=truth,
        activity_unit=unit or "a.u.",
        length_unit=length_unit,
    )


def _check_length_unit(length_unit: str, pixel_size: float | None, attenuation: bool) -> None:
    if length_unit not in ("mm", "pixel"):
        raise InputError(f"simulation.length_unit must be mm or pixel; got {length_unit!r}.")
    if length_unit == "pixel" and pixel_size not in (None, 1):
        raise InputError("With simulation.length_unit=pixel, simulation.pixel_size can only be 1.")
    if length_unit == "pixel" and attenuation:
        raise InputError(
            "simulation.attenuation needs lengths in mm. "
            "Set simulation.pixel_size and simulation.length_unit=mm."
        )


def _in_pixels(grid: Grid) -> Grid:
    return Grid(grid.shape, 1.0, grid.plane_spacing / grid.pixel_size, grid.placement)


def _project(
    subject: Subject, angles: np.ndarray, positions: np.ndarray, fwhm: float, attenuation: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The truth, its line integrals averaged across each bin, and the chance of escape."""
    grid, fine = subject.grid, oversampled(subject.grid)
    offsets = ((np.arange(_RAYS_PER_BIN) + 0.5) / _RAYS_PER_BIN - 0.5) * grid.pixel_size
    rays = (positions[:, None] + offsets).ravel()

    def project(plane: np.ndarray) -> np.ndarray:
        sinogram = np.asarray(line_integrals(plane, fine, angles, rays), np.float64)
        return sinogram.reshape(len(angles), len(positions), -1).mean(axis=2)

    truth, emitted, survival = [], [], []
    for activity, mu in subject.planes:
        truth.append(block_mean(activity))
        if fwhm:
            from scipy.ndimage import gaussian_filter

            sigma = fwhm / FWHM_PER_SIGMA / fine.pixel_size
            activity = gaussian_filter(activity, sigma, mode="constant")
        emitted.append(np.maximum(project(activity), 0))
        survival.append(np.exp(-project(mu)) if attenuation else np.ones_like(emitted[-1]))
    shape = (*grid.shape[:-2], len(angles), len(positions))
    return np.reshape(truth, grid.shape), np.reshape(emitted, shape), np.reshape(survival, shape)
