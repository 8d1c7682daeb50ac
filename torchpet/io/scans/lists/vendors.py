"""The formats in which scanners write their lists: how to know each, and its reader."""

from collections.abc import Callable
from pathlib import Path

from torchpet.io.scans.options import Options
from torchpet.scan import Scan

READERS: tuple[tuple[Callable[[Path, Options], bool], Callable[[Path, Options], Scan]], ...] = ()
