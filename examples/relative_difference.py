"""The relative-difference prior of Nuyts et al. (2002), as a term of one's own.

PYTHONPATH=examples torchpet run --config-dir examples/conf prior=relative_difference
"""

import torch

import torchpet


class RelativeDifference(torchpet.Term):
    """β Σ (a - b)² / (a + b + γ |a - b|) over neighbouring activities a and b.

    The term joins the default prior, which is learnt with it in place.
    """

    def __init__(self, beta: float = 2.0, gamma: float = 2.0) -> None:
        super().__init__()
        self.beta, self.gamma = beta, gamma

    def forward(self, z: torch.Tensor) -> torch.Tensor:
        u, total = self.activity(z), 0
        for axis in range(1, u.ndim):
            a, b = u.movedim(axis, -1)[..., 1:], u.movedim(axis, -1)[..., :-1]
            terms = (a - b) ** 2 / (a + b + self.gamma * (a - b).abs() + 1e-12)
            total = total + terms.flatten(1).sum(1, dtype=torch.float64)
        return self.beta * total
