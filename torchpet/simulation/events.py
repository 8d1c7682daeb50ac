"""Simulated lists of events."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchpet.errors import InputError, integer, number
from torchpet.errors.limits import MAX_EVENTS, MAX_SIDE, check_events, check_size
from torchpet.grid.image import Image
from torchpet.kernels.fwhm import FWHM_PER_SIGMA
from torchpet.physics.acquisition import Acquisition
from torchpet.physics.events import EventPiece, EventsInMemory
from torchpet.scan.scanner import DECAYS, Scanner
from torchpet.simulation.compton import EnergyWindow
from torchpet.simulation.phantoms import OVERSAMPLING, block_mean
from torchpet.simulation.photons import Counted, Photons
from torchpet.simulation.ring import Ring
from torchpet.simulation.scattering import ScatteringPhotons
from torchpet.simulation.subject import Subject, image_subject, phantom_subject
from torchpet.simulation.tracer import Tracer

_SIDE = 48  # pixels, and half as many planes: a head that converges in minutes
_LAYERS = 2  # of a phantom in each plane
_PIECE = 2**16  # decays followed at once, which stay in the cache
_LEAST_YIELD = 1e-4  # counts for each decay followed, below which a simulation would not end
_WINDOW_MARGIN = 4  # sd of the time of flight, beyond the ring on either side


class Simulated(NamedTuple):
    events: Acquisition
    mu: np.ndarray | None  # per mm, on the list's grid
    #: How often each event's two photons scattered in all: 0 for trues, randoms and delayeds.
    scatterings: np.ndarray
    #: The list's decays/mm³ for 1 Bq/mL, if it was given a concentration.
    per_concentration: float | None

    def in_its_own_unit(self) -> Acquisition:
        """The events, calibrated to Bq/mL if they were given a concentration."""
        if (factor := self.per_concentration) is None:
            return self.events
        truth = np.asarray(self.events.truth) / factor
        return replace(self.events, calibration=factor, truth=truth, activity_unit="Bq/mL")


def simulate_events(
    phantom: str = "brain",
    *,
    variant: int = 0,
    image: Image | None = None,
    image_size: int | None = None,
    pixel_size: float | None = None,
    planes: int | None = None,
    first_plane: int | None = None,
    counts: float = 450_000,
    background_fraction: float = 0.0,
    attenuation: bool = False,
    fwhm: float = 0.0,
    tof_fwhm: float = 0.0,
    seed: int = 0,
    scatter: bool = False,
    energy_window: list[float] | None = None,
    energy_resolution: float | None = None,
    duration: float = 600.0,
    half_life: float | None = None,
    branching_ratio: float | None = None,
    concentration: float | None = None,
) -> Simulated:
    """:func:`torchpet.jobs.simulate.simulate` describes the options."""
    counts = number("simulation.counts", counts, above=0, most=MAX_EVENTS)
    share = number("simulation.background_fraction", background_fraction, least=0, below=1)
    if not isinstance(attenuation, bool):
        raise InputError(f"simulation.attenuation must be true or false; got {attenuation!r}.")
    energies = _energies(scatter, attenuation, energy_window, energy_resolution)
    tracer = Tracer.of(duration, half_life, branching_ratio, concentration)
    rng = np.random.default_rng(integer("seed", seed, least=0))
    trues, randoms, delayeds = rng.poisson(counts * np.array([1 - share, share, share])).tolist()
    if not trues:
        raise InputError("The scan has no counts. Raise simulation.counts.")
    try:
        check_events(total := trues + randoms + delayeds)
    except InputError as error:
        cause = str(error).rpartition(". ")[0]
        raise InputError(f"The list is too long: {cause}. Lower simulation.counts.") from None

    subject = _subject(phantom, variant, image, image_size, pixel_size, planes, first_plane)
    grid = subject.grid
    check_size("The finer image", (_LAYERS, *grid.shape, OVERSAMPLING**2))
    ring = Ring(grid)
    sigma = number("simulation.fwhm", fwhm, least=0, most=ring.radius) / FWHM_PER_SIGMA
    tof_fwhm = number("simulation.tof_fwhm (in mm)", tof_fwhm, least=0, most=ring.radius)
    activity, mu = (np.array(x, np.float32) for x in zip(*subject.planes, strict=True))
    if not activity.any():
        raise InputError("There is no activity in the grid. Raise simulation.image_size.")

    pairs, tof = np.empty((total, 2), np.int32), np.empty(total, np.float32)
    scatterings = np.zeros(total, np.uint8)
    if energies is None:
        photons = Photons(activity, mu if attenuation else None, grid, ring, sigma)
    else:
        photons = ScatteringPhotons(activity, mu, grid, ring, sigma, energies)
    decays = _fill_trues(Counted(pairs[:trues], tof[:trues], scatterings[:trues]), photons, rng)
    _fill_randoms(pairs[trues:], ring, rng)
    spread = tof_fwhm / FWHM_PER_SIGMA
    window = math.hypot(2 * ring.radius, ring.length) + 2 * _WINDOW_MARGIN * spread
    order = rng.permutation(total)
    time = tracer.times(np.sort(rng.random(total, np.float32)), is_random=order >= trues)
    by_time = np.argsort(time, kind="stable")
    order, time = order[by_time], time[by_time]
    tof[:trues] += spread * rng.standard_normal(trues, np.float32)
    tof[trues:] = window * (rng.random(total - trues, np.float32) - 0.5)

    def coarse(fine: np.ndarray) -> np.ndarray:
        layers = np.stack([block_mean(layer) for layer in fine])
        return layers.reshape(grid.shape[0], -1, *grid.shape[1:]).mean(axis=1)

    values = coarse(activity)
    # What was followed, in decays/mm³ for a value of 1, had the activity stayed that of time 0.
    followed = decays / tracer.mean_decay_factor / (values.sum() * math.prod(grid.spacing))
    scale, unit = followed, DECAYS
    if tracer.concentration is not None:
        scale = tracer.concentration * tracer.per_concentration
    elif image is not None:
        scale, unit = 1.0, image.unit or "a.u."
    # The counts are as many as were asked for, so the norm must say what fraction of the truth's
    # decays was followed. Like a measured norm, it holds the window's loss of unscattered photons.
    norm = math.sqrt(followed / scale) * (1 if energies is None else energies.acceptance(1.0))
    own = ring.scanner
    whole = EventPiece(
        pairs[order], order >= trues + randoms, time, tof[order] if tof_fwhm else None
    )
    events = Acquisition(
        Scanner(own.crystals, norm * own.efficiency, own.area, own.least_angle),
        EventsInMemory(whole, span=(0.0, tracer.duration)),
        grid,
        truth=scale * values,
        half_life=tracer.half_life,
        branching_ratio=tracer.branching_ratio,
        activity_unit=unit,
    )
    if energies is not None:
        events.energy_window = energies.low, energies.high
        events.energy_resolution = energies.resolution
    if tof_fwhm:
        events.tof_fwhm, events.tof_window = tof_fwhm, window
    per_concentration = None if tracer.concentration is None else tracer.per_concentration
    mu_map = coarse(mu) if attenuation else None
    return Simulated(events, mu_map, scatterings[order], per_concentration)


def _energies(
    scatter: bool, attenuation: bool, window: list[float] | None, resolution: float | None
) -> EnergyWindow | None:
    if not isinstance(scatter, bool):
        raise InputError(f"simulation.scatter must be true or false; got {scatter!r}.")
    if scatter and not attenuation:
        raise InputError("simulation.scatter needs matter. Set simulation.attenuation=true.")
    if not scatter and (window is not None or resolution is not None):
        raise InputError(
            "simulation.energy_window and simulation.energy_resolution only tell which scattered "
            "photons count. Set simulation.scatter=true."
        )
    return EnergyWindow.of(window, resolution) if scatter else None


def _subject(
    phantom: str,
    variant: int,
    image: Image | None,
    size: int | None,
    pixel_size: float | None,
    planes: int | None,
    first_plane: int | None,
) -> Subject:
    if size is not None:
        size = integer("simulation.image_size", size, least=1, most=MAX_SIDE // OVERSAMPLING)
    if pixel_size is not None:
        pixel_size = number("simulation.pixel_size", pixel_size, above=0)
    if planes is not None:
        planes = integer("simulation.planes", planes, least=1, most=MAX_SIDE // _LAYERS)
    if image is not None:
        if image.affine is None and pixel_size is None:
            raise InputError("simulation.image has no voxel size. Set simulation.pixel_size.")
        planes = planes or len(image.volume)
        return image_subject(image, size, pixel_size, planes, first_plane, normalize=False)
    if first_plane is not None:
        raise InputError("simulation.first_plane applies to simulation.image only.")
    size, variant = size or _SIDE, integer("simulation.variant", variant, least=0)
    return phantom_subject(phantom, size, pixel_size, planes or (size + 1) // 2, variant, _LAYERS)


def _fill_trues(events: Counted, photons: Photons, rng: np.random.Generator) -> float:
    """Follow decays until the arrays are full, and return how many there were in all directions."""
    done, followed, wanted = 0, 0.0, len(events.pairs)
    while done < wanted:
        found = photons.counted(_PIECE, rng)
        if (count := len(found.pairs)) < _LEAST_YIELD * _PIECE:
            raise InputError(
                "Hardly any photons reach the crystals. Give simulation.pixel_size in mm."
            )
        kept = rng.permutation(count)[: wanted - done]
        for column, values in zip(events, found, strict=True):
            column[done : done + len(kept)] = values[kept]
        done, followed = done + len(kept), followed + _PIECE * len(kept) / count
    return followed / photons.share


def _fill_randoms(pairs: np.ndarray, ring: Ring, rng: np.random.Generator) -> None:
    done = 0
    while done < len(pairs):
        found = ring.randoms(_PIECE, rng)[: len(pairs) - done]
        pairs[done : done + len(found)] = found
        done += len(found)
