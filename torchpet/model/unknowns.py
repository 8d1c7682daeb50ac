"""Values that are sampled with the image, such as the background's scale."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchpet.errors import InputError, number

#: Where a batch of chains stands: the field ``z``, and each unknown's white value by its name.
Position = dict[str, Tensor]
#: The energy's gradient with respect to each unknown's white value.
Gradients = dict[str, Tensor]

# The field, the variable and the axes of posterior.nc, and the mark of a tensor in a checkpoint.
_TAKEN = ("z", "image", "chain", "draw", "plane", "row", "column", "_tensor_")

Result = TypeVar("Result")


class Binding(dict[str, Tensor]):
    """White values by name, which never change, and the work that depends on them alone."""

    def __init__(self, whites: Mapping[str, Tensor]) -> None:
        super().__init__(whites)
        self.results: dict[Hashable, Any] = {}


_BOUND: ContextVar[Binding | None] = ContextVar("bound", default=None)


def binding(position: Mapping[str, Tensor] | None = None) -> Binding:
    """The values that a position names, over those of the evaluation in progress."""
    return Binding({**(_BOUND.get() or {}), **(position or {})})


@contextmanager
def bound(position: Mapping[str, Tensor] | None) -> Iterator[None]:
    """Pass a position to the components that are called in here, which read ``Unknown.value``.

    No module is changed. An unknown that the position does not name has its value in the
    enclosing evaluation, or else its ``start``. A ``Binding`` is whole, and is used as it is.
    This is how the model hands an argument down; code above the model passes positions.
    """
    if position is None:
        yield
        return
    token = _BOUND.set(position if isinstance(position, Binding) else binding(position))
    try:
        yield
    finally:
        _BOUND.reset(token)


def cached(key: Hashable, compute: Callable[[], Result]) -> Result:
    """``compute()``, once for each position of the unknowns: so once along a whole path of z.

    ``key`` names the caller, and whatever else the result depends on, such as hyperparameters.
    """
    if (current := _BOUND.get()) is None:
        return compute()
    key = (key, torch.is_grad_enabled())
    if key not in current.results:
        current.results[key] = compute()
    return current.results[key]


class Unknown(nn.Module):
    """A value to sample, for a component to keep as an attribute.

    Its prior is N(``centre``, ``sd``²). If it is ``positive``, its log is normal about that of
    ``centre``, with an sd of ``sd / centre``. It is stored, diagnosed and logged as ``name``.
    """

    start: Tensor  # its white value where chains begin, and wherever no position names it
    #: Whether the counts confuse it with the prior's spectrum. If so it stays at its centre while
    #: that is learnt, or else the two would drift together, to wherever the prior's form prefers.
    is_confounded = False

    def __init__(
        self,
        name: str,
        centre: float = 0.0,
        sd: float = 1.0,
        *,
        shape: tuple[int, ...] = (),
        positive: bool = False,
    ) -> None:
        super().__init__()
        if not (isinstance(name, str) and name.isidentifier()) or name in _TAKEN:
            raise InputError(f"An unknown needs a plain name of its own; got {name!r}.")
        self.name, self.shape, self.positive = name, tuple(shape), positive
        self.centre = number(f"The centre of {name}", centre, above=0 if positive else None)
        self.sd = number(f"The sd of {name}", sd, above=0)
        self.register_buffer("start", torch.zeros(1, *shape))

    @property
    def white(self) -> Tensor:
        """Its value in the position being evaluated, on the scale where its prior is N(0, 1)."""
        current = _BOUND.get()
        return self.start if current is None else current.get(self.name, self.start)

    @property
    def value(self) -> Tensor:
        """``(chain, *shape)``. The first axis has length 1 when all chains share the value."""
        if self.positive:
            return self.centre * torch.exp(self.sd / self.centre * self.white)
        return self.centre + self.sd * self.white

    @property
    def rates(self) -> Tensor:
        """d ln(value) / d white, for values that add to larger ones in the activity; else 0."""
        return torch.zeros_like(self.white)

    def over(self, array: Tensor) -> Tensor:
        """A single ``value``, shaped to multiply a batch of arrays like this one."""
        return self.value.reshape(-1, *[1] * array.ndim)

    def begin_at(self, value: Tensor) -> None:
        """Start the chains from a guess, shaped ``(1, *shape)``, and not from the centre."""
        self.start = self.whiten(value)

    def whiten(self, value: Tensor) -> Tensor:
        """The inverse of ``value``."""
        if self.positive:
            return torch.log(value / self.centre) * (self.centre / self.sd)
        return (value - self.centre) / self.sd


class Unknowns:
    """All the unknowns in a module. Copies of one, in the pieces of the data, share its name."""

    def __init__(self, module: nn.Module | None, confounded: bool = True) -> None:
        found = [] if module is None else module.modules()
        self._all = [part for part in found if isinstance(part, Unknown)]
        self._all = [unknown for unknown in self._all if confounded or not unknown.is_confounded]
        self.by_name = {unknown.name: unknown for unknown in self._all}
        for unknown in self._all:
            twin = self.by_name[unknown.name]
            prior = ("shape", "centre", "sd", "positive")
            differs = any(getattr(unknown, k) != getattr(twin, k) for k in prior)
            if differs or type(unknown) is not type(twin):
                raise InputError(f"Two different unknowns are named {unknown.name}. Rename one.")
        self.sizes = [math.prod(unknown.shape) for unknown in self.by_name.values()]

    def __bool__(self) -> bool:
        return bool(self._all)

    def require_free_names(self, derived: Mapping[str, int]) -> None:
        """Refuse a name that a run would store twice.

        ``derived`` has the other values that a draw keeps, each with its number of axes.
        """
        taken = dict.fromkeys(derived, "a figure that the run reports")
        axes = {name: len(unknown.shape) for name, unknown in self.by_name.items()}
        for owner, count in {**axes, **derived}.items():
            taken |= {f"{owner}_dim_{axis}": f"an axis of {owner}" for axis in range(count)}
        for name in self.by_name:
            if name in taken:
                raise InputError(f"The unknown {name} has the name of {taken[name]}. Rename it.")

    def whites(self, at: Mapping[str, Tensor] | None = None) -> Position:
        """The white values that these unknowns have in an evaluation at a position."""
        return {name: (at or {}).get(name, unknown.white) for name, unknown in self.by_name.items()}

    def values(self, at: Mapping[str, Tensor] | None = None) -> dict[str, Tensor]:
        """The same, each on its own scale."""
        with bound(at):
            return {name: unknown.value for name, unknown in self.by_name.items()}

    def rates(self, at: Mapping[str, Tensor]) -> Tensor:
        """Each one's ``rates``, joined."""
        with bound(at):
            return self.join({name: unknown.rates for name, unknown in self.by_name.items()})

    def start_at(self, position: Mapping[str, Tensor]) -> None:
        """Make chains begin at the white values that a position of one chain names."""
        for unknown in self._all:
            unknown.start = position.get(unknown.name, unknown.start).clone()

    def mean(self, position: Mapping[str, Tensor]) -> Position:
        """One set of values for all chains, which suits a batch of any size."""
        return {name: position[name].mean(0, keepdim=True) for name in self.by_name}

    def join(self, position: Mapping[str, Tensor]) -> Tensor:
        """As ``(chain, value)``."""
        return torch.cat([position[k].reshape(len(position[k]), -1) for k in self.by_name], 1)

    def split(self, joined: Tensor) -> Position:
        parts = zip(self.by_name.items(), joined.split(self.sizes, 1), strict=True)
        return {name: x.reshape(len(x), *unknown.shape) for (name, unknown), x in parts}

    def add_gradients(
        self,
        into: Gradients | None,
        function: Callable[[Tensor], Tensor],
        x: Tensor,
        gradient: Tensor | None = None,
    ) -> None:
        """Back-propagate a gradient through ``function(x)`` to the unknowns named in ``into``.

        With no ``gradient``, the function gives energies. With no ``into``, none are wanted.
        """
        if into is None or not into.keys() & self.by_name.keys():
            return
        whites = self.whites()
        leaves = {name: whites[name].detach().requires_grad_() for name in whites if name in into}
        with torch.enable_grad(), bound(leaves):
            y = function(x)
            if not y.requires_grad:
                return
            seed = torch.ones_like(y) if gradient is None else gradient
            found = torch.autograd.grad(y, list(leaves.values()), seed, allow_unused=True)
        for name, part in zip(leaves, found, strict=True):
            if part is not None:
                into[name] = into[name] + part
