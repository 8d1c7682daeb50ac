"""What all kinds of component share."""

from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn

from torchpet.errors.components import NoGradient, NotSetUp
from torchpet.model.learning.update import Update
from torchpet.state.settings import Configurable

Module = TypeVar("Module", bound=nn.Module)

#: PyTorch has no class of error for these, only words.
_NOT_DIFFERENTIABLE = ("requires grad", "require grad", "derivative for", "must implement")


class Component(Configurable, nn.Module):
    """A part of the model. It takes a batch of chains on its first axis.

    A subclass writes ``forward``, and autograd supplies the derivative. A built-in overrides the
    derivative with fast code; a subclass of it that changes ``forward`` alone gets autograd
    back, so that it never inherits the derivative of another function.
    """

    #: The methods that are derived from ``forward``; each kind of component names its own.
    _derived: ClassVar[tuple[str, ...]] = ()
    #: What the value depends on. A subclass that changes any of these loses the fast derivative.
    _defining: ClassVar[tuple[str, ...]] = ("forward",)
    #: The buffers that the warm-up learns. Like hyperparameters, ``model_from`` takes them over.
    learnt_maps: ClassVar[tuple[str, ...]] = ()

    def __init__(self) -> None:
        super().__init__()
        #: The numbers in force, by config key. They are stored with a run, and reported.
        self.hyperparameters: dict[str, float] = {}
        #: Those of them that the warm-up is to learn.
        self.learnt: set[str] = set()

    @property
    def is_set_up(self) -> bool:
        return "grid" in vars(self)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        try:
            return super().__call__(*arguments, **options)
        except (AttributeError, KeyError) as error:
            if isinstance(error, NotSetUp) or self.is_set_up:
                raise
            raise NotSetUp(
                f"{type(self).__name__} is not set up for a scan ({error}). Call its setup first, "
                "or evaluate the whole model through torchpet.posterior."
            ) from error

    def offered_updates(self) -> list[Update]:
        """New rules for learning what is in ``learnt``. The warm-up calls them after each step."""
        return []

    def update(self, **values: Any) -> None:
        """Put new hyperparameters, or learnt maps, in force."""
        for name in values.keys() & set(self.learnt_maps):
            setattr(self, name, values.pop(name).to(getattr(self, name)))
        self.hyperparameters = {**self.hyperparameters, **values}

    def get_extra_state(self) -> dict[str, float]:
        return self.hyperparameters

    def set_extra_state(self, state: dict[str, float]) -> None:
        self.update(**state)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        kind = next(base for base in cls.__mro__ if "_derived" in vars(base))
        for name in cls._derived:
            first = next(b for b in cls.__mro__ if vars(b).keys() & {name, *cls._defining})
            if name not in vars(first):
                setattr(cls, name, vars(kind)[name])


def cast(module: Module, device: str | torch.device, dtype: torch.dtype) -> Module:
    """``module.to``, but that a complex tensor stays complex, at the same precision.

    A trained network in it is fixed too: it is put in evaluation mode, and takes no gradients.
    """

    def convert(x: Tensor) -> Tensor:
        if x.is_complex():
            return x.to(device, dtype.to_complex())
        return x.to(device, dtype if x.is_floating_point() else x.dtype)

    for part in module.modules():
        if not isinstance(part, Component):  # dropout would randomise chains, and batch norm tie
            part.training = False
    return module._apply(convert).requires_grad_(False)


def pull_back(function: Callable[[Tensor], Tensor], x: Tensor, gradient: Tensor | None) -> Tensor:
    """Jᵀ gradient by autograd; with no ``gradient``, that of the sum of the function's values."""
    try:
        with torch.enable_grad():
            leaf = x.detach().requires_grad_()
            y = function(leaf)
            if not y.requires_grad:
                return torch.zeros_like(x)
            seed = torch.ones_like(y) if gradient is None else gradient
            return torch.autograd.grad(y, leaf, seed)[0]
    except RuntimeError as error:
        if not any(words in str(error) for words in _NOT_DIFFERENTIABLE):
            raise
        raise NoGradient(
            f"Autograd cannot differentiate {type(function).__name__} ({error}). Write it in "
            "PyTorch's operations, give it its own derivative, or use sampler=pcn."
        ) from error
