"""The formats in which scanners write their lists: how to know each, and its reader."""

from collections.abc import Callable
from pathlib import Path

from torchpet.io.scans.lists.mmr import is_mmr, read_mmr
from torchpet.io.scans.lists.petsird_file import is_petsird, read_petsird
from torchpet.io.scans.lists.safir import is_safir, read_safir
from torchpet.io.scans.options import Options
from torchpet.scan import Scan

READERS: tuple[tuple[Callable[[Path, Options], bool], Callable[[Path, Options], Scan]], ...] = (
    (is_petsird, read_petsird),
    (is_safir, read_safir),
    (is_mmr, read_mmr),
)
