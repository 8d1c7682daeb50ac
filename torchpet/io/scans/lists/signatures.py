"""Knowing a list's format by its first bytes."""

from pathlib import Path


def opening(path: Path, size: int) -> bytes:
    """A file's first bytes, or none if it cannot be read, which its reader will then report."""
    try:
        with path.open("rb") as file:
            return file.read(size)
    except OSError:
        return b""
