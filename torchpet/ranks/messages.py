"""Nested plain data with arrays in it, as JSON and a row of tensors."""

import json
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor


def packed(message: Any) -> tuple[bytes, list[Tensor]]:
    tensors: list[Tensor] = []

    def describe(value: object) -> Any:
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, np.ndarray):
            tensor = torch.from_numpy(np.array(value, value.dtype.newbyteorder("="), order="C"))
        elif isinstance(value, Tensor):
            tensor = value.detach().contiguous()
        else:
            raise TypeError(f"{type(value).__name__} objects cannot be sent to another rank")
        tensors.append(tensor)
        kind = "numpy" if isinstance(value, np.ndarray) else tensor.device.type
        return {"_sent_": kind, "shape": tensor.shape, "dtype": str(tensor.dtype).split(".")[1]}

    return json.dumps(message, default=describe).encode(), tensors


def unpacked(text: bytes, fill: Callable[[Tensor], object]) -> Any:
    """``fill`` is called for each tensor, in the order in which ``packed`` gave them."""

    def rebuild(record: dict[str, Any]) -> Any:
        if (kind := record.get("_sent_")) is None:
            return record
        device = "cuda" if kind == "cuda" else "cpu"
        tensor = torch.empty(record["shape"], dtype=getattr(torch, record["dtype"]), device=device)
        fill(tensor)
        return tensor.numpy() if kind == "numpy" else tensor

    return json.loads(text, object_hook=rebuild)


def as_bytes(tensor: Tensor) -> Tensor:
    """A view of a contiguous tensor, since the backends lack some types."""
    return tensor.reshape(-1).view(torch.uint8)
