"""A finished run, as Python sees it."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from torchpet.analysis.draws import Draws
from torchpet.grid.labels import Labels
from torchpet.io.runs.temporary import owner
from torchpet.scan import Scan


@dataclass(eq=False, repr=False)
class Result:
    """A finished run. Images are ``([plane,] row, column)``, in the scan's activity unit.

    ``summary`` and ``settings`` are the run's JSON files. ``maps`` has the images by name, and
    ``prior_only``, which is true where no line crosses a pixel. ``trace`` has the sampler's
    ``energy`` and ``acceptance`` as ``(chain, draw)``, and ``curves`` has ``(x, y)`` by name.
    ``unknowns`` has the draws of the values beside the image, each ``(chain, draw, ...)``.
    ``labels`` is None unless the run knew some: then it has their ``values`` on a fine grid,
    their ``names``, and those that are ``present``, in the order of ``unknowns["region_mean"]``.
    """

    folder: Path
    summary: dict[str, Any]
    settings: dict[str, Any]
    scan: Scan
    maps: dict[str, np.ndarray]
    trace: dict[str, np.ndarray]
    curves: dict[str, tuple[np.ndarray, np.ndarray]]
    _expected: np.ndarray  # the posterior mean of the expected counts, NaN in dead bins
    _stored: Draws  # reads the draws a piece at a time
    unknowns: dict[str, np.ndarray] = field(default_factory=dict)
    labels: Labels | None = None

    def __post_init__(self) -> None:
        self._owner = owner(self.folder)  # a temporary folder lives as long as this

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT CONVERGED"
        return f"<Result in {self.folder}: draws {self._stored.shape}, {verdict}>"

    @property
    def converged(self) -> bool:
        """Whether every sampled pixel and unknown has the target ESS, and R-hat at most 1.05."""
        return bool(self.summary["converged"])

    @property
    def support(self) -> np.ndarray:
        """True where a pixel was sampled. The rest are air, and 0 in every draw."""
        return self.maps["support"] if "support" in self.maps else np.ones(self.mean.shape, bool)

    @cached_property
    def draws(self) -> np.ndarray:
        """All draws, ``(chain, draw, [plane,] row, column)``, read into memory on first use."""
        shape = self._stored.shape
        return self._stored.pixels(0, math.prod(shape[2:])).reshape(shape)

    @property
    def mean(self) -> np.ndarray:
        """The posterior mean."""
        return self.maps["mean"]

    @property
    def sd(self) -> np.ndarray:
        """The posterior standard deviation."""
        return self.maps["sd"]

    @property
    def hpdi_low(self) -> np.ndarray:
        """The lower end of each pixel's narrowest 95% interval."""
        return self.maps["hpdi_low"]

    @property
    def hpdi_high(self) -> np.ndarray:
        """The upper end of that interval."""
        return self.maps["hpdi_high"]

    @property
    def hpdi_width(self) -> np.ndarray:
        """The width of that interval."""
        return self.maps["hpdi_width"]

    @property
    def ess(self) -> np.ndarray:
        """The rank-normalised bulk effective sample size."""
        return self.maps["ess"]

    @property
    def rhat(self) -> np.ndarray:
        """The rank-normalised split R-hat."""
        return self.maps["rhat"]
