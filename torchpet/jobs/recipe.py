"""The objects that define a run, as plain data, and back again."""

import contextlib
import functools
import inspect
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchpet.errors import InputError
from torchpet.jobs.identity import digest
from torchpet.jobs.snapshots import Snapshot, Snapshots, class_name, imported
from torchpet.state.settings import Configurable, constructed, has_own_state, set_later


class Recipe:
    """``settings`` has each object's class and arguments; ``arrays`` the arrays among these.

    ``folders`` are where the run was started, and where its own classes can be imported from.
    ``snapshots`` has the networks among the arguments by their digests, and the components that
    hold one by their keys, such as ``prior.terms.0``. ``obstacles`` are what a resumed run would
    not be able to make again.
    """

    def __init__(
        self,
        settings: dict[str, Any],
        arrays: dict[str, torch.Tensor],
        folders: list[str],
        snapshots: Mapping[str, Snapshot] | None = None,
        obstacles: Sequence[str] = (),
    ) -> None:
        self.settings, self.arrays, self.folders = settings, arrays, folders
        self.snapshots, self.obstacles = dict(snapshots or {}), list(obstacles)

    @classmethod
    def of(cls, parts: Mapping[str, Configurable]) -> "Recipe":
        recipe = cls({}, {}, [os.getcwd()])
        recipe.settings = {name: recipe._describe(part, name) for name, part in parts.items()}
        return recipe

    @property
    def notes(self) -> list[str]:
        """What the user is to know when the run starts."""
        if not self.obstacles:
            return []
        return [
            "This run works, but `torchpet resume` cannot go on with it. "
            f"{' '.join(self.obstacles)} Define classes in a module that can be imported, give "
            "their arguments names, and make functions and other objects in their __init__."
        ]

    def build(self, name: str) -> Any:
        """Make one object again. This imports the class that the settings name."""
        return self._make(self.settings[name], name)

    @contextlib.contextmanager
    def at_home(self) -> Iterator[None]:
        """Let relative paths and imports mean what they did when the run began."""
        sys.path.extend(folder for folder in self.folders if folder not in sys.path)
        with contextlib.chdir(self.folders[0] if os.path.isdir(self.folders[0]) else "."):
            yield

    @contextlib.contextmanager
    def obstacles_named(self) -> Iterator[None]:
        """A component that lacks what could not be stored may fail in any way. Say what it is."""
        try:
            yield
        except Exception as error:
            if isinstance(error, InputError) or not self.obstacles:
                raise
            raise InputError(f"The run cannot be resumed. {' '.join(self.obstacles)}") from error

    def _describe(self, value: Any, key: str) -> Any:
        if isinstance(value, Configurable):
            return self._describe_component(value, key)
        if isinstance(value, torch.nn.Module):
            snapshot = Snapshots(self.arrays).take(value, key, self._need)
            self.snapshots[name := digest(snapshot)] = snapshot
            return {"_network_": name, "class": snapshot["class"]}
        if hasattr(value, "tocsr"):
            matrix = value.tocsr()
            parts = [self._describe(a, key) for a in (matrix.data, matrix.indices, matrix.indptr)]
            return {"_sparse_": parts, "shape": list(matrix.shape)}
        if isinstance(value, np.generic):
            return self._describe(complex(value), key) if np.iscomplexobj(value) else value.item()
        if isinstance(value, complex):
            return {"_complex_": [value.real, value.imag]}
        if isinstance(value, np.ndarray | torch.Tensor):
            is_tensor = isinstance(value, torch.Tensor)
            array = value.detach().cpu().numpy() if isinstance(value, torch.Tensor) else value
            array = np.array(array, array.dtype.newbyteorder("="), order="C")
            self.arrays[name := digest(array)] = torch.from_numpy(array)
            return {"_array_": name, "shape": list(array.shape), "torch": is_tensor}
        if isinstance(value, Mapping):
            if all(isinstance(name, str) for name in value):
                return {k: self._describe(v, f"{key}.{k}") for k, v in value.items()}
            return {"_items_": self._describe(list(value.items()), f"{key}._items_")}
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, Sequence):
            return [self._describe(item, f"{key}.{index}") for index, item in enumerate(value)]
        self._note_unstorable(key, value)
        return {"_unstored_": type(value).__name__}

    def _describe_component(self, thing: Configurable, key: str) -> dict[str, Any]:
        kind = type(thing)
        self._need(key, kind)
        if thing._has_unnamed_arguments:
            self._note(f"{key} was given *args, and only named arguments are stored.")
        is_public = getattr(sys.modules["torchpet"], kind.__name__, None) is kind
        described = {"_target_": f"torchpet.{kind.__name__}" if is_public else class_name(kind)}
        described |= self._describe(thing.settings, key)
        if later := set_later(thing):
            described["_set_later_"] = self._describe(later, key)
        if isinstance(thing, torch.nn.Module) and has_own_state(thing):
            self.snapshots[key] = Snapshots(self.arrays).take(
                thing, key, self._need, constructed(thing)
            )
        return described

    def _need(self, key: str, thing: object) -> None:
        """A resumed run must import this class. Any other object it cannot have."""
        if not isinstance(thing, type):
            return self._note_unstorable(key, thing)
        module = sys.modules.get(thing.__module__)
        found = functools.reduce(
            lambda scope, name: getattr(scope, name, None), thing.__qualname__.split("."), module
        )
        if found is not thing:
            self._note(f"{key} is of the class {class_name(thing)}, which cannot be imported.")
        elif thing.__module__ == "__main__":
            self._note(
                f"{key} is of the class {thing.__qualname__}, which only the script or notebook "
                "that defines it can find."
            )
        file = getattr(module, "__file__", None)
        if file and thing.__module__.partition(".")[0] not in ("torch", "torchpet"):
            depth = thing.__module__.count(".") + (Path(file).stem == "__init__")
            roots = map(str, Path(file).resolve().parents[depth : depth + 1])
            self.folders += [root for root in roots if root not in self.folders]

    def _note_unstorable(self, key: str, value: object) -> None:
        what = "a function" if inspect.isroutine(value) else f"a {type(value).__name__} object"
        self._note(f"{key} is or holds {what}, which cannot be stored.")

    def _note(self, obstacle: str) -> None:
        if obstacle not in self.obstacles:
            self.obstacles.append(obstacle)

    def _make(self, value: Any, key: str) -> Any:
        if isinstance(value, list):
            return [self._make(item, f"{key}.{index}") for index, item in enumerate(value)]
        if not isinstance(value, dict):
            return value
        if "_unstored_" in value:
            raise InputError(
                f"The run was given a {value['_unstored_']} object, which cannot be stored, so it "
                "cannot be resumed. Give components numbers, text, arrays and networks only."
            )
        if "_array_" in value:
            array = self.arrays[value["_array_"]]
            return array if value["torch"] else array.numpy()
        if "_network_" in value:
            return Snapshots(self.arrays).restore(self.snapshots[value["_network_"]])
        made = {k: self._make(v, f"{key}.{k}") for k, v in value.items()}
        if "_sparse_" in made:
            from scipy import sparse

            return sparse.csr_matrix(tuple(made["_sparse_"]), shape=made["shape"])
        if "_complex_" in made:
            return complex(*made["_complex_"])
        if "_items_" in made:
            return {_hashable(name): item for name, item in made["_items_"]}
        return self._make_component(made, key) if "_target_" in made else made

    def _make_component(self, made: dict[str, Any], key: str) -> Configurable:
        kind, later = find_class(name := made.pop("_target_")), made.pop("_set_later_", {})
        try:
            inspect.signature(kind.__init__).bind(None, **made)
        except TypeError as error:
            raise InputError(f"The settings do not fit {name}: {error}.") from None
        thing = self._restored(kind, made, key) if key in self.snapshots else kind(**made)
        for attribute, setting in later.items():
            setattr(thing, attribute, setting)
        return thing

    def _restored(self, kind: type[Configurable], arguments: dict[str, Any], key: str) -> Any:
        """A component with the weights that it had when the run began."""
        snapshots, snapshot = Snapshots(self.arrays), self.snapshots[key]
        try:
            thing: Any = kind(**arguments)
        except Exception as error:  # such as over a file of weights that has gone or changed
            thing = kind.__new__(kind, **arguments)
            torch.nn.Module.__init__(thing)
            try:
                return snapshots.restore(snapshot, thing)
            except InputError:
                raise InputError(
                    f"The run cannot be resumed: {key} cannot be made again ({error}), and holds "
                    "objects that only its __init__ can make. Restore what that needs."
                ) from error
        return snapshots.restore(snapshot, thing)


def _hashable(key: Any) -> Any:
    return tuple(map(_hashable, key)) if isinstance(key, list) else key


def find_class(name: str) -> type[Configurable]:
    """Import a component's class by its dotted name."""
    kind = imported(name)
    if not (isinstance(kind, type) and issubclass(kind, Configurable)):
        raise InputError(f"{name} is not a torchpet component. Subclass one of the base classes.")
    return kind
