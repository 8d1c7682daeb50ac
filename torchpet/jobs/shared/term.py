"""The data term of rank 0, which sums over the ranks."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpet.errors import InputError
from torchpet.jobs.recipe import Recipe
from torchpet.jobs.shared import requests
from torchpet.jobs.shared.leader import Leader
from torchpet.jobs.side_images import images_in
from torchpet.model.data_term import DataTerm
from torchpet.model.likelihoods import Likelihood, Poisson
from torchpet.model.operators import Operator, Radon
from torchpet.model.unknowns import Slopes
from torchpet.scan import Scan

_ROUNDING = 1e-3  # of the gradient's norm: an operator that cannot be split is off by far more
_UNSPLIT = (
    "The operator and the likelihood must take their bins from the scan that `setup` gives them, "
    "or they cannot be shared among ranks. Run this model in one process."
)


class SummedTerm(DataTerm):
    """Its pieces, and so ``expected`` and ``back_project``, are those of the ``scan`` it is given.

    That is either rank 0's share of a list, or a whole scan. A whole scan comes with its ``own``
    share, and needs the other ranks only for ``evaluate``. They keep theirs as ``shares``.
    """

    _own: DataTerm | None

    def __init__(
        self,
        leader: Leader,
        shares: int,
        own: Scan | None,
        scan: Scan,
        operator: Operator | None = None,
        likelihood: Likelihood | None = None,
        device: str | torch.device = "cpu",
        dtype: torch.dtype = torch.float32,
        **options: Any,
    ) -> None:
        parts: dict[str, Any] = {
            "operator": operator or Radon(),
            "likelihood": likelihood or Poisson(),
        }
        self._leader, self._number = leader, leader.number(self)
        recipe, group = Recipe.of(parts), leader.group
        leader.ask(
            "set_up",
            number=self._number,
            scan=shares,
            recipe=[recipe.settings, recipe.arrays, recipe.folders],
            images=images_in(parts),
            device=torch.device(device).type,
            dtype=str(dtype).removeprefix("torch."),
            threads=torch.get_num_threads(),
            options=options,
        )
        with group.together():
            super().__init__(scan, **parts, device=device, dtype=dtype, **options)
            vars(self)["_own"] = None  # not a child, which a checkpoint would hold
            if own is not None:
                try:
                    term = DataTerm(own, **parts, device=device, dtype=dtype, **options)
                except (InputError, RuntimeError, ValueError) as error:
                    raise InputError(f"{_UNSPLIT} On a share: {error}") from error
                vars(self)["_own"] = term
        if torch.device(device).type == "cuda":
            group.use_gpus()
        if own is not None:
            self._require_the_whole(torch.ones(1, *scan.grid.shape, device=device, dtype=dtype))

    def evaluate(
        self, image: Tensor, *, value: bool, gradient: bool, slopes: Slopes | None = None
    ) -> tuple[Tensor, Tensor]:
        if image.requires_grad and torch.is_grad_enabled():
            raise InputError("Autograd cannot follow the data term over ranks. Use its gradient.")
        group, held, own = self._leader.group, self.unknowns.held, self._own or self
        slopes = {} if slopes is None else slopes
        zeros = {name: torch.zeros_like(slopes[name]) for name in held if name in slopes}
        asked: dict[str, Any] = {"value": value, "gradient": gradient, "slopes": zeros}
        self._ask("evaluate", image=requests.to_wire(image), **asked)
        with group.exchange():
            own.unknowns.hold(held)
            total, pull, added = requests.evaluate(group, own, image, **asked)
        slopes.update({name: slopes[name] + slope for name, slope in added.items()})
        return total, pull

    def sensitivity(self) -> Tensor:
        return self._sum("sensitivity")

    def total_counts(self) -> Tensor:
        return self._sum("total_counts")

    def back_projected_ratio(self, image: Tensor) -> Tensor:
        return self._sum("back_projected_ratio", image)

    def counting_noise(self, image: Tensor, generator: torch.Generator) -> Tensor:
        if self._own is not None:
            return super().counting_noise(image, generator)
        noise = self._sum("counting_noise", image, state := generator.get_state())
        generator.set_state(state)
        return noise

    def information(self, image: Tensor) -> Callable[[Tensor], Tensor]:
        if self._own is not None:
            return super().information(image)
        return lambda change: self._sum("information", image, change)

    def _sum(self, name: str, *images: Tensor) -> Tensor:
        if self._own is not None:
            return getattr(DataTerm, name)(self, *images)
        self._ask("sum", name=name, images=[*map(requests.to_wire, images)])
        with self._leader.group.exchange():
            return requests.summed(self._leader.group, self, name, [*images])

    def _ask(self, request: str, **arguments: Any) -> None:
        self._leader.ask(request, term=self._number, held=self.unknowns.held, **arguments)

    def _require_the_whole(self, image: Tensor) -> None:
        whole = super().evaluate(image, value=False, gradient=True)[1]
        summed = self.evaluate(image, value=False, gradient=True)[1]
        if (summed - whole).norm() > _ROUNDING * (whole.norm() + self.sensitivity().norm()):
            raise InputError(_UNSPLIT)
