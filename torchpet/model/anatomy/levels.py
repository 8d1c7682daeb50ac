"""The structures' levels, as unknowns."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchpet.model.unknowns import Unknown

LOG_SD = 1.5  # of a level: a twentieth to twenty times the median is within two sd
_PRIOR_COUNT = 4  # structures that this first guess counts for, against those of the scan
_COLD = 0.7  # a level below this trades against its neighbours more than against the field


class Levels(Unknown):
    """``count`` log-normal values. The list of their medians and log sds repeats as needed."""

    priors: Tensor

    def __init__(self, name: str, priors: Sequence[tuple[float, float]], count: int) -> None:
        super().__init__(name, shape=(count,))
        medians, sds = np.resize(np.array(priors, float), (count, 2)).T
        self.register_buffer("priors", torch.tensor(np.stack([np.log(medians), sds])), False)
        self._cold = _COLD

    @property
    def value(self) -> Tensor:
        return torch.exp(self.priors[0] + self.priors[1] * self.white)

    @property
    def rates(self) -> Tensor:
        return self.priors[1] * (self.value < self._cold)

    def whiten(self, value: Tensor) -> Tensor:
        return (value.log() - self.priors[0]) / self.priors[1]

    def pool(self, guesses: Tensor) -> None:
        """Give all the law that the ``guesses`` have, so that tiny structures borrow from it."""
        logs = guesses.log().flatten()
        centre = logs.mean()
        squares = _PRIOR_COUNT * LOG_SD**2 + (logs - centre).square().sum()
        self.priors[0], self.priors[1] = centre, (squares / (_PRIOR_COUNT + len(logs))).sqrt()
        self._cold = _COLD * float(centre.exp())
