"""The projector of any lines: Joseph's kernels where they serve, and their twin elsewhere."""

import math
from collections.abc import Callable, Iterator

import numba
import numpy as np
import torch
from torch import Tensor

from torchpet.errors.limits import MAX_SIDE
from torchpet.kernels import lines_loops
from torchpet.kernels.lanes import WIDTH
from torchpet.kernels.layout import compiled, empty, pack, require_batch, unpack
from torchpet.kernels.lines_table import Box, Flight, sorted_steps
from torchpet.kernels.poisson import poisson_gradient

_SHARED_LINES = 64  # threads share the lines out in runs of this many
_LINE_COST = 8  # what it takes to start a line, in steps
_TWIN_VALUES_CPU = 2**20  # lines x steps x chains that the twin holds at once: within the cache,
_TWIN_VALUES_GPU = 2**25  # or enough to keep a GPU busy


class AnyLines:
    """Integrals of an image of ``shape`` along the lines from ``first`` to ``second``.

    Both are ``(*bins, 2 or 3)``, as x, y[, z]; a 2-D grid ignores z. A line is sampled where it
    crosses the centres of the slices along the axis on which it is longest, between its ends.
    The last bits of a back-projection depend on the number of threads.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        spacing: tuple[float, ...],
        first: np.ndarray,
        second: np.ndarray,
        flight: Flight | None = None,
    ) -> None:
        if first.shape != second.shape or first.shape[-1] < len(shape) or max(shape) > MAX_SIDE:
            raise ValueError(f"ends of {first.shape} and {second.shape} do not fit {shape}")
        self._shape, self._bins, self._box = tuple(shape), first.shape[:-1], Box(shape)
        first, second = (points.reshape(-1, points.shape[-1]) for points in (first, second))
        self._steps = sorted_steps(self._box, spacing, first, second, flight)
        self._timing = (0.0, 0.0) if flight is None else (0.5**0.5 / flight.sigma, flight.bin / 2)
        self._tables = (self._box.axes, np.array(self._timing, np.float32), *self._steps)
        self._lines = math.prod(self._bins)
        work = np.cumsum(self._steps.ranges[:, 2] + _LINE_COST)
        self._work = work[::_SHARED_LINES].copy()

    def project(self, image: Tensor) -> Tensor:
        """From ``(chain, [plane,] row, column)`` to ``(chain, *bins)``."""
        require_batch(image, self._shape)
        return self._project(image) if compiled(image) else self._project_plainly(image)

    def back_project(self, integrals: Tensor) -> Tensor:
        """The exact adjoint of ``project``."""
        require_batch(integrals, self._bins)
        if compiled(integrals):
            return self._back_project(integrals)
        return self._back_project_plainly(integrals)

    def fused_gradient(self, bins: Tensor, of_events: bool = False) -> Callable[[Tensor], Tensor]:
        """Aᵀ ``poisson_gradient``(A u, bins) as a function of u, which walks each line once."""
        counted = None
        if compiled(bins):
            counted = bins.reshape(3, -1).numpy().T.take(self._steps.bins, axis=0)

        def gradient(image: Tensor) -> Tensor:
            if counted is None or len(image) == 1 or not compiled(image):
                return self.back_project(
                    poisson_gradient(self.project(image), bins, None, of_events)
                )
            require_batch(image, self._shape)
            packed, tables = pack(image), (*self._tables[:2], *self._tables[3:])

            def scatter(volumes: np.ndarray, lane: int, cuts: np.ndarray) -> None:
                volume = self._boxed(packed, lane)
                lines_loops.poisson_gradient(
                    volume, volumes, counted, float(not of_events), cuts, *tables
                )

            return unpack(self._summed(scatter, packed.shape[-1]), len(image))

        return gradient

    def _project(self, image: Tensor) -> Tensor:
        packed, cuts = _packed(image), self._cuts(numba.get_num_threads())
        lanes = packed.shape[-1]
        values = empty((self._lines, lanes))
        for lane in range(0, lanes, WIDTH):
            lines_loops.project(self._boxed(packed, lane), values, lane, cuts, *self._tables)
        return unpack(values.reshape(*self._bins, lanes), len(image))

    def _back_project(self, integrals: Tensor) -> Tensor:
        packed = _packed(integrals)
        values = packed.reshape(self._lines, packed.shape[-1])

        def scatter(volumes: np.ndarray, lane: int, cuts: np.ndarray) -> None:
            lines_loops.back_project(volumes, values, lane, cuts, *self._tables)

        return unpack(self._summed(scatter, packed.shape[-1]), len(integrals))

    def _boxed(self, packed: np.ndarray, lane: int) -> np.ndarray:
        """Up to 16 chains from ``lane`` on, within the box's border of zeros."""
        part = torch.from_numpy(packed)[..., lane : lane + WIDTH]
        volume = part.new_zeros(*self._box.shape, part.shape[-1])
        volume[self._box.inside] = part
        return volume.numpy().ravel()

    def _summed(self, scatter: Callable[..., None], lanes: int) -> np.ndarray:
        """The image that ``scatter(volumes, lane, cuts)`` adds to the threads' own volumes."""
        box, width = self._box, min(lanes, WIDTH)
        # A thread with fewer steps than its volume has voxels would cost more than it saves.
        worthwhile = 1 + int(self._work.max(initial=0)) // box.voxels
        threads = min(numba.get_num_threads(), worthwhile)
        cuts, volumes = self._cuts(threads), empty((threads, box.voxels * width))
        parts, image = torch.from_numpy(volumes), empty((*self._shape, lanes))
        for lane in range(0, lanes, width):
            parts.zero_()
            scatter(volumes, lane, cuts)
            for part in parts[1:]:
                parts[0] += part
            total = parts[0].view(*box.shape, width)[box.inside]
            torch.from_numpy(image)[..., lane : lane + width] = total
        return image

    def _cuts(self, threads: int) -> np.ndarray:
        """The line at which each thread starts, for equal work, and the end."""
        shares = np.arange(threads) * self._work.max(initial=0) // threads
        return np.append(np.searchsorted(self._work, shares) * _SHARED_LINES, self._lines)

    def _project_plainly(self, image: Tensor) -> Tensor:
        chains, box = len(image), self._box
        volume = image.new_zeros(*box.shape, chains)
        volume[box.inside] = image.movedim(0, -1)
        volume, values = volume.view(box.voxels, chains), image.new_zeros(self._lines, chains)
        for bins, cells, weights in self._weights(image):
            samples = volume.index_select(0, cells.flatten()).view(*cells.shape, chains)
            values[bins] = (samples * weights[..., None]).sum(dim=1)
        return values.T.reshape(chains, *self._bins).contiguous()

    def _back_project_plainly(self, integrals: Tensor) -> Tensor:
        chains, box = len(integrals), self._box
        values = integrals.reshape(chains, self._lines).T
        volume = integrals.new_zeros(box.voxels, chains)
        for bins, cells, weights in self._weights(integrals):
            shares = (values[bins][:, None] * weights[..., None]).flatten(0, 1)
            if volume.is_cpu:  # each of the two adds in a fixed order only on its own device
                volume.index_add_(0, cells.flatten(), shares)
            else:
                volume.index_put_((cells.flatten(),), shares, accumulate=True)
        return volume.view(*box.shape, chains)[box.inside].movedim(-1, 0).contiguous()

    def _weights(self, like: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For some lines at a time: their bins, and ``(line, n)`` voxels of the box and weights."""
        corners = 2 if self._box.flat else 4
        room = _TWIN_VALUES_CPU if like.is_cpu else _TWIN_VALUES_GPU
        chunk = max(room // (corners * max(self._shape) * max(len(like), 1)), 1)
        axes = torch.as_tensor(self._box.axes, device=like.device)
        real = torch.promote_types(like.dtype, torch.float32)
        for first in range(0, self._lines, chunk):
            rows = [table[first : first + chunk] for table in self._steps]
            step = torch.arange(int(rows[1][:, 2].max()), device=like.device)
            bins, ranges, paths = (torch.as_tensor(table, device=like.device) for table in rows)
            axis, start, count = ranges.long().T
            ahead, *strides, size_u, size_v = axes[axis].T[..., None]
            paths = paths.to(real).T[..., None]
            cells = ((start[:, None] + step) * ahead)[:, None]
            weights = paths[4][:, None]  # each step's weight along the line
            if self._timing[0]:
                weights = weights * _timed(paths[5] + paths[4] * step, *self._timing)[:, None]
            for minor, size in enumerate((size_u, size_v)[: corners // 2]):
                position = (paths[minor] + paths[2 + minor] * step).clamp(min=0).minimum(size + 1)
                below = position.long().minimum(size)
                share, stride = (position - below)[:, None], strides[minor][:, None]
                cells = cells + below[:, None] * stride
                cells = torch.cat([cells, cells + stride], dim=1)
                weights = torch.cat([weights * (1 - share), weights * share], dim=1)
            cells = cells * (step < count[:, None, None])  # past its end, a line is in the border
            yield bins.long(), cells.flatten(1), weights.flatten(1).to(like.dtype)


def _timed(distance: Tensor, sharpness: float, half: float) -> Tensor:
    if half:
        upper, lower = (torch.erf((distance + x) * sharpness) for x in (half, -half))
        return (upper - lower).clamp_min(0) / 2
    return torch.exp(-((distance * sharpness) ** 2)) * (sharpness / math.sqrt(math.pi))


def _packed(batch: Tensor) -> np.ndarray:
    """``pack``, but a single chain stays single."""
    return batch[0].contiguous().numpy()[..., None] if len(batch) == 1 else pack(batch)
