"""Run folders: finished results, and checkpoints."""

from torchpet.io.runs.finished import load, opened, read_record, write_run
from torchpet.io.runs.result import Result
from torchpet.io.runs.versions import FORMAT_VERSION

__all__ = ["FORMAT_VERSION", "Result", "load", "opened", "read_record", "write_run"]
