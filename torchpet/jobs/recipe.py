"""The objects that define a run, as plain data, and back again."""

import contextlib
import inspect
import os
import pkgutil
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchpet.errors import InputError
from torchpet.jobs.identity import digest
from torchpet.state.settings import Configurable, set_later


class Recipe:
    """``settings`` has each object's class and arguments; ``arrays`` the arrays among these.

    ``folders`` are where the run was started, and where its own classes can be imported from.
    """

    def __init__(
        self, settings: dict[str, Any], arrays: dict[str, torch.Tensor], folders: list[str]
    ) -> None:
        self.settings, self.arrays, self.folders = settings, arrays, folders

    @classmethod
    def of(cls, parts: Mapping[str, Configurable]) -> "Recipe":
        recipe = cls({}, {}, [os.getcwd()])
        recipe.settings = {name: recipe._describe(part) for name, part in parts.items()}
        return recipe

    def build(self, name: str) -> Any:
        """Make one object again. This imports the class that the settings name."""
        return self._make(self.settings[name])

    @contextlib.contextmanager
    def at_home(self) -> Iterator[None]:
        """Let relative paths and imports mean what they did when the run began."""
        sys.path.extend(folder for folder in self.folders if folder not in sys.path)
        with contextlib.chdir(self.folders[0] if os.path.isdir(self.folders[0]) else "."):
            yield

    def _describe(self, value: Any) -> Any:
        if isinstance(value, Configurable):
            arguments = {k: self._describe(v) for k, v in value.settings.items()}
            later = {"_set_later_": self._describe(found)} if (found := set_later(value)) else {}
            return {"_target_": self._name(type(value)), **arguments, **later}
        if hasattr(value, "tocsr"):
            matrix = value.tocsr()
            parts = [self._describe(a) for a in (matrix.data, matrix.indices, matrix.indptr)]
            return {"_sparse_": parts, "shape": list(matrix.shape)}
        if isinstance(value, np.generic):
            return self._describe(complex(value)) if np.iscomplexobj(value) else value.item()
        if isinstance(value, complex):
            return {"_complex_": [value.real, value.imag]}
        if isinstance(value, np.ndarray | torch.Tensor):
            is_tensor = isinstance(value, torch.Tensor)
            array = value.detach().cpu().numpy() if isinstance(value, torch.Tensor) else value
            array = np.array(array, array.dtype.newbyteorder("="), order="C")
            self.arrays[key := digest(array)] = torch.from_numpy(array)
            return {"_array_": key, "shape": list(array.shape), "torch": is_tensor}
        if isinstance(value, Mapping):
            if all(isinstance(key, str) for key in value):
                return {k: self._describe(v) for k, v in value.items()}
            return {"_items_": [self._describe(item) for item in value.items()]}
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, Sequence):
            return [self._describe(item) for item in value]
        return {"_unstored_": type(value).__name__}

    def _name(self, kind: type) -> str:
        if getattr(sys.modules["torchpet"], kind.__name__, None) is kind:
            return f"torchpet.{kind.__name__}"
        if file := getattr(sys.modules.get(kind.__module__), "__file__", None):
            depth = kind.__module__.count(".") + (Path(file).stem == "__init__")
            self.folders += [str(root) for root in Path(file).resolve().parents[depth : depth + 1]]
        return f"{kind.__module__}.{kind.__qualname__}"

    def _make(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self._make(item) for item in value]
        if not isinstance(value, dict):
            return value
        if "_unstored_" in value:
            raise InputError(
                f"The run was given a {value['_unstored_']} object, which cannot be stored, so it "
                "cannot be resumed. Give components numbers, text and arrays only."
            )
        if "_array_" in value:
            array = self.arrays[value["_array_"]]
            return array if value["torch"] else array.numpy()
        made = {k: self._make(v) for k, v in value.items()}
        if "_sparse_" in made:
            from scipy import sparse

            return sparse.csr_matrix(tuple(made["_sparse_"]), shape=made["shape"])
        if "_complex_" in made:
            return complex(*made["_complex_"])
        if "_items_" in made:
            return {_hashable(key): item for key, item in made["_items_"]}
        if "_target_" not in made:
            return made
        kind, later = find_class(name := made.pop("_target_")), made.pop("_set_later_", {})
        try:
            inspect.signature(kind.__init__).bind(None, **made)
        except TypeError as error:
            raise InputError(f"The settings do not fit {name}: {error}.") from None
        thing = kind(**made)
        for attribute, setting in later.items():
            setattr(thing, attribute, setting)
        return thing


def _hashable(key: Any) -> Any:
    return tuple(map(_hashable, key)) if isinstance(key, list) else key


def find_class(name: str) -> type[Configurable]:
    """Import a component's class by its dotted name."""
    try:
        kind = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"{name} cannot be imported ({error}). "
            "Check the name, or add the folder that holds it to PYTHONPATH."
        ) from error
    if not (isinstance(kind, type) and issubclass(kind, Configurable)):
        raise InputError(f"{name} is not a torchpet component. Subclass one of the base classes.")
    return kind
