"""What a sweep varies: the jobs to try before it starts, and the names of their folders."""

import itertools
import math
import re
from typing import cast

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import IntervalSweep, Override
from omegaconf import DictConfig, OmegaConf

from torchpet.app.overrides import key_of

_LONGEST_VALUE, _LONGEST_NAME = 40, 120  # characters


class Sweep:
    """``trials`` are lists of overrides that between them hold every value of the sweep.

    ``size`` is the number of jobs, or None if a sweeper chooses them as it goes.
    """

    def __init__(self, config: DictConfig) -> None:
        sweeper = cast(dict, OmegaConf.to_container(config.hydra.sweeper))
        typed = cast(list, OmegaConf.to_container(config.hydra.overrides.task))
        texts = [f"{key}={value}" for key, value in (sweeper.get("params") or {}).items()] + typed
        parsed = {o.key_or_group: o for o in OverridesParser.create().parse_overrides(texts)}
        self._varied = [key for key, override in parsed.items() if override.is_sweep_override()]
        axes = [_values(override) for override in parsed.values()]
        self._swept = [_values(parsed[key]) for key in self._varied]
        listed = sweeper["_target_"].endswith(".BasicSweeper")
        self.size = math.prod(map(len, axes)) if listed else None
        self.trials = [
            [axis[min(index, len(axis) - 1)] for axis in axes if axis]
            for index in range(max([1, *map(len, axes)]))
        ]

    def jobs(self, folder: str) -> list[list[str]]:
        """Each job's swept overrides, if the jobs are known and all go into ``folder``."""
        if self.size is None or any(f"${{{key}}}" in folder for key in self._varied):
            return []
        return list(map(list, itertools.product(*self._swept)))

    def job_name(self, *, _root_: DictConfig) -> str:
        """The job's number and the values that set it apart, such as ``3_seed=1,sampler=pcn``."""
        typed = cast(list, OmegaConf.to_container(_root_.hydra.overrides.task))
        values = {key_of(text): text.partition("=")[2] for text in typed}
        words = [f"{key}={_brief(values[key])}" for key in self._varied if key in values]
        name = f"{_root_.hydra.job.num}_{','.join(words)}".rstrip("_")
        return name.replace("/", "-").encode()[:_LONGEST_NAME].decode(errors="ignore")


def _values(override: Override) -> list[str]:
    if not override.is_sweep_override():
        return [cast(str, override.input_line)]
    if isinstance(span := override.value(), IntervalSweep):  # its ends may be out of bounds
        total = cast(float, span.start) + cast(float, span.end)
        middle = total // 2 if isinstance(total, int) else total / 2
        return [f"{override.get_key_element()}={middle}"]
    values = override.sweep_string_iterator() if override.is_discrete_sweep() else ()
    return [f"{override.get_key_element()}={value}" for value in values]


def _brief(value: str) -> str:
    return re.sub(r"[^\w.+-]+", "-", value.strip("'\"[]").rpartition("/")[2])[-_LONGEST_VALUE:]
