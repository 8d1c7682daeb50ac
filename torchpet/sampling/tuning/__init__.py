"""Tuning a sampler in the warm-up. A tuner watches steps, and returns new parameters."""

from torchpet.sampling.tuning import hmc, penalty  # noqa: F401 (they register their tuners)
from torchpet.sampling.tuning.step_size import Parameters, Tuner, tuner_for

__all__ = ["Parameters", "Tuner", "tuner_for"]
