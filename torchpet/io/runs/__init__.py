"""Run folders: finished results, and checkpoints."""

from torchpet.io.runs.finished import FORMAT_VERSION, load, opened, read_record, write_run
from torchpet.io.runs.result import Result

__all__ = ["FORMAT_VERSION", "Result", "load", "opened", "read_record", "write_run"]
