"""Whether a command's process is one of several ranks that share a scan."""

import contextlib
import os
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from torchpet.app.messages import say
from torchpet.errors import InputError

_LAUNCHERS = {"torchrun", "torch.distributed.run", "torch.distributed.launch"}


def carry_out(command: Callable[[Namespace], None], options: Namespace) -> None:
    if not _joins(options):
        return command(options)
    from torchpet.jobs.shards.start import on_ranks
    from torchpet.ranks.place import place

    def work() -> None:
        if (size := place().size) > 1:
            say(f"{size} ranks share this scan.")
        else:
            say("Warning: neither torchrun nor srun has started other ranks, so this one is alone.")
        command(options)

    on_ranks(work, name=repr(sorted(vars(options).items())))


def _joins(options: Namespace) -> bool:
    """Unasked, only the processes that torchrun itself starts with one command for one run."""
    given = vars(options)
    if given.get("ranks", False) is False or given.get("cfg") or given.get("info"):
        return False
    if options.ranks and given.get("multirun"):
        raise InputError("--ranks is for a single run. Start the ranks once for each job.")
    if options.ranks:
        return True
    if given.get("multirun") or any("oc.env" in word for word in options.overrides):
        return False
    return os.getenv("WORLD_SIZE", "1") != "1" and _parent_is_torchrun()


def _parent_is_torchrun() -> bool:
    import psutil

    with contextlib.suppress(psutil.Error):
        return any(Path(word).name in _LAUNCHERS for word in psutil.Process(os.getppid()).cmdline())
    return False
