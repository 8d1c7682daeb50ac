"""A tiny simulated list, for the tests of events."""

import functools
import io
from types import SimpleNamespace

import numpy as np

import torchpet
from torchpet.io.scans.lists.event_file import write_event_file
from torchpet.physics.events import Selection
from torchpet.physics.shards import gathered
from torchpet.ranks.place import Readers
from torchpet.simulation.events import simulate_events

TINY = {"image_size": 10, "planes": 4, "counts": 4000, "background_fraction": 0.2, "tof_fwhm": 60}


@functools.cache
def acquisition(**changes):
    return simulate_events(**TINY | changes).events


def raw(**changes):
    return unpacked(acquisition(**changes))


def unpacked(acquisition, window=None):
    """An acquisition's fields and its events' columns, side by side."""
    selection = Selection(window)
    events = gathered(acquisition.events, selection, Readers())
    found = {"span": acquisition.events.span, "notes": (*acquisition.notes, *selection.notes)}
    return SimpleNamespace(**vars(acquisition) | events._asdict() | found)


def arrays(folder, **changes):
    """What the list's event file holds."""
    write_event_file(acquisition(**changes), path := folder / "raw.npz")
    return dict(np.load(io.BytesIO(path.read_bytes())))


def read(folder, held, **options):
    np.savez(folder / "events.npz", **{key: x for key, x in held.items() if x is not None})
    return torchpet.read_scan(folder / "events.npz", **options)


def expected_trues(scan, image):
    return float((scan.sensitivity * image).sum())
