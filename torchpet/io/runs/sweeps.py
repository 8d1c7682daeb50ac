"""The records of a sweep: the jobs that it was to run, and the values that each run was given."""

import contextlib
import re
from collections.abc import Iterable
from pathlib import Path

import yaml

from torchpet.errors import InputError
from torchpet.io.files import parsing, read_text, writing

_PLAN = ".jobs.yaml"
_MOST_BYTES = 2**26

#: The values of a job's keys, as they were typed.
Job = dict[str, str]


def write_plan(folder: Path, jobs: list[list[str]]) -> None:
    """List the swept overrides of each job, since one that fails early leaves no folder."""
    with writing(folder / _PLAN) as scratch:
        scratch.write_text(yaml.safe_dump(jobs))


def plans_under(root: Path) -> dict[Path, list[Job]]:
    """The jobs of each sweep that listed them, by its folder."""
    plans = {}
    for file in sorted(root.rglob(_PLAN)):
        with parsing(file, "a list of jobs"):
            plans[file.parent] = list(map(_by_key, yaml.safe_load(read_text(file, _MOST_BYTES))))
    return plans


def typed_values(run: Path) -> Job:
    """The overrides that a run was given. One from Python, or that took no step, has none."""
    file = run / ".hydra" / "overrides.yaml"
    with contextlib.suppress(InputError), parsing(file, "a list of overrides"):
        return _by_key(yaml.safe_load(read_text(file, _MOST_BYTES)))
    return {}


def _by_key(overrides: Iterable[str]) -> Job:
    pairs = (override.partition("=") for override in overrides)
    return {key.lstrip("+~"): re.sub(r"""^(['"])(.*)\1$""", r"\2", x) for key, _, x in pairs}
