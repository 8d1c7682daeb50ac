"""The counts and the arrays that go with them, all turned to ([planes,] views, bins)."""

import itertools
from collections.abc import Mapping

import numpy as np

from torchpet.errors import InputError
from torchpet.errors.limits import show_shape
from torchpet.io.files import naming
from torchpet.io.scans.planes import Planes
from torchpet.io.scans.scan_file import ScanFile, Source, without_spare_axes
from torchpet.scan.checks import checked_bins, checked_mask, expanded


def axis_order(
    shape: tuple[int, ...], views: int | None, bins: int | None, usual: tuple[int, ...]
) -> tuple[int, ...]:
    """The transpose that gives ``([planes,] views, bins)``: the usual one, or the only one."""
    fitting = [
        order
        for order in itertools.permutations(range(len(shape)))
        if views in (None, shape[order[-2]]) and bins in (None, shape[order[-1]])
    ]
    if usual in fitting:
        return usual
    planes_as_usual = [order for order in fitting if order[:-2] == usual[:-2]]
    if bins is None or views is None:
        fitting = planes_as_usual or fitting
    if len({tuple(axis for axis in order if shape[axis] > 1) for order in fitting}) == 1:
        return fitting[0]
    known = [f"{n} {name}" for n, name in ((views, "angles"), (bins, "bin positions")) if n]
    raise InputError(
        f"counts is {show_shape(shape)}, which {'is ambiguous for' if fitting else 'does not fit'} "
        f"{' and '.join(known)}. Store it as ([planes,] views, bins), with one angle a view and "
        "one position a bin."
    )


def _like_counts(
    values: np.ndarray, stored_shape: tuple[int, ...], order: tuple[int, ...]
) -> np.ndarray:
    """Turn an array of one value a bin the way the counts were turned, or the way that fits."""
    shape = tuple(stored_shape[axis] for axis in order)
    values = without_spare_axes(values)
    if values.shape == stored_shape:
        return values.transpose(order)
    if values.ndim == 3 and len(shape) == 2:
        values = values.squeeze()
    if values.ndim == 2 and shape[-1] == shape[-2]:
        return values.T if order[-2] > order[-1] else values
    if values.shape == shape[-values.ndim :]:
        return values
    turned = (values.transpose(axes) for axes in itertools.permutations(range(values.ndim)))
    fitting = [array for array in turned if array.shape == shape[-values.ndim :]]
    return fitting[0] if len(fitting) == 1 else values


def read_sinograms(
    file: ScanFile,
    stored: np.ndarray,
    order: tuple[int, ...],
    sources: Mapping[str, Source],
    planes: Planes,
) -> dict[str, np.ndarray]:
    """The picked planes of the counts and of each array in ``sources``, the mask first."""
    counts = stored.transpose(order)
    sinograms: dict[str, np.ndarray] = {}
    for name, source in sources.items():
        # A file's own delayeds are used only if asked for: its background may include them.
        unasked = name in ("delayeds", "additive") and source is None
        values = None if unasked else file.array(name, source)
        if values is None:
            continue
        with naming(file.name(source)):
            values = _like_counts(values, stored.shape, order)
            if values.shape != counts.shape and (values.ndim == 3 or name == "delayeds"):
                raise InputError(
                    f"{name} is {show_shape(values.shape)}, but counts is "
                    f"{show_shape(counts.shape)}. Give one value for each bin of every plane."
                )
            values = expanded(name, planes.pick(values), planes.pick(counts).shape)
            live = sinograms.get("mask")
            sinograms[name] = (
                checked_mask(values) if name == "mask" else checked_bins(name, values, live)
            )
    sinograms["counts"] = checked_bins("counts", planes.pick(counts), sinograms.get("mask"))
    return sinograms


def summed(sinograms: dict[str, np.ndarray], planes: Planes) -> dict[str, np.ndarray]:
    """Sum the live bins of each group. Factors add too, so the image stays a mean activity."""
    shape = sinograms["counts"].shape
    if planes.group > 1:
        live = sinograms.get("mask", True)
        sinograms = {"factors": np.ones(()), **sinograms}
        sinograms = {name: values * live for name, values in sinograms.items()}
    sums = {name: planes.sum(np.broadcast_to(values, shape)) for name, values in sinograms.items()}
    if "mask" in sums:
        sums["mask"] = sums["mask"] > 0
    return sums
