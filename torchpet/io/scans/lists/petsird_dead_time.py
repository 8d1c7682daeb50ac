"""PETSIRD's dead time: the live fractions of detection bins and of pairs of modules."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchpet.errors import InputError
from torchpet.io.scans.lists.petsird_scanner import ModularScanner, type_pairs

_MISMATCH = "its alive-time fractions do not match its geometry. They may be another scanner's."


class LiveFractions:
    """Their means over a frame, in which each block counts by the time that it overlaps it."""

    def __init__(self, scanner: ModularScanner, window: np.ndarray | None) -> None:
        self._scanner = scanner
        self._start, self._end = (-math.inf, math.inf) if window is None else map(float, window)
        self._seconds = 0.0
        self._singles = self._modules = np.zeros(())

    def add(self, fractions: Any, start: float, stop: float) -> None:
        if (seconds := min(stop, self._end) - max(start, self._start)) > 0:
            singles = self._of_singles(fractions.singles_alive_time_fractions)
            modules = self._of_modules(fractions.module_pair_alive_time_fractions)
            if not all(((x >= 0) & (x <= 1)).all() for x in (singles, modules)):
                raise InputError("its alive-time fractions are not all from 0 to 1.")
            self._seconds += seconds
            self._singles = self._singles + seconds * singles
            self._modules = self._modules + seconds * modules

    def finish(self) -> None:
        if self._seconds:
            self._scanner.set_live_fractions(self._singles / self._seconds)
            self._scanner.live_modules = self._modules / self._seconds

    def _of_singles(self, by_type: list[np.ndarray]) -> np.ndarray:
        """An absent part counts as 1."""
        sizes = self._scanner.sizes.tolist()
        if not any(map(len, by_type)):
            return np.ones(sum(sizes))
        if list(map(len, by_type)) != sizes:
            raise InputError(_MISMATCH)
        return np.concatenate(by_type).astype(float)

    def _of_modules(self, by_types: list[list[Any]]) -> np.ndarray:
        """By the later module and the earlier. Two of one type are stored as a triangle."""
        counts = self._scanner.modules
        table, ends = np.ones((counts.sum(),) * 2), np.cumsum(counts)
        if by_types and not all(len(row) > one for one, row in enumerate(by_types)):
            raise InputError(_MISMATCH)
        for one, other in type_pairs(min(len(by_types), len(counts))):
            values = np.fromiter(_numbers(by_types[one][other]), float)
            part = table[
                ends[one] - counts[one] : ends[one], ends[other] - counts[other] : ends[other]
            ]
            if len(values) == part.size:
                part[:] = values.reshape(part.shape)
            elif one == other and len(values) == len(part) * (len(part) + 1) // 2:
                part[np.tril_indices(len(part))] = values
            elif len(values):
                raise InputError(_MISMATCH)
        return table


def _numbers(nested: Any) -> Iterator[float]:
    """The package wraps the rows of a table in an array of objects."""
    if isinstance(nested, np.ndarray):
        nested = nested.ravel().tolist()
    if isinstance(nested, list):
        for part in nested:
            yield from _numbers(part)
    else:
        yield nested
