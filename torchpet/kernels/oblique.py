"""The projector of oblique sinograms, its exact adjoint, and passes that do both at once."""

import functools
import math

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchpet.kernels import oblique_loops, oblique_twin, slabs, slabs_loops
from torchpet.kernels.lanes import WIDTH
from torchpet.kernels.layout import compiled, empty, pack, require_batch, unpack
from torchpet.kernels.oblique_loops import READ, WRITE, Job, Sizes
from torchpet.kernels.runs import LENGTH

_PARTS = 64  # into which the cells and pixels are cut for the threads
Csr = tuple[np.ndarray, np.ndarray, np.ndarray]


def _arrays(matrix: sparse.sparray) -> Csr:
    rows = sparse.csr_array(matrix)
    return rows.indptr.astype(np.int32), rows.indices.astype(np.int32), rows.data.astype(np.float32)


@functools.lru_cache(maxsize=2)
def _axial(layout: slabs.Layout, padded_planes: int) -> tuple[Csr, Csr]:
    """For each slab, from the planes to the samples, and back."""
    there, count = slabs.to_samples(layout), layout.samples * layout.phases
    padded = there @ sparse.eye_array(layout.shape[0], padded_planes, format="csr")
    back = [padded[k : k + count].T for k in range(0, there.shape[0], count)]
    return _arrays(there), _arrays(sparse.vstack(back))


class ObliqueLines:
    """From ``(chain, plane, row, column)`` to ``(chain, view, radial, segment, tof, axial)``."""

    def __init__(self, layout: slabs.Layout, bins: slabs.Bins) -> None:
        self.layout = layout
        self.shape = (*bins.angles.shape, len(bins.heights), len(bins.tof), bins.heights.shape[1])
        self._crossings, across, self._slabs = slabs.crossings_of(layout, bins)
        self._across, self._across_back = _arrays(across), _arrays(across.T)
        self._planes = -(-layout.shape[0] // LENGTH) * LENGTH
        self._axial, self._axial_back = _axial(layout, self._planes)

    def project(self, image: Tensor) -> Tensor:
        require_batch(image, self.layout.shape)
        if not compiled(image):
            return self._twin(image)
        packed = pack(image)
        out = empty((*self.shape, packed.shape[-1]))
        self._run(self.job(WRITE, out, backward=False), packed, packed.shape[-1])
        return unpack(out, len(image))

    def back_project(self, integrals: Tensor) -> Tensor:
        require_batch(integrals, self.shape)
        if not compiled(integrals):
            with torch.enable_grad():
                image = integrals.new_zeros(len(integrals), *self.layout.shape, requires_grad=True)
                graph = integrals.requires_grad
                return torch.autograd.grad(self._twin(image), image, integrals, create_graph=graph)[
                    0
                ]
        packed = pack(integrals)
        return unpack(self._run(self.job(READ, packed), None, packed.shape[-1])[1], len(integrals))

    def job(
        self, mode: int, data: np.ndarray, live: np.ndarray | None = None, backward: bool = True
    ) -> Job:
        """A pass that does at least the ``live`` bins."""
        views, radials, segments, _, axials = self.shape
        wanted, rows = np.ones(views * radials, bool), np.ones((segments, axials), bool)
        if live is not None:
            wanted, rows = live.max((2, 3, 4)).ravel(), live.max((0, 1, 3))
        tasks = sorted(  # tasks at one height share what is in the cache
            (axial, segment)
            for segment, row in enumerate(map(np.flatnonzero, rows))
            if len(row)
            for axial in range(row[0], row[-1] + 1, LENGTH)
        )
        table = np.array(tasks, np.int64).reshape(-1, 2)
        return Job(mode, data.reshape(-1), table, wanted, False, backward)

    def fused(self, job: Job, image: Tensor) -> tuple[Tensor, Tensor]:
        """The job's value for each chain, and what it projects back, for a ``compiled`` image."""
        require_batch(image, self.layout.shape)
        packed = pack(image)
        values, back = self._run(job, packed, packed.shape[-1])
        return torch.from_numpy(values[: len(image)]), unpack(back, len(image))

    def _run(self, job: Job, image: np.ndarray | None, lanes: int) -> tuple[np.ndarray, np.ndarray]:
        layout, tables, length = self.layout, self._crossings, self._planes * WIDTH
        count, directions = len(self._slabs), len(tables.first_cells) - 1
        samples = layout.samples * layout.phases * WIDTH
        room, scratch = empty((count * max(samples, length),)), empty((_PARTS, length))
        cells, columns = (room[: count * n].reshape(count, n) for n in (samples, length))
        back = empty(cells.shape) if job.backward else cells
        out = empty((*layout.shape, lanes) if job.backward else (1, 1, 1, lanes))
        values, (depth, tofs) = np.zeros(lanes), tables.gains.shape[2:]
        for lane in range(0, lanes, WIDTH):
            if image is not None:
                pixels = empty((math.prod(layout.shape[1:]), length))
                slabs_loops.to_columns(image, lane, pixels)
                slabs_loops.to_cells(pixels, self._across, self._axial, self._slabs, scratch, cells)
            sizes = Sizes(self.shape[-1], layout.phases, layout.samples, lane, lanes)
            work = empty((directions, oblique_loops.scratch_size(depth, tofs, sizes)))
            sums = np.zeros((directions, WIDTH))
            oblique_loops.sweep(tables, job, sizes, cells, back, work, sums)
            values[lane : lane + WIDTH] = sums.sum(0)
            if job.backward:
                slabs_loops.to_planes(back, self._axial_back, self._slabs, columns)
                slabs_loops.to_image(columns, self._across_back, scratch, lane, out)
        return values, out

    def _twin(self, image: Tensor) -> Tensor:
        tables = self.layout, self._crossings, self._across, self._slabs
        return oblique_twin.project(image, *tables, self.shape[-1]).reshape(-1, *self.shape)
