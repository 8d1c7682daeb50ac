"""Rank 0's data terms: wrappers around an ordinary one that add the other ranks' parts to it."""

import warnings
from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import Tensor

from torchpet.errors import InputError, InputWarning
from torchpet.jobs.recipe import Recipe
from torchpet.jobs.shards import sums
from torchpet.jobs.shards.dealing import deal
from torchpet.jobs.shards.leader import Leader
from torchpet.jobs.shards.sharded_list import ShardedList
from torchpet.jobs.side_images import images_in
from torchpet.linalg import LinearMap
from torchpet.model.data.term import Cells, DataTerm, LocalData
from torchpet.model.data_term import data_term_of
from torchpet.model.likelihoods import Likelihood, Poisson
from torchpet.model.operators import Operator, Radon
from torchpet.model.unknowns import Gradients, Position
from torchpet.scan import Scan

_ROUNDING = 1e-3  # of the gradient's norm: an operator that cannot be split is off by far more


def whole_data_term(scan: Scan, *arguments: Any, **options: Any) -> DataTerm:
    """``data_term_of`` all of a scan's counts, those that other ranks hold included."""
    make = ShardedListTerm if isinstance(scan, ShardedList) else data_term_of
    return make(scan, *arguments, **options)  # type: ignore[arg-type]


def parallel_data_term(scan: Scan, *arguments: Any, **options: Any) -> DataTerm:
    """``whole_data_term``, but any ranks also share the work on a scan that rank 0 holds whole."""
    if Leader.current is None or isinstance(scan, ShardedList):
        return whole_data_term(scan, *arguments, **options)
    return DealtTerm(Leader.current, scan, *arguments, **options)


def _by_name(
    operator: Operator | None = None,
    likelihood: Likelihood | None = None,
    device: str | torch.device = "cpu",
    dtype: torch.dtype = torch.float32,
    **options: Any,
) -> dict[str, Any]:
    """The arguments of ``data_term_of`` that follow the scan."""
    parts = {"operator": operator or Radon(), "likelihood": likelihood or Poisson()}
    return {**parts, "device": device, "dtype": dtype, **options}


class _OverRanks(DataTerm):
    """Evaluates Φ as the sum over the shards. The other ranks keep their terms while it lives."""

    def __init__(self, leader: Leader) -> None:
        super().__init__()
        self._leader, self._number = leader, leader.number(self)
        # Not children, so that the ``state_dict`` is the one that a single process has.
        self._terms: dict[str, LocalData] = {}

    @property
    def local(self) -> LocalData:
        return self._terms["local"]

    def evaluate(
        self,
        image: Tensor,
        at: Position | None = None,
        *,
        value: bool,
        gradient: bool,
        into: Gradients | None = None,
    ) -> tuple[Tensor, Tensor]:
        at, into = self.unknowns.whites(at), {} if into is None else into
        if torch.is_grad_enabled() and any(x.requires_grad for x in (image, *at.values())):
            raise InputError("Autograd cannot follow the data term over ranks. Use its gradient.")
        zeros = {name: torch.zeros_like(into[name]) for name in at if name in into}
        asked: dict[str, Any] = {"at": at, "value": value, "gradient": gradient, "into": zeros}
        self._ask("evaluate", image=sums.to_wire(image), **asked)
        with (group := self._leader.group).exchange():
            energy, back, added = sums.evaluate(group, self._terms["shard"], image, **asked)
        into.update({name: into[name] + part for name, part in added.items()})
        return energy, back

    def restrict(self, support: Tensor) -> None:
        self._ask("restrict", support=support.to(torch.uint8))
        for term in {*self._terms.values()}:
            term.restrict(support)

    def _set_up_shards(self, scan: int, shard: Scan, is_dealt: bool, **arguments: Any) -> LocalData:
        """On every rank, for its shard of the scan with this number."""
        options, group = dict(arguments), self._leader.group
        parts = {name: options.pop(name) for name in ("operator", "likelihood")}
        recipe, device = Recipe.of(parts), torch.device(options.pop("device")).type
        self._leader.ask(
            "set_up",
            number=self._number,
            scan=scan,
            is_dealt=is_dealt,
            recipe=[recipe.settings, recipe.arrays, recipe.folders],
            images=images_in(parts),
            device=device,
            dtype=str(options.pop("dtype")).removeprefix("torch."),
            threads=torch.get_num_threads(),
            options=options,
        )
        with group.together():
            self._terms["shard"] = sums.shard_term(group, shard, is_dealt, **arguments)
        if device == "cuda":
            group.use_gpus()
        return self._terms["shard"]

    def _ask(self, request: str, **arguments: Any) -> None:
        dtype = str(self.likelihood.counts.dtype).removeprefix("torch.")
        self._leader.ask(request, term=self._number, dtype=dtype, **arguments)

    def _wrap(self, local: LocalData) -> None:
        self._terms["local"], self.unknowns = local, local.unknowns
        for name, child in local.named_children():
            self.add_module(name, child)

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        for term in self._terms.values():
            term._apply(fn, recurse)
        return self


