"""Timing one whole `torchpet run` of a given source tree."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

Figures = dict[str, Any]

BUSY_AFTER = 3.0  # seconds
_REFUSED = 2  # the exit code for bad input
_KEPT = ("converged", "ess_min", "rhat_max", "gradient_evaluations", "draws", "psnr")
_SPIN = f"""
import os, time
parent = os.getppid()
time.sleep({BUSY_AFTER})
while os.getppid() == parent:
    sum(range(10**6))
"""


class Refused(RuntimeError):
    """The tree does not take these settings or files."""


@contextlib.contextmanager
def busy_program() -> Iterator[None]:
    """One that starts late, and then keeps a core busy."""
    with subprocess.Popen([sys.executable, "-c", _SPIN]) as process:
        try:
            yield
        finally:
            process.kill()


def timed_run(tree: Path, out: Path, overrides: Sequence[str], busy: bool = False) -> Figures:
    """Run into ``out``, which is then removed, since draws are large. Its log stays beside it."""
    shutil.rmtree(out, ignore_errors=True)
    log = out.with_name(f"{out.name}.log")
    # -P keeps the working folder, which may be today's tree, out of the search for modules.
    words = [sys.executable, "-P", "-m", "torchpet", "run", f"hydra.run.dir={out}", *overrides]
    environment = os.environ | {"PYTHONPATH": str(tree)}
    with log.open("w") as file, busy_program() if busy else contextlib.nullcontext():
        start = time.monotonic()
        process = subprocess.Popen(words, env=environment, stdout=file, stderr=file)
        _, status, usage = os.wait4(process.pid, 0)
        wall, ended = time.monotonic() - start, time.time()
    process.returncode = os.waitstatus_to_exitcode(status)
    if not (out / "summary.json").exists():
        kind = Refused if process.returncode == _REFUSED else RuntimeError
        raise kind(f"{out.name} failed:\n{log.read_text()[-2000:]}")
    summary = json.loads((out / "summary.json").read_text())
    figures = {key: summary.get(key) for key in _KEPT}
    figures |= {"wall": wall, "peak_mb": usage.ru_maxrss / 1024}
    if phases := summary.get("phase_seconds"):
        # The last checkpoint follows the last diagnostics.
        writing = ended - (out / "checkpoint" / "state.safetensors").stat().st_mtime
        start_up = wall - writing - sum(phases.values())
        figures["phases"] = {"start_up": start_up, **phases, "writing": writing}
    shutil.rmtree(out)
    return figures
