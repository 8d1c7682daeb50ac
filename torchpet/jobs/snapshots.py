"""A module of the user's, such as a trained network, as plain data and tensors, and back again.

A snapshot has the tensors of the module's ``state_dict``, and for each submodule the name of its
class and its plain attributes. That is enough to make standard layers again without their
constructors, and nothing is pickled.
"""

import os
import pkgutil
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpet.errors import InputError
from torchpet.jobs.identity import digest
from torchpet.state.construction import attributes, hooks, is_users

Snapshot = dict[str, Any]
_CONTAINERS = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}
# The only functions that a snapshot can name are PyTorch's activations.
_ACTIVATIONS = ("relu", "leaky_relu", "elu", "gelu", "silu", "softplus", "tanh", "sigmoid")
_NAMED: dict[str, object] = {
    **{f"functional.{name}": getattr(nn.functional, name) for name in _ACTIVATIONS},
    **{name: getattr(torch, name) for name in ("relu", "tanh", "sigmoid")},
}


class _Unstorable(Exception):
    """Its argument is the object that is no plain data."""


def class_name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


class Snapshots:
    """Takes snapshots and restores them. Their tensors are kept in ``arrays``, each once."""

    def __init__(self, arrays: dict[str, Tensor]) -> None:
        self._arrays = arrays

    def take(
        self,
        module: nn.Module,
        place: str,
        note: Callable[[str, object], None],
        constructed: Collection[int] = (),
    ) -> Snapshot:
        """``note`` is told the place of each class, and each unstorable object, that it will need.

        ``constructed`` has the ids of the objects that a constructor will make again anyway.
        """
        is_new = id(module) not in constructed
        if is_new:
            note(place, type(module))
        tensors: dict[str, dict[str, Any]] = {
            "parameters": dict(module._parameters.items()),
            "buffers": dict(module._buffers.items()),
        }
        snapshot: Snapshot = {"class": class_name(type(module)), "unstored": []}
        for group, values in {"attributes": attributes(module), **tensors}.items():
            snapshot[group] = {}
            for name, value in values.items():
                try:
                    is_tensor = group in tensors and value is not None
                    snapshot[group][name] = self._tensor(value) if is_tensor else self._plain(value)
                except _Unstorable as error:
                    snapshot["unstored"].append(name)
                    if is_new or id(value) not in constructed:
                        note(f"{place}.{name}", error.args[0])
        snapshot["hooks"] = len(hooks(module))
        for hook in hooks(module):
            if is_new or id(hook) not in constructed:
                note(f"A hook of {place}", hook)
        snapshot["transient"] = sorted(module._non_persistent_buffers_set)
        snapshot["children"] = {
            name: None if child is None else self.take(child, f"{place}.{name}", note, constructed)
            for name, child in module._modules.items()
        }
        return snapshot

    def restore(self, snapshot: Snapshot, module: nn.Module | None = None) -> nn.Module:
        """Put a snapshot into a module of its class, or else into a new one."""
        if module is None or class_name(type(module)) != snapshot["class"]:
            module = _blank(snapshot["class"])
        absent = [name for name in snapshot["unstored"] if not hasattr(module, name)]
        if absent or len(hooks(module)) < snapshot["hooks"]:
            raise InputError(
                f"The run cannot be resumed: {absent[0] if absent else 'a hook'} of its "
                f"{snapshot['class']} cannot be stored. Set it in the component's __init__."
            )
        for name in (*snapshot["parameters"], *snapshot["buffers"], *snapshot["children"]):
            vars(module).pop(name, None)  # a constructor's None, which would hide it
        vars(module).update({k: self._made(v) for k, v in snapshot["attributes"].items()})
        for name, stored in snapshot["parameters"].items():
            value, own = self._made(stored), getattr(module, name, None)
            if value is not None and isinstance(own, nn.Parameter):
                own.data = value.clone()  # so that whatever else refers to it sees the values
            else:
                new = None if value is None else nn.Parameter(value, requires_grad=False)
                module.register_parameter(name, new)
        for name, stored in snapshot["buffers"].items():
            module._buffers[name] = self._made(stored)
        module._non_persistent_buffers_set = set(snapshot["transient"])
        self._restore_children(snapshot["children"], module)
        return module

    def _restore_children(self, stored: dict[str, Snapshot | None], module: nn.Module) -> None:
        own, children = dict(module._modules.items()), {}
        for name, snapshot in stored.items():
            child = own.get(name)
            if child is None or snapshot is None or is_users(type(child)):
                child = None if snapshot is None else self.restore(snapshot, child)
            children[name] = child  # torchpet's own are as their constructor has made them
        if children != own:
            module._modules = children

    def _tensor(self, value: Tensor) -> dict[str, Any]:
        if nn.parameter.is_lazy(value) or value.layout != torch.strided or value.is_quantized:
            raise _Unstorable(value)
        value = value.detach().cpu().resolve_conj().resolve_neg()
        value = value.float() if value.dtype == torch.bfloat16 else value  # which NumPy lacks
        key = digest(str(value.dtype), list(value.shape), value)
        self._arrays[key] = value.clone(memory_format=torch.contiguous_format)
        return {"tensor": key}

    def _plain(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, np.bool_ | np.integer | np.floating):
            return value.item()
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            return self._tensor(value)
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
            native = np.array(value, value.dtype.newbyteorder("="), order="C")
            return {"array": self._tensor(torch.from_numpy(native))}
        if type(value) in _CONTAINERS.values() or isinstance(value, torch.Size):
            kind = "tuple" if isinstance(value, tuple) else type(value).__name__
            items = sorted(value, key=repr) if isinstance(value, set | frozenset) else value
            return {kind: [self._plain(item) for item in items]}
        if type(value) is dict:
            return {"dict": [self._plain(item) for item in value.items()]}
        if isinstance(value, Path):
            return {"path": os.fspath(value)}
        if name := next((name for name, known in _NAMED.items() if known is value), None):
            return {"function": name}
        raise _Unstorable(value)

    def _made(self, stored: Any) -> Any:
        if not isinstance(stored, dict):
            return stored
        ((kind, value),) = stored.items()
        match kind:
            case "tensor":
                return self._arrays[value].clone()
            case "array":
                return self._made(value).numpy()
            case "path":
                return Path(value)
            case "function":
                return _NAMED[value]
        return {**_CONTAINERS, "dict": dict}[kind](map(self._made, value))


def _blank(name: str) -> nn.Module:
    """A module of this class, for which no constructor of its own has run."""
    kind = imported(name)
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise InputError(f"{name} is not a torch.nn.Module.")
    module = object.__new__(kind)
    nn.Module.__init__(module)
    return module


def imported(name: str) -> object:
    """The class that a run names."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"{name} cannot be imported ({error}). "
            "Check the name, or add the folder that holds it to PYTHONPATH."
        ) from error
