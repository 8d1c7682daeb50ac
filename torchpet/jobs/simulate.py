"""Make a scan from a built-in phantom or from the user's activity image."""

import inspect
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchpet.errors import InputError
from torchpet.io.images import read_image, write_nifti
from torchpet.io.scans.lists.event_file import write_event_file
from torchpet.io.scans.options import Options
from torchpet.io.scans.scatter import with_estimate
from torchpet.physics.hounsfield import hounsfield_of_mu
from torchpet.physics.list_scan import scan_of_events
from torchpet.physics.scatter.compton import Energy
from torchpet.scan import Scan
from torchpet.scan.mu_map import MuMap
from torchpet.simulation.events import Simulated, simulate_events
from torchpet.simulation.simulate import simulate as simulate_in_memory

_NOT_FOR_EVENTS = ("normalize", "length_unit", "views", "bins", "factor")
_ONLY_FOR_EVENTS = (
    *("tof_fwhm", "scatter", "energy_window", "energy_resolution"),
    *("duration", "half_life", "branching_ratio", "concentration"),
)
_CT_KVP = 120


def simulate(
    phantom: str = "brain",
    *,
    variant: int = 0,
    image: str | Path | None = None,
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
    events: bool = False,
    tof_fwhm: float = 0.0,
    scatter: bool = False,
    energy_window: list[float] | None = None,
    energy_resolution: float | None = None,
    duration: float = 600.0,
    half_life: float | None = None,
    branching_ratio: float | None = None,
    concentration: float | None = None,
    ct: bool = False,
) -> Scan:
    """Simulate a scan whose ``truth`` is in the units, and at the place, of the activity.

    Args:
        phantom: brain, body, paper, smooth_brain, thorax or rods.
        variant: Picks the phantom's folds, texture and places of lesions.
        image: An activity image to scan in place of the phantom.
        normalize: Divide the image by its maximum, so that it lies in [0, 1].
        image_size: Pixels a side. By default 128 for a phantom, and an image's own grid.
        pixel_size: In mm. It scales a phantom, or an image with no voxel size; others are
            resampled. By default the grid spans the phantom or the image.
        length_unit: mm, or pixel for pixels of size 1.
        planes: The number of planes in a stack. By default the scan is one 2-D plane.
        first_plane: The image's first plane to scan, from 0 at the feet. By default the planes
            are those in the middle.
        views: Angles, evenly spaced over half a turn.
        bins: Bins, one pixel wide. By default they span the grid's diagonal.
        counts: The expected total over all planes, background included.
        factor: A fixed K, the counts per unit line integral, in place of ``counts``.
        background_fraction: The share of the counts that is a flat background.
        attenuation: Attenuate by the phantom's mu-map, or by water within an image's outline.
        fwhm: The width of a Gaussian blur within each plane, in ``length_unit``.
        seed: Seeds the Poisson noise.
        events: Make a fully 3-D list of events, by following pairs of photons to a ring of
            crystals. A phantom is then 48 pixels a side by default, with half as many planes.
            A phantom's ``truth`` is in decays/mm³, the blur is 3-D, and the background is randoms.
        tof_fwhm: The resolution of a list's time of flight, in mm, or 0 for none.
        scatter: Follow a list's photons on after they scatter. It needs ``attenuation``.
        energy_window: ``[low, high]`` in keV, with ``scatter``. By default 425 to 650.
        energy_resolution: The FWHM at 511 keV over 511 keV, with ``scatter``. By default 0.12.
        duration: Of a list, in seconds.
        half_life: In seconds. With it a list's activity decays, and ``truth`` is that at time 0.
        branching_ratio: The positrons for each decay. By default 1.
        concentration: The Bq/mL that a value of 1 in the phantom or the image stands for, in a
            list. The scan and its ``truth`` are then in Bq/mL.
        ct: Write the mu-map beside an event file as a CT at 120 kV. Only for the command
            ``torchpet simulate``.
    """
    options: dict[str, Any] = dict(locals())
    if not isinstance(options.pop("events"), bool):
        raise InputError(f"simulation.events must be true or false; got {events!r}.")
    if options.pop("ct") is not False:
        raise InputError(
            "simulation.ct writes a file beside a list. Use it with the command "
            "`torchpet simulate simulation.events=true`."
        )
    if events:
        simulated = _raw_events(options)
        raw = simulated.in_its_own_unit()
        mu_map = None if simulated.mu is None else MuMap(simulated.mu, raw.grid)
        # The notes would be of scatter, randoms or attenuation that the simulation had none of.
        scan = scan_of_events(replace(raw, mu_map=mu_map))
        if raw.energy_window is None or raw.energy_resolution is None:
            return scan.with_bins(notes=())
        energy = Energy(*raw.energy_window, raw.energy_resolution)
        return with_estimate(scan, Options(), energy, raw.scanner.radius)
    options["tof_fwhm"] = tof_fwhm or 0.0
    _drop(options, _ONLY_FOR_EVENTS, "is for a list. Set simulation.events=true.")
    options["image"] = None if image is None else read_image(image)
    return simulate_in_memory(**options)


class EventFile(NamedTuple):
    simulated: Simulated
    #: The options of ``read_scan`` that give the simulation's attenuation and unit.
    options: dict[str, Any]


def simulate_event_file(path: str, options: dict[str, Any]) -> EventFile:
    """Write the raw list that ``simulate`` would correct, and beside it any mu-map or CT."""
    if Path(path).suffix.lower() != ".npz":
        raise InputError(f"{path}: the name of an event file must end in .npz.")
    if not isinstance(ct := options.get("ct", False), bool):
        raise InputError(f"simulation.ct must be true or false; got {ct!r}.")
    if ct and not options.get("attenuation"):
        raise InputError("simulation.ct needs matter. Set simulation.attenuation=true.")
    simulated = _raw_events({k: x for k, x in options.items() if k not in ("events", "ct")})
    raw, mu = simulated.events, simulated.mu
    write_event_file(raw, path, simulated.scatterings if options.get("scatter") else None)
    reading: dict[str, Any] = {}
    if mu is not None:
        beside = Path(path).with_name(f"{Path(path).stem}_{'ct' if ct else 'mu'}.nii.gz")
        write_nifti(beside, hounsfield_of_mu(mu, _CT_KVP) if ct else mu, raw.grid)
        reading = {"mu_map": beside, "mu_unit": "1/mm"}
        reading |= {"mu_unit": "HU", "kvp": _CT_KVP} if ct else {}
    if simulated.per_concentration is not None:
        reading["quantity"] = "concentration"
    return EventFile(simulated, reading)


def _drop(options: dict[str, Any], names: tuple[str, ...], refusal: str) -> None:
    """Remove options that do not apply, and refuse any that is not at its default."""
    usual = inspect.signature(simulate).parameters
    for name in names:
        value = options.pop(name, default := usual[name].default)
        if np.ndim(value) or value != default:
            raise InputError(f"simulation.{name} {refusal}")


def _raw_events(options: dict[str, Any]) -> Simulated:
    options = dict(options)
    _drop(options, _NOT_FOR_EVENTS, "is for a sinogram, not for events. Leave it out.")
    if options.get("image") is not None:
        options["image"] = read_image(options["image"])
    return simulate_events(**options)
