"""The ranks' exchanges, on ``torch.distributed``: gloo for the host's tensors, nccl for a GPU's."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchpet.errors import InputError
from torchpet.errors.ranks import RankLost
from torchpet.ranks.messages import as_bytes, packed, unpacked
from torchpet.ranks.place import Place, Readers, meeting_point

_GATHERING = timedelta(minutes=10)  # for all ranks to start
_OPENING, _LENGTH = 1024, 8  # bytes: a message's first part, which is most often all of its text


class _Refused(Exception):
    """Some rank has bad input, and all ranks know it."""


class Group(Readers):
    """All ranks make the same calls in the same order. ``patience`` is for each, in seconds."""

    def __init__(self, place: Place, patience: float) -> None:
        self.rank, self.size, self.local = place
        #: False once an exchange has been cut off, after which no other can be trusted.
        self.in_step = True
        self._patience, self._owns = timedelta(seconds=patience), not dist.is_initialized()
        if self._owns:
            host, port = meeting_point()
            os.environ.update(MASTER_ADDR=host, MASTER_PORT=str(port))
        try:
            if self._owns:
                dist.init_process_group(
                    "gloo", rank=self.rank, world_size=self.size, timeout=_GATHERING
                )
            self._groups = {"cpu": dist.new_group(backend="gloo", timeout=self._patience)}
        except RuntimeError as error:
            raise RankLost(
                f"Rank {self.rank} of {self.size} could not meet the others "
                f"({str(error).splitlines()[0]}). Check MASTER_ADDR and MASTER_PORT."
            ) from None

    def use_gpus(self) -> None:
        """For the tensors on each rank's current GPU."""
        if "cuda" not in self._groups:
            self._groups["cuda"] = dist.new_group(backend="nccl", timeout=self._patience)

    def close(self) -> None:
        self.in_step = False
        while self._groups:
            dist.destroy_process_group(self._groups.popitem()[1])
        if self._owns:
            dist.destroy_process_group()

    @contextmanager
    def exchange(self) -> Iterator[None]:
        """Calls that belong together. If they are cut off, the ranks are out of step for good."""
        if not self.in_step:
            raise self._lost()
        try:
            yield
        except BaseException:
            self.in_step = False
            raise

    @contextmanager
    def together(self) -> Iterator[None]:
        """Work that all ranks do. If one refuses its input, all raise that ``InputError``."""
        try:
            try:
                yield
            except InputError as error:
                self._agree(str(error))
            self._agree()
        except _Refused as refusal:
            raise InputError(str(refusal)) from None
        except BaseException:
            self.in_step = False
            raise

    def send(self, message: Any, to: int | None = None) -> None:
        """Plain data and arrays, to one rank or to all, who ``receive`` them."""
        text, tensors = packed(message)
        framed = bytearray((len(text).to_bytes(_LENGTH, "little") + text).ljust(_OPENING))
        whole = torch.frombuffer(framed, dtype=torch.uint8)
        with self.exchange():
            for part in (whole[:_OPENING], whole[_OPENING:], *tensors):
                if part.numel() and to is None:
                    self._call(dist.broadcast, as_bytes(part), src=self.rank)
                elif part.numel():
                    self._call(dist.send, as_bytes(part), dst=to)

    def receive(self, source: int = 0, alone: bool = False) -> Any:
        """What ``source`` sent to all, or to this rank ``alone``."""

        def fill(tensor: Tensor) -> Tensor:
            if tensor.numel():
                self._call(dist.recv if alone else dist.broadcast, as_bytes(tensor), src=source)
            return tensor

        def read(size: int) -> bytes:
            return fill(torch.empty(max(size, 0), dtype=torch.uint8)).numpy().tobytes()

        with self.exchange():
            opening = read(_OPENING)
            end = _LENGTH + int.from_bytes(opening[:_LENGTH], "little")
            return unpacked((opening + read(end - _OPENING))[_LENGTH:end], fill)

    def reduce(self, tensor: Tensor) -> Tensor:
        """The sum, for rank 0. The tensor is contiguous, and is overwritten on every rank."""
        self._call(dist.reduce, tensor, dst=0)
        return tensor

    def sum(self, values: np.ndarray) -> np.ndarray:
        self._agree()
        tensor = torch.tensor(values)
        self._call(dist.all_reduce, tensor)
        return tensor.numpy()

    def stacked(self, rows: np.ndarray) -> np.ndarray:
        self._agree()
        return np.concatenate([self._from(rank, rows) for rank in range(self.size)])

    def _from(self, rank: int, message: Any) -> Any:
        if rank != self.rank:
            return self.receive(rank)
        self.send(message)
        return message

    def _agree(self, complaint: str | None = None) -> None:
        first = torch.tensor([self.size if complaint is None else self.rank])
        self._call(dist.all_reduce, first, op=dist.ReduceOp.MIN)
        if (rank := int(first)) < self.size:
            raise _Refused(f"On rank {rank}: " * (rank > 0) + self._from(rank, complaint))

    def _call(self, collective: Callable[..., Any], tensor: Tensor, **options: Any) -> None:
        with self.exchange():
            try:
                collective(tensor, group=self._groups[tensor.device.type], **options)
                return
            except RuntimeError as error:  # its traceback would keep the connections open
                is_late = "timed out" in str(error).lower()
            raise self._lost(is_late)

    def _lost(self, is_late: bool = False) -> RankLost:
        what = "has not answered in time" if is_late else "has died or was stopped"
        return RankLost(f"Another rank {what}, so rank {self.rank} of {self.size} ends too.")
