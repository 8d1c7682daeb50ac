"""Locks on files that the system lifts when their process dies.

filelock is used on Windows alone. On a disk with no ``flock`` it would take a file's existence
for the lock, and such a file outlasts its process.
"""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_NFS_UNSUPPORTED = 524  # ENOTSUPP, which has no name outside the Linux kernel
_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, _NFS_UNSUPPORTED)


class Taken(Exception):
    """Another process holds the lock."""


if sys.platform == "win32":
    import filelock

    @contextmanager
    def lock(path: str | Path, wait: bool = False) -> Iterator[bool]:
        try:
            held = filelock.FileLock(path).acquire(timeout=-1 if wait else 0)
        except filelock.Timeout:
            raise Taken from None
        with held:
            yield True

else:
    import fcntl

    @contextmanager
    def lock(path: str | Path, wait: bool = False) -> Iterator[bool]:
        """Hold the lock and yield True, or yield False at once if the disk has no locks."""
        file = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            for take in (fcntl.flock, fcntl.lockf):
                try:
                    take(file, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
                except (BlockingIOError, PermissionError):
                    raise Taken from None
                except OSError as error:
                    if error.errno in _UNSUPPORTED:
                        continue
                    raise
                try:
                    yield True
                finally:
                    take(file, fcntl.LOCK_UN)  # closing would leave it to any forked child
                return
            yield False
        finally:
            os.close(file)
