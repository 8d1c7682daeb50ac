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
from torchpet.kernels.oblique_bins import READ, WRITE, Job
from torchpet.kernels.oblique_loops import Axis, Batch, room_for
from torchpet.kernels.oblique_plan import Csr, Plan, as_arrays, plan_of
from torchpet.kernels.runs import LENGTH, SIZE
from torchpet.kernels.slabs_loops import TILE


@functools.lru_cache(maxsize=2)
def _axis(layout: slabs.Layout, bins: int) -> Axis:
    there, count = slabs.to_samples(layout), layout.samples * layout.phases
    padding = sparse.eye_array(layout.samples, layout.samples + LENGTH)  # of each phase in a cell
    back = sparse.vstack([there[k : k + count].T for k in range(0, there.shape[0], count)])
    back = back @ sparse.block_diag([padding] * layout.phases)
    maps = [sparse.csr_array(x, copy=True) for x in (there, back)]
    for matrix in maps:
        matrix.resize(matrix.shape[0], max(back.shape[1], layout.shape[0]))
    sizes = bins, layout.shape[0], layout.phases, layout.samples, there.shape[0]
    return Axis(*sizes, *as_arrays(sparse.vstack(maps)))


class ObliqueLines:
    """From ``(chain, plane, row, column)`` to ``(chain, view, radial, segment, tof, axial)``."""

    def __init__(self, layout: slabs.Layout, bins: slabs.Bins) -> None:
        self.layout = layout
        self.shape = (*bins.angles.shape, len(bins.heights), len(bins.tof), bins.heights.shape[1])
        self._crossings, across, self._slabs = slabs.crossings_of(layout, bins)
        self._across, self._axis = as_arrays(across), _axis(layout, self.shape[-1])

    def project(self, image: Tensor) -> Tensor:
        require_batch(image, self.layout.shape)
        if not compiled(image):
            return self._twin(image)
        packed = pack(image)
        out = empty((*self.shape, lanes := packed.shape[-1]))
        job = Job(WRITE, out.reshape(-1, lanes), backward=False)
        self._run(job, self._whole, packed, np.ones((0, lanes)))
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
        job = Job(READ, packed.reshape(-1, lanes := packed.shape[-1]))
        return unpack(self._run(job, self._whole, None, np.ones((0, lanes)))[1], len(integrals))

    def plan(self, live: np.ndarray, support: np.ndarray | None = None) -> tuple[Plan, Csr]:
        """For passes that do at least the ``live`` bins, and may skip the air around a support."""
        support = np.ones(self.layout.shape, bool) if support is None else support
        return plan_of(self.layout, self._crossings, self._across, self._slabs, live, support)

    def fused(
        self, job: Job, plan: tuple[Plan, Csr], image: Tensor, amplitudes: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The job's value, its gradient in the amplitudes, and what it projects back.

        The image is ``compiled``. ``amplitudes`` is ``(chain, basis)``; by default they are 1.
        """
        require_batch(image, self.layout.shape)
        packed, chains = pack(image), len(image)
        scales = np.ones((max(len(job.data) - 2, 0), packed.shape[-1]))
        if amplitudes is not None:
            scales[:, :chains] = amplitudes.numpy().T
        sums, back = self._run(job, plan, packed, scales)
        found = torch.from_numpy(sums[:, :chains])
        return found[0], found[1:].T, unpack(back, chains)

    @functools.cached_property
    def _whole(self) -> tuple[Plan, Csr]:
        return self.plan(np.ones((*self.shape[:3], 1, self.shape[-1]), bool))

    def _run(
        self, job: Job, planned: tuple[Plan, Csr], image: np.ndarray | None, amplitudes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        (plan, across_back), tables, axis = planned, self._crossings, self._axis
        shape, (bases, lanes) = self.layout.shape, amplitudes.shape
        length, directions = shape[0] * WIDTH + SIZE, len(tables.first_lines) - 1
        _, segments, depth, tofs = tables.gains.shape
        room = room_for(axis, segments, depth, tofs, plan.slots)
        work, sums = empty((directions, room.size)), np.zeros((1 + bases, lanes))
        pixels = empty((1 if image is None else math.prod(shape[1:]), length))
        cells = empty((len(plan.about) if job.backward else 1, length))
        out = empty((*shape, lanes) if job.backward else (1, 1, 1, lanes))
        for lane in range(0, lanes, WIDTH):
            if image is not None:
                slabs_loops.to_columns(image, lane, plan.planes, pixels)
            own = np.ascontiguousarray(amplitudes[:, lane : lane + WIDTH], np.float32)
            batch = Batch(lane, own, pixels, cells, np.zeros(len(plan.about), np.int32))
            parts = np.zeros((directions, 1 + bases, WIDTH))
            oblique_loops.sweep(tables, plan, job, axis, batch, room, work, parts)
            sums[:, lane : lane + WIDTH] = parts.sum(0)
            if job.backward:
                scratch = empty((-(-shape[1] // TILE), TILE * length))
                slabs_loops.to_image(cells, across_back, plan.planes, scratch, lane, out)
        return sums, out

    def _twin(self, image: Tensor) -> Tensor:
        tables = self.layout, self._crossings, self._across, self._slabs
        return oblique_twin.project(image, *tables, self.shape[-1]).reshape(-1, *self.shape)
