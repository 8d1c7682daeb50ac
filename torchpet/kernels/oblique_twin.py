"""The oblique projector in plain PyTorch, for other devices and types, and for autograd."""

import numpy as np
import torch
from torch import Tensor

from torchpet.kernels.slabs import Crossings, Layout, to_samples


def project(
    image: Tensor,
    layout: Layout,
    tables: Crossings,
    across: tuple[np.ndarray, np.ndarray, np.ndarray],
    slabs: np.ndarray,
    axials: int,
) -> Tensor:
    """As ``(chain, line, segment, tof, axial)``. ``across`` maps pixels to cells, as CSR."""

    def real(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(image)

    def whole(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(image.device, torch.int64)

    chains, planes, count = len(image), layout.shape[0], layout.samples * layout.phases
    starts, pixels, weights = across
    where = whole(np.stack([np.repeat(np.arange(len(slabs)), np.diff(starts)), pixels]))
    columns = image.reshape(chains * planes, -1).T
    size = len(slabs), len(columns)
    matrix = torch.sparse_coo_tensor(where, real(weights), size, check_invariants=False)
    cells = torch.sparse.mm(matrix, columns).reshape(-1, chains, planes)
    by_phase = to_samples(layout).toarray().reshape(-1, layout.phases, layout.samples, planes)
    axial = real(by_phase.swapaxes(1, 2).reshape(-1, count, planes))

    lines, segments, _, tofs = tables.gains.shape
    steps = layout.phases * torch.arange(axials, device=image.device)
    total = image.new_zeros(lines, chains, segments, tofs, axials)
    for k, resampling in enumerate(axial):
        crossed = cells[whole(tables.cells[:, k])] * real(tables.weights[:, k, :, None, None])
        samples = torch.nn.functional.pad(crossed.sum(1) @ resampling.T, (1, 1))
        low = np.floor(tables.places[:, :, k, None])
        share = real(tables.places[:, :, k, None] - low)
        for side, weight in ((1, 1 - share), (2, share)):
            index = (whole(low) + side + steps).clamp(0, count + 1).reshape(lines, 1, -1)
            taken = samples.gather(2, index.expand(-1, chains, -1))
            gain = (weight * real(tables.gains[:, :, k]))[:, None, :, :, None]
            total = total + gain * taken.reshape(lines, chains, segments, 1, axials)
    return total[whole(np.argsort(tables.lines))].transpose(0, 1)
