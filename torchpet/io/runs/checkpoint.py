"""Nested state in one safetensors file: written whole or not at all, and with no pickle."""

import json
import os
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import safetensors
import torch
from torch import Tensor

from torchpet.errors import InputError


def write_state(path: Path, state: dict[str, Any]) -> None:
    """Store tensors, numbers, text and None, in any nest of lists and dicts."""
    tensors: dict[str, Tensor] = {}

    def describe(value: object) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, Tensor):
            raise TypeError(f"a checkpoint cannot hold {type(value).__name__} objects")
        name = str(len(tensors))
        # The order in memory is kept: PyTorch's sums, and so the draws, depend on it.
        order = sorted(range(value.ndim), key=value.stride().__getitem__, reverse=True)
        stored = value.detach().permute(order).cpu().resolve_conj().contiguous()
        tensors[name] = torch.view_as_real(stored) if value.is_complex() else stored
        layout = {"order": order, "strides": value.stride(), "complex": value.is_complex()}
        return {"_tensor_": name, **layout}

    text = json.dumps(state, default=describe)
    metadata = {"state": text, "crc32": _checksum(text, tensors)}
    aside = path.with_suffix(".partial")
    try:
        with aside.open("wb") as file:
            _write_tensors(file, tensors, metadata)
            file.flush()
            os.fsync(file.fileno())
        aside.replace(path)
    finally:
        aside.unlink(missing_ok=True)


def _write_tensors(file: BinaryIO, tensors: dict[str, Tensor], metadata: dict[str, str]) -> None:
    """The safetensors format, straight from the tensors.

    The library's ``save`` makes copies of them all, which cost a large run more time than the disk
    does, and its ``save_file`` does not report a full disk as an ``OSError``.
    """
    arrays = {name: tensor.numpy() for name, tensor in tensors.items()}
    names = sorted(arrays, key=lambda name: -arrays[name].itemsize)  # which keeps each aligned
    header: dict[str, Any] = {"__metadata__": metadata}
    end = 0
    for name in names:
        array, kind = arrays[name], arrays[name].dtype.kind.upper()
        dtype = "BOOL" if kind == "B" else f"{kind}{8 * array.itemsize}"
        start, end = end, end + array.nbytes
        header[name] = {"dtype": dtype, "shape": array.shape, "data_offsets": (start, end)}
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)
    file.write(len(text).to_bytes(8, "little") + text)
    for name in names:
        file.write(arrays[name].ravel().data)


def read_state(path: Path, device: str | torch.device = "cpu") -> dict[str, Any]:
    def rebuild(record: dict[str, Any]) -> Any:
        if "_tensor_" not in record:
            return record
        value = tensors[record["_tensor_"]]
        value = torch.view_as_complex(value) if record.get("complex") else value
        value = value.permute(np.argsort(record["order"]).tolist())
        if 0 in record["strides"]:
            return value.to(device)
        strided = torch.empty_strided(
            value.shape, record["strides"], dtype=value.dtype, device=device
        )
        return strided.copy_(value)

    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata, tensors = file.metadata(), {k: file.get_tensor(k) for k in file.keys()}
        if metadata["crc32"] != _checksum(metadata["state"], tensors):
            raise ValueError("its checksum is wrong")
        return json.loads(metadata["state"], object_hook=rebuild)
    except (OSError, ValueError, KeyError, TypeError, safetensors.SafetensorError) as error:
        raise InputError(
            f"{path} is missing or damaged ({error}). Restore it from a copy, or run again."
        ) from error


def _checksum(text: str, tensors: dict[str, Tensor]) -> str:
    checksum = zlib.crc32(text.encode())
    for name in sorted(tensors):
        checksum = zlib.crc32(tensors[name].numpy().ravel().data, checksum)
    return str(checksum)
