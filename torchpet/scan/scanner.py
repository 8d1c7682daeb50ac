"""A scanner's crystals, and how well each pair of them counts."""

import numpy as np

from torchpet.errors import InputError, number
from torchpet.errors.limits import show_shape
from torchpet.scan.checks import as_real
from torchpet.scan.events import checked_crystals

DECAYS = "decays/mm³"  # the unit of the image, if the crystals have an area
_HUGE = 1e9  # an efficiency or an area beyond which float32 might not hold the factors


class Scanner:
    """Crystals in any layout around the z axis, and how well each pair of them counts.

    A pair's factor is e₁ e₂; with an ``area``, times area² cos θ₁ cos θ₂ / (2π d²), where θ is
    taken from the radial direction. A reader whose format says more overrides ``coincident``
    and ``factors``. Both take arrays of crystals that broadcast, in either order.
    """

    def __init__(
        self,
        crystals: np.ndarray,
        efficiency: np.ndarray | None = None,
        area: float | None = None,
        least_angle: float | None = None,
    ) -> None:
        self.crystals = checked_crystals(crystals)
        #: Whether the efficiencies were measured.
        self.has_norm = efficiency is not None
        self.efficiency = np.ones(len(self.crystals))
        if efficiency is not None:
            self.efficiency = as_real("crystal_efficiency", efficiency).ravel()
        if self.efficiency.shape != self.crystals.shape[:1]:
            raise InputError(
                f"crystal_efficiency is {show_shape(self.efficiency.shape)}, but there are "
                f"{len(self.crystals):,} crystals. It may be another scanner's."
            )
        if not ((self.efficiency >= 0) & (self.efficiency < _HUGE)).all():
            raise InputError("crystal_efficiency must be finite and not negative; a gap has 0.")
        #: The fraction of the frame in which each crystal could count, if the list tells it.
        self.live: np.ndarray | None = None
        self._counting = self.efficiency
        self.area = None if area is None else number("crystal_area", area, above=0, most=_HUGE)
        least = number("least_angle (in radians)", least_angle or 0, least=0, most=np.pi)
        self.least_angle = least or None
        self._widest_cosine = np.cos(least) + 1e-7
        self._axes = np.ascontiguousarray(self.crystals.T, np.float32)
        self.radii = np.hypot(*self.crystals.T[:2])
        self._outward = np.ascontiguousarray(self.crystals.T[:2] / np.maximum(self.radii, 1e-9))

    @property
    def radius(self) -> float:
        """The usual distance of a crystal from the axis."""
        return float(np.median(self.radii))

    def set_live_fractions(self, live: np.ndarray) -> None:
        """Put dead time into ``factors``. A source does so as a pass over its events ends."""
        self.live, self._counting = live, self.efficiency * live

    def coincident(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Whether the scanner records these pairs at all."""
        x, y = self._outward
        alive = (self.efficiency[a] > 0) & (self.efficiency[b] > 0) & (a != b)
        return alive & (x[a] * x[b] + y[a] * y[b] <= self._widest_cosine)

    def factors(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The trues of coincident pairs, for a line integral of 1 and no attenuation."""
        product = self._counting[a] * self._counting[b]
        if self.area is None:
            return product
        (x, y), (dx, dy, dz) = self._outward, (axis[b] - axis[a] for axis in self._axes)
        squared = np.maximum(dx * dx + dy * dy + dz * dz, 1e-12)
        cosines = np.abs((dx * x[a] + dy * y[a]) * (dx * x[b] + dy * y[b])) / squared
        return product * (self.area**2 / (2 * np.pi)) * cosines / squared