class ShardedListTerm(_OverRanks):
    """Of a list that no rank holds whole, so every sum is over the ranks. ``local`` is a shard."""

    def __init__(self, scan: ShardedList, *arguments: Any, **options: Any) -> None:
        super().__init__(scan.shards.leader)
        self._scan, given = scan, _by_name(*arguments, **options)
        self._wrap(self._set_up_shards(scan.shards.number, scan.own_shard(), False, **given))

    def sensitivity(self, at: Position | None = None) -> Tensor:
        return self._sum("sensitivity", at)

    def total_counts(self) -> Tensor:
        return self._sum("total_counts", None)

    def back_projected_ratio(self, image: Tensor, at: Position | None = None) -> Tensor:
        return self._sum("back_projected_ratio", at, image)

    def hessian(self, image: Tensor, at: Position | None = None) -> LinearMap:
        at = self.unknowns.whites(at)
        return lambda change: self._sum("hessian", at, image, change)

    def gradient_noise(self, image: Tensor, generator: torch.Generator) -> Tensor:
        noise = self._sum("gradient_noise", None, image, state := generator.get_state())
        generator.set_state(state)
        return noise

    def cells(self, image: Tensor, at: Position | None = None) -> Iterator[Cells]:
        return self.local.cells(image, at, whole=self._scan)

    def _sum(self, name: str, at: Position | None, *arrays: Tensor) -> Tensor:
        at, sent = self.unknowns.whites(at), [*map(sums.to_wire, arrays)]
        self._ask("sum", name=name, at=at, arrays=sent)
        with (group := self._leader.group).exchange():
            return sums.sum_of(group, self.local, name, at, [*arrays])


class DealtTerm(_OverRanks):
    """Of a scan that rank 0 holds whole, as ``local``. The ranks share only the evaluations."""

    def __init__(self, leader: Leader, scan: Scan, *arguments: Any, **options: Any) -> None:
        super().__init__(leader)
        given = _by_name(*arguments, **options)
        self._wrap(data_term_of(scan, **given))
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # given just now
            self._set_up_shards(self._number, deal(leader, self._number, scan), True, **given)
        flat = torch.ones(1, *scan.grid.shape, device=given["device"], dtype=given["dtype"])
        with torch.no_grad():
            whole = self.local.evaluate(flat, value=False, gradient=True)[1]
            summed = self.evaluate(flat, value=False, gradient=True)[1]
            if (summed - whole).norm() > _ROUNDING * (whole.norm() + self.sensitivity().norm()):
                raise InputError(sums.UNSPLIT)

    def sensitivity(self, at: Position | None = None) -> Tensor:
        return self.local.sensitivity(at)

    def total_counts(self) -> Tensor:
        return self.local.total_counts()

    def back_projected_ratio(self, image: Tensor, at: Position | None = None) -> Tensor:
        return self.local.back_projected_ratio(image, at)

    def hessian(self, image: Tensor, at: Position | None = None) -> LinearMap:
        return self.local.hessian(image, at)

    def gradient_noise(self, image: Tensor, generator: torch.Generator) -> Tensor:
        return self.local.gradient_noise(image, generator)

    def cells(self, image: Tensor, at: Position | None = None) -> Iterator[Cells]:
        return self.local.cells(image, at)
