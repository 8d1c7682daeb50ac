"""A simulated tracer: how much there is, and how it decays during the scan."""

import math
from typing import NamedTuple

import numpy as np

from torchpet.errors import number

_MM3_PER_ML = 1000
_LONGEST = 1e6  # seconds


class Tracer(NamedTuple):
    """Times are in seconds, and ``concentration`` is the Bq/mL at time 0 of a value of 1."""

    duration: float
    half_life: float | None
    branching_ratio: float | None
    concentration: float | None

    @classmethod
    def of(
        cls, duration: object, half_life: object, branching_ratio: object, concentration: object
    ) -> "Tracer":
        """From the user's settings."""

        def optional(name: str, value: object, **limits: float) -> float | None:
            return None if value is None else number(f"simulation.{name}", value, **limits)

        return cls(
            number("simulation.duration (in seconds)", duration, above=0, most=_LONGEST),
            optional("half_life (in seconds)", half_life, least=1),
            optional("branching_ratio", branching_ratio, above=0, most=1),
            optional("concentration (in Bq/mL)", concentration, above=0, most=1e12),
        )

    @property
    def per_concentration(self) -> float:
        """The positrons in each mm³ during the scan, for a steady 1 Bq/mL."""
        return self.duration * (self.branching_ratio or 1) / _MM3_PER_ML

    @property
    def mean_decay_factor(self) -> float:
        """The activity's mean during the scan, over that at time 0."""
        if self.half_life is None:
            return 1.0
        lifetimes = math.log(2) * self.duration / self.half_life
        return -math.expm1(-lifetimes) / lifetimes

    def times(self, uniform: np.ndarray, is_random: np.ndarray) -> np.ndarray:
        """Events' times from uniform numbers. Randoms go as the square of the activity."""
        if self.half_life is None:
            times = uniform * self.duration
        else:
            rate = math.log(2) / self.half_life * (1 + is_random)
            times = -np.log1p(uniform * np.expm1(-rate * self.duration)) / rate
        last = np.nextafter(np.float32(self.duration), np.float32(0))
        return np.minimum(times.astype(np.float32), last)
