"""Which part of the oblique projector a pass needs, given the live bins and the image's support."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from torchpet.kernels import slabs
from torchpet.kernels.runs import LENGTH

Csr = tuple[np.ndarray, np.ndarray, np.ndarray]
_FAR = 2**28  # an empty span runs from this down to its negative


class Plan(NamedTuple):
    """A *span* is a start and a stop along the scanner's axis. Only cells in use are numbered."""

    #: ``(task, 2)``: the first axial bin, and the segment.
    tasks: np.ndarray
    #: ``(segment, 2)``: the span of the live axial bins.
    bins: np.ndarray
    #: Whether each line of the ``Crossings`` has any bin to do.
    wanted: np.ndarray
    #: ``(line, slab, 2)``: the two cells, each -1 if it is empty, and the span of their samples.
    cells: np.ndarray
    spans: np.ndarray
    #: ``(cell, 6)``: the columns that are named below.
    about: np.ndarray
    #: ``(pixel, 2)``: the span of the planes in the support.
    planes: np.ndarray
    #: From the pixels to the cells, as CSR.
    starts: np.ndarray
    pixels: np.ndarray
    weights: np.ndarray
    #: The most cells that are between their first line and their last at one time.
    slots: int


#: A cell's slab, the last line that needs it, and where its spans of planes and samples are.
SLAB, LAST_LINE, PLANES, SAMPLES = 0, 1, 2, 4


def as_arrays(matrix: sparse.sparray) -> Csr:
    rows = sparse.csr_array(matrix)
    return rows.indptr.astype(np.int32), rows.indices.astype(np.int32), rows.data.astype(np.float32)


def plan_of(
    layout: slabs.Layout,
    tables: slabs.Crossings,
    across: Csr,
    slab_of: np.ndarray,
    live: np.ndarray,
    support: np.ndarray,
) -> tuple[Plan, Csr]:
    """For at least the ``live`` bins, of an image that is taken to be 0 outside the ``support``.

    It comes with the map from its cells back to the pixels.
    """
    columns = support.reshape(len(support), -1).T
    matrix = sparse.csr_array(across[::-1], shape=(len(slab_of), len(columns)), copy=True)
    matrix.data *= np.take(columns.any(1), matrix.indices)
    matrix.eliminate_zeros()

    wanted = np.ravel(live.max((2, 3, 4)))[tables.lines]
    crossed = (tables.weights > 0) & wanted[:, None, None]
    crossed &= np.diff(matrix.indptr)[tables.cells] > 0
    lines = np.nonzero(crossed)[0]
    used, first, numbers = np.unique(tables.cells[crossed], return_index=True, return_inverse=True)
    cells, last = np.full(crossed.shape, -1), np.zeros(len(used), int)
    cells[crossed] = numbers
    np.maximum.at(last, numbers, lines)
    slots = np.arange(len(used)) + 1 - np.searchsorted(np.sort(last), np.sort(lines[first]))

    matrix, slab_of = matrix[used], slab_of[used]
    planes = _spans(matrix @ columns.astype(np.float32) > 0)
    samples = _samples_reached(layout, slab_of, planes)
    of_both = np.vstack([samples, [_FAR, -_FAR]])[cells]
    spans = np.stack([of_both[..., 0].min(-1), of_both[..., 1].max(-1)], -1)
    about = np.column_stack([slab_of, last, planes, samples])
    bins = _spans(live.max((0, 1, 3)))
    tasks, bins, cells, spans, about, own = (
        np.ascontiguousarray(x, np.int32)
        for x in (_tasks(bins), bins, cells, spans, about, _spans(columns))
    )
    most = int(slots.max(initial=0))
    plan = Plan(tasks, bins, wanted, cells, spans, about, own, *as_arrays(matrix), most)
    return plan, as_arrays(matrix.T)


def _tasks(bins: np.ndarray) -> np.ndarray:
    tasks = sorted(  # tasks at one height share what is in the cache
        (axial, segment)
        for segment, (start, stop) in enumerate(bins)
        for axial in range(start, stop, LENGTH)
    )
    return np.reshape(tasks, (-1, 2))


def _spans(rows: np.ndarray) -> np.ndarray:
    """From the first true value of each row to beyond its last."""
    spans = np.stack([rows.argmax(-1), rows.shape[-1] - rows[..., ::-1].argmax(-1)], -1)
    return np.where(rows.any(-1, keepdims=True), spans, [_FAR, -_FAR])


def _samples_reached(layout: slabs.Layout, slab_of: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """The span of samples, in any phase, to which each cell's span of planes is blurred."""
    shape = -1, layout.phases, layout.samples, layout.shape[0]
    spans = _spans((slabs.to_samples(layout) > 0).toarray().reshape(shape).any(1).swapaxes(1, 2))
    starts = np.minimum.accumulate(spans[:, ::-1, 0], 1)[:, ::-1]
    stops = np.maximum.accumulate(spans[..., 1], 1)
    return np.stack([starts[slab_of, planes[:, 0]], stops[slab_of, planes[:, 1] - 1]], -1)
