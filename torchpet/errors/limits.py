"""How large an input may be. Sizes are checked before anything is allocated or decompressed."""

import math
from collections.abc import Sequence
from pathlib import Path

from torchpet.errors.input import InputError

MAX_SIDE = 2048
"""The most planes, rows or columns of a grid."""

MAX_VALUES = 2**28
"""The most values in one image or sinogram."""

MAX_LABELS = 1000
"""The most labels that a run may know."""

MAX_CRYSTALS = 2**21
"""The most crystals of a scanner."""

MAX_EVENTS = 2**27
"""The most events of a list that one process reads."""

_BYTES_PER_EVENT = 150  # as read, as a scan, and as the projector's and the likelihood's tables
_BYTES_PER_VALUE = 24  # as stored, as float64, and one working copy


def show_shape(shape: Sequence[int]) -> str:
    """A shape as messages give it: ``60 x 185``."""
    return " x ".join(map(str, shape)) or "a single number"


def free_memory() -> int:
    """The bytes that this process can still take, within a container's limit if there is one."""
    import psutil

    free = psutil.virtual_memory().available
    for file in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            free = min(free, int(Path(file).read_text()) - psutil.Process().memory_info().rss)
        except (OSError, ValueError):
            continue
    return max(free, 0)


def check_events(count: int) -> None:
    """Refuse a list of this length if it is beyond the limit, or beyond the memory there is."""
    remedy = "Choose a part of it with data.time, or cut the file, or use more ranks."
    if count > MAX_EVENTS:
        raise InputError(f"it has {count:,} events, beyond the limit of {MAX_EVENTS:,}. {remedy}")
    needed = count * _BYTES_PER_EVENT
    if needed > 2**26 and needed > (free := free_memory()):
        raise InputError(
            f"its {count:,} events need {needed / 1e9:.1f} GB of memory, but "
            f"{free / 1e9:.1f} GB is free. {remedy}"
        )


def check_size(name: str, shape: Sequence[int]) -> None:
    """Refuse an array of this shape if it is beyond the limit, or beyond the memory there is."""
    values = math.prod(int(n) for n in shape)
    if values > MAX_VALUES:
        raise InputError(
            f"{name} is {show_shape(shape)}, beyond the limit of {MAX_VALUES:,} values. "
            "Use fewer planes or coarser sampling."
        )
    needed = values * _BYTES_PER_VALUE
    if needed > 2**26 and needed > (free := free_memory()):
        raise InputError(
            f"{name} is {show_shape(shape)} and needs {needed / 1e9:.1f} GB of memory, but "
            f"{free / 1e9:.1f} GB is free. Use fewer planes or coarser sampling."
        )
