"""Bringing what earlier releases stored up to today's format, one format at a time."""

from torchpet.io.runs.migration.format_1 import from_format_1
from torchpet.io.runs.migration.format_2 import from_format_2
from torchpet.io.runs.migration.settings import as_run, begun_again, essential, in_use

__all__ = ["as_run", "begun_again", "essential", "from_format_1", "from_format_2", "in_use"]
