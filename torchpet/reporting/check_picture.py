"""The picture of a checked image: itself, the posterior mean, and where they disagree."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import FuncNorm, LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure

from torchpet.analysis.findings import Finding
from torchpet.io.runs.result import Result
from torchpet.reporting.colours import ACTIVITY, SIGNED, ceiling

_MOST_PLANES = 4


def draw_check(
    path: Path,
    result: Result,
    image: np.ndarray,
    signed_level: np.ndarray,
    findings: Sequence[Finding],
    warning: str,
) -> None:
    """Outline and number the findings. A volume shows the planes of the strongest."""
    scan = result.scan
    planes: list[tuple[int, ...]] = list(dict.fromkeys(f.place[:-2] for f in findings))
    planes = planes[:_MOST_PLANES] or [tuple(size // 2 for size in image.shape[:-2])]
    height, width = np.multiply(image.shape[-2:], scan.grid.pixel_size / 2)
    extent = (-width, width, -height, height)
    activity = Normalize(0, ceiling(result.mean[~result.maps["prior_only"]]))
    # Levels below about 0.8 mean nothing, so the scale gives them little room.
    levels = FuncNorm((lambda x: x**9, lambda x: np.sign(x) * np.abs(x) ** (1 / 9)), -1, 1)
    panels = (
        ("Checked image", image, ACTIVITY, activity, scan.activity_unit),
        ("Posterior mean", result.mean, ACTIVITY, activity, scan.activity_unit),
        ("Credible level", signed_level, SIGNED, levels, "− too low, + too high"),
    )
    figure = Figure(figsize=(14, 0.5 + 3.7 * len(planes)), layout="constrained")
    for plane, row in zip(planes, figure.subplots(len(planes), 3, squeeze=False), strict=True):
        for axes, (title, values, colours, norm, unit) in zip(row, panels, strict=True):
            colour_map = LinearSegmentedColormap.from_list(title, list(colours))
            shown = axes.imshow(values[plane], colour_map, norm, extent=extent)
            ticks = [-1, -0.95, -0.8, 0.8, 0.95, 1] if norm is levels else None
            figure.colorbar(shown, ticks=ticks).set_label(unit, parse_math=False)
            axes.set_title(title + "".join(f", plane {index}" for index in plane))
            axes.set_xlabel(f"x ({scan.length_unit})", parse_math=False)
            axes.set_ylabel(f"y ({scan.length_unit})", parse_math=False)
        for number, finding in enumerate(findings, 1):
            mask = np.zeros(image.shape)
            mask.flat[finding.extent] = 1
            if mask[plane].any():
                _outline(row[0], mask[plane], extent, f"{number} {finding.kind}", "cyan")
                _outline(row[2], mask[plane], extent, str(number), "black")
    count = f"{len(findings) or 'No'} finding{'' if len(findings) == 1 else 's'}"
    figure.suptitle(f"{count}. {warning}", color="#b3202c" if warning else "black", weight="bold")
    figure.savefig(path, dpi=100)


def _outline(
    axes: Axes, mask: np.ndarray, extent: tuple[float, ...], text: str, colour: str
) -> None:
    size = (extent[1] - extent[0]) / mask.shape[1]
    x = extent[0] + (np.arange(-1, mask.shape[1] + 1) + 0.5) * size
    y = extent[3] - (np.arange(-1, mask.shape[0] + 1) + 0.5) * size
    axes.autoscale(False)
    axes.contour(x, y, np.pad(mask, 1), [0.5], colors=colour, linewidths=1)
    rows, columns = np.nonzero(mask)
    axes.text(x[columns.max() + 2], y[rows.min()], text, color=colour, weight="bold", clip_on=True)
