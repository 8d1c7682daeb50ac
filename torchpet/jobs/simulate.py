"""Make a scan from a built-in phantom or from the user's activity image."""

import inspect
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchpet.errors import InputError
from torchpet.io.images import read_image, write_nifti
from torchpet.io.scans.lists.event_file import write_event_file
from torchpet.physics.acquisition import Acquisition
from torchpet.physics.list_scan import scan_of_events
from torchpet.scan import Scan
from torchpet.scan.mu_map import MuMap
from torchpet.simulation.events import Simulated, simulate_events
from torchpet.simulation.simulate import simulate as simulate_in_memory

_NOT_FOR_EVENTS = ("normalize", "length_unit", "views", "bins", "factor")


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
            ``truth`` is in decays/mm³, the blur is 3-D, and the background is randoms.
        tof_fwhm: The resolution of a list's time of flight, in mm, or 0 for none.
    """
    options: dict[str, Any] = dict(locals())
    if not isinstance(options.pop("events"), bool):
        raise InputError(f"simulation.events must be true or false; got {events!r}.")
    if events:
        raw, mu = _raw_events(options)
        mu_map = None if mu is None else MuMap(mu, raw.grid)
        # The notes would be of scatter, randoms or attenuation that the simulation had none of.
        return scan_of_events(replace(raw, mu_map=mu_map)).with_bins(notes=())
    if options.pop("tof_fwhm"):
        raise InputError("simulation.tof_fwhm is for a list. Set simulation.events=true.")
    options["image"] = None if image is None else read_image(image)
    return simulate_in_memory(**options)


def simulate_event_file(path: str, options: dict[str, Any]) -> tuple[Acquisition, Path | None]:
    """Write the raw list that ``simulate`` would correct, and beside it any mu-map, per mm."""
    if Path(path).suffix.lower() != ".npz":
        raise InputError(f"{path}: the name of an event file must end in .npz.")
    raw, mu = _raw_events({name: value for name, value in options.items() if name != "events"})
    write_event_file(raw, path)
    if mu is None:
        return raw, None
    beside = Path(path).with_name(f"{Path(path).stem}_mu.nii.gz")
    write_nifti(beside, mu, raw.grid)
    return raw, beside


def _raw_events(options: dict[str, Any]) -> Simulated:
    options, usual = dict(options), inspect.signature(simulate).parameters
    for name in _NOT_FOR_EVENTS:
        if options.pop(name, usual[name].default) != usual[name].default:
            raise InputError(f"simulation.{name} is for a sinogram, not for events. Leave it out.")
    if options.get("image") is not None:
        options["image"] = read_image(options["image"])
    return simulate_events(**options)
