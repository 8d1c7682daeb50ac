"""A source that lies off every axis, and where a scanner's list of it puts it."""

from contextlib import suppress

import numpy as np

import torchpet as tp
from tests.event_lists import unpacked
from torchpet.io.files import naming
from torchpet.io.scans.lists.acquisitions import window_of
from torchpet.io.scans.options import Options

SOURCE = np.array([21.0, -12.0, 7.0])  # in the file's own axes
COARSE = {"image_size": 9, "pixel_size": 7, "image_planes": 5, "plane_spacing": 7}


def photons(count, radius, length, source=SOURCE):
    """Where both photons meet a cylinder: ``(count, 2, 3)``."""
    random = np.random.default_rng(0)
    angle, slope = random.uniform(0, 2 * np.pi, 9 * count), random.uniform(-1, 1, 9 * count)
    way = np.stack([np.cos(angle), np.sin(angle), slope * length / radius / 2], axis=1)
    along = way[:, :2] @ source[:2]
    half = np.sqrt(along**2 + radius**2 - source[:2] @ source[:2])
    hits = source + np.stack([-half - along, half - along], axis=1)[..., None] * way[:, None]
    return hits[(np.abs(hits[..., 2]) < length / 2).all(axis=1)][:count]


def decoded(decode, path, **options):
    with naming(path):
        return unpacked(decode(path, Options(**options)), window_of(Options(**options)))


def in_world(grid, point):
    index = np.array(point) * [1, -1, 1] / grid.spacing[::-1] + (np.array(grid.shape[::-1]) - 1) / 2
    return (grid.affine @ [*index, 1])[:3]


def crossing(events):
    """The world's point that is nearest to all the prompts' lines."""
    first, second = events.scanner.crystals[events.pairs[~events.delayed].T]
    way = (second - first) / np.linalg.norm(second - first, axis=1, keepdims=True)
    across = np.eye(3) - way[:, :, None] * way[:, None]
    point = np.linalg.solve(across.sum(axis=0), np.einsum("nij,nj->i", across, first))
    return in_world(events.grid, point)


def peak(scan):
    image = tp.mlem(scan, iterations=4)
    return (scan.grid.affine @ [*np.unravel_index(image.argmax(), image.shape)[::-1], 1])[:3]


def cut_and_corrupt(path, read, start=0, may_end_anywhere=False):
    """Only input errors may come, and a cut must be noticed unless any word can be the last."""
    whole, random = np.fromfile(path, np.uint8), np.random.default_rng(5)
    for trial in range(40):
        content = whole[: random.integers(len(whole))] if trial % 4 == 0 else whole.copy()
        if trial % 4:
            content[random.integers(start, len(whole), trial)] = random.integers(256, size=trial)
        content.tofile(path)
        with suppress(tp.InputError):
            read()
            assert trial % 4 or may_end_anywhere
