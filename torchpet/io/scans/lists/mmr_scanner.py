"""The Siemens mMR: its crystals, the addresses of its bins, and its norm."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchpet.errors import InputError
from torchpet.io.files import existing, naming, parsing
from torchpet.io.scans.lists.crystals import unit_area
from torchpet.io.scans.lists.siemens_header import SiemensHeader, is_header
from torchpet.scan.scanner import Scanner

RINGS, DETECTORS, VIEWS, BINS, MOST_RING_DIFFERENCE = 64, 504, 252, 344, 60
RING_SPACING = 4.0625
_RADIUS = 328 + 7  # of the crystals' faces, and the mean depth of interaction
_BLOCK = 9  # places around the ring: a gap, then eight crystals
_SPAN = 11  # ring differences that share a value of the norm's axial part
_NORM_BYTES = 323_404
_NORM_SHAPES = (
    (2 * RINGS - 1, BINS),
    (BINS, _BLOCK),
    (RINGS, DETECTORS),
    (837,),
    (RINGS,),
    (RINGS,),
)


class Norm(NamedTuple):
    """The parts of a norm file, in its order. The two that follow them are not read."""

    geometry: np.ndarray
    interference: np.ndarray
    crystals: np.ndarray
    axial: np.ndarray
    #: Each ring's constants of dead time, in seconds.
    paralysing: np.ndarray
    non_paralysing: np.ndarray


def read_norm(source: str | Path) -> Norm:
    """From a ``.n`` file or its header."""
    path = existing(source)
    with naming(path):
        if is_header(path):
            header = SiemensHeader(path)
            header.require_mmr("norm")
            path = header.data_file()
    with parsing(path, "a norm file"):
        if (size := path.stat().st_size) != _NORM_BYTES:
            raise InputError(
                f"it has {size:,} bytes, but the mMR's norm has {_NORM_BYTES:,}. It is another "
                "scanner's norm, or is cut short."
            )
        ends = np.cumsum([math.prod(shape) for shape in _NORM_SHAPES])
        values = np.fromfile(path, "<f4", ends[-1])
        # Bytes of any other kind, read as floats, span tens of orders of magnitude.
        efficiencies = values[: ends[-3]]
        if not ((efficiencies >= 0) & (efficiencies < 1e6)).all():
            raise InputError("it has negative, huge or NaN values: it is damaged, or is no norm.")
        parts = np.split(values.astype(float), ends[:-1])
        return Norm(*(part.reshape(shape) for part, shape in zip(parts, _NORM_SHAPES, strict=True)))


class MMR(Scanner):
    """Crystal ``ring * 504 + detector``, gaps included, with y pointing up where STIR's is down."""

    def __init__(self, norm: Norm | None = None) -> None:
        ring, detector = np.divmod(np.arange(RINGS * DETECTORS, dtype=np.int32), DETECTORS)
        angle, z = 2 * np.pi * detector / DETECTORS, (ring - (RINGS - 1) / 2) * RING_SPACING
        crystals = np.stack([_RADIUS * np.sin(angle), _RADIUS * np.cos(angle), z], axis=1)
        # The norm has the gap last in each block, and the list has it first.
        efficiency = 1.0 if norm is None else np.roll(norm.crystals, 1, axis=1).ravel()
        super().__init__(crystals, efficiency * (detector % _BLOCK > 0), unit_area(crystals))
        self.has_norm, self._norm = norm is not None, norm
        self._ring, self._detector = ring, detector

        view, offset = np.divmod(np.arange(VIEWS * BINS), BINS)
        offset -= BINS // 2
        ends = np.stack([view + offset // 2, view - (offset + 1) // 2 + VIEWS], axis=1) % DETECTORS
        self._detectors_of_bin = ends.astype(np.int32)
        self._bin = np.full((DETECTORS, DETECTORS), -1, np.int32)
        self._bin[ends[:, 0], ends[:, 1]] = self._bin[ends[:, 1], ends[:, 0]] = range(len(ends))

        rings = [
            (low + max(-difference, 0), low + max(difference, 0))
            for difference in _alternating(MOST_RING_DIFFERENCE)
            for low in range(RINGS - abs(difference))
        ]
        self._rings_of_sinogram = np.array(rings, np.int32)
        if norm is not None:
            axial = norm.axial[_compressed_sinograms()]
            self._axial = np.divide(1, axial, out=np.zeros_like(axial), where=axial > 0)

    def pairs_at(self, addresses: np.ndarray) -> np.ndarray:
        sinogram, place = np.divmod(addresses, VIEWS * BINS)
        if sinogram.max() >= len(self._rings_of_sinogram):
            raise InputError(
                f"an event has the address {addresses.max():,}, out of range: the mMR has "
                f"{len(self._rings_of_sinogram) * VIEWS * BINS:,} bins. The list is damaged, or "
                "is another scanner's."
            )
        return self._rings_of_sinogram[sinogram] * DETECTORS + self._detectors_of_bin[place]

    def coincident(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        alive = (self.efficiency[a] > 0) & (self.efficiency[b] > 0)
        near = np.abs(self._ring[a] - self._ring[b]) <= MOST_RING_DIFFERENCE
        return alive & near & (self._bin[self._detector[a], self._detector[b]] >= 0)

    def factors(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        if (norm := self._norm) is None:
            return super().factors(a, b)
        place = self._bin[self._detector[a], self._detector[b]]
        view, offset = np.divmod(place, BINS)
        in_order = self._detectors_of_bin[place, 0] == self._detector[a]
        first, second = self._ring[np.where(in_order, a, b)], self._ring[np.where(in_order, b, a)]
        across = norm.geometry[first + second, offset] * norm.interference[offset, view % _BLOCK]
        return self._counting[a] * self._counting[b] * across * self._axial[first, second]


def _alternating(most: int) -> list[int]:
    """0, -1, 1, -2, 2, ...: the order of Siemens' segments."""
    return sorted(range(-most, most + 1), key=abs)


def _compressed_sinograms() -> np.ndarray:
    """For each first and second ring, their sinogram among those of span 11."""
    first, second = np.indices((RINGS, RINGS))
    segments = (second - first + _SPAN // 2) // _SPAN
    sinograms, start = np.zeros_like(first), 0
    for segment in _alternating(MOST_RING_DIFFERENCE // _SPAN):
        least_sum = max(abs(segment) * _SPAN - _SPAN // 2, 0)
        inside = segments == segment
        sinograms[inside] = start + (first + second)[inside] - least_sum
        start += 2 * (RINGS - least_sum) - 1
    return sinograms
