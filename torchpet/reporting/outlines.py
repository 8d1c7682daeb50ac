"""Labels' outlines, to draw over an image."""

import io
import math

import numpy as np
from PIL import Image

from torchpet.reporting.colours import ACTIVITY, ceiling, png

_COLOUR = (77, 232, 255)  # which is in no scale of activity
_LEAST_SIDE = 512  # of a picture, so that a line is thin beside a pixel


def planes_to_show(labels: np.ndarray, shape: tuple[int, ...], most: int) -> dict[int, np.ndarray]:
    """Planes of the grid that between them show the most labels, each with its slice of them."""
    if len(shape) == 2:
        return {0: labels}
    slabs = labels.reshape(shape[0], -1, *labels.shape[1:])
    middles = slabs[:, slabs.shape[1] // 2]
    found = [set(np.unique(layer).tolist()) - {0} for layer in middles]
    areas = np.count_nonzero(slabs, axis=(1, 2, 3))
    planes: list[int] = []
    while len(planes) < most and (any(found) or not planes):
        planes.append(max(range(len(found)), key=lambda plane: (len(found[plane]), areas[plane])))
        found = [here - found[planes[-1]] for here in found]
    return {plane: middles[plane] for plane in sorted(planes)}


def outline_path(labels: np.ndarray) -> str:
    """The borders between a plane's labels as an SVG path, with the side of a cell as its unit."""
    strokes = []
    for values, stroke in ((labels, "M{1} {0}h{2}"), (labels.T, "M{0} {1}v{2}")):
        border = np.diff(np.pad(values, 1), axis=0) != 0
        lines, ends = np.nonzero(np.diff(border, axis=1))
        runs = zip(lines[::2], ends[::2], ends[1::2] - ends[::2], strict=True)
        strokes += [stroke.format(*run) for run in runs]
    return "".join(strokes)


def outlined_png(mean: np.ndarray, labels: np.ndarray) -> tuple[bytes, tuple[int, int]]:
    """A plane of the mean with the outlines on it, and that picture's rows and columns."""
    step = math.lcm(*(n // pixels for n, pixels in zip(labels.shape, mean.shape, strict=True)))
    zoom = step * math.ceil(_LEAST_SIDE / (step * max(mean.shape)))
    rows, columns = zoom * mean.shape[0], zoom * mean.shape[1]
    plain = Image.open(io.BytesIO(png(mean, ACTIVITY, 0, ceiling(mean)))).convert("RGB")
    pixels = np.array(plain.resize((columns, rows), Image.Resampling.NEAREST))
    large = labels.repeat(rows // labels.shape[0], 0).repeat(columns // labels.shape[1], 1)
    border = (np.diff(large, axis=0, prepend=0) != 0) | (np.diff(large, axis=1, prepend=0) != 0)
    pixels[border] = _COLOUR
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "PNG", compress_level=3)
    return file.getvalue(), (rows, columns)
