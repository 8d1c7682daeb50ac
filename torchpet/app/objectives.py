"""The figure that a job gives a sweeper, and the way in which it gets better."""

import math
from collections.abc import Container, Mapping
from typing import Any

from omegaconf import DictConfig, OmegaConf

HIGHER_IS_BETTER = {
    **dict.fromkeys(("ess_per_second", "ess_min", "ess_median", "p_b", "psnr"), True),
    **dict.fromkeys(("rhat_max", "seconds"), False),
}
#: Where Optuna, Nevergrad and Ax keep their direction, with its values for down and for up.
DIRECTIONS = {
    "hydra.sweeper.direction": ("minimize", "maximize"),
    "hydra.sweeper.optim.maximize": (False, True),
    "hydra.sweeper.ax_config.experiment.minimize": (True, False),
}


def figure(summary: Mapping[str, Any], name: str) -> float:
    """A figure that is not finite counts as the worst there is: a NaN would end a study."""
    value = summary["ess_min" if name == "ess_per_second" else name]
    if value is None or not math.isfinite(value):
        return -math.inf if HIGHER_IS_BETTER[name] else math.inf
    return float(value / summary["seconds"] if name == "ess_per_second" else value)


def direct(config: DictConfig, stated: Container[str]) -> None:
    """Point the sweeper toward a better objective, unless its key is among those ``stated``."""
    for key, values in DIRECTIONS.items():
        if key not in stated and OmegaConf.select(config, key) is not None:
            higher = HIGHER_IS_BETTER.get(str(OmegaConf.select(config, "objective")))
            if higher is not None:
                OmegaConf.update(config, key, values[higher])
