"""Each region's mean and interval, as rows of a plot: for the report, and as a PNG."""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from torchpet.analysis.diagnostics import marginals
from torchpet.io.runs.result import Result
from torchpet.reporting.figures import Axis

_WIDTH = 450  # of a panel in screen pixels, with its titles
_ROW = 15
_LETTER = 6.6  # a generous width
_MOST_LETTERS = 30
_MOST_ROWS = 25
_MOST_ACROSS = 4  # panels, in the PNG


@dataclass(frozen=True)
class Row:
    """A region. Its places are in screen pixels; ``note`` has its whole name and its figures."""

    title: str
    note: str
    y: float
    low: float
    mean: float
    high: float


@dataclass(frozen=True)
class Panel:
    """Rows over an axis, with ``margin`` to their left for the titles."""

    x: Axis
    margin: float
    height: float
    rows: Sequence[Row]


def interval_panels(result: Result) -> list[Panel]:
    """The regions in the order of their labels, in panels that share one scale."""
    if result.labels is None:
        return []
    found = marginals(result.unknowns["region_mean"])
    figures = np.transpose([found[key] for key in ("hpdi_low", "mean", "hpdi_high")])
    names = [f"{k} {result.labels.names.get(k, '')}".strip() for k in result.labels.present]
    titles = list(map(_shortened, names))
    margin = 14 + _LETTER * max(map(len, titles))
    # A vague region's interval may run off the scale, or else it would squeeze all the others.
    top = min(float(figures.max()), 2 * float(found["mean"].max()))
    top = 1.04 * top if math.isfinite(top) and top > 0 else 1.0
    x = Axis(result.scan.activity_unit, 0, top, _WIDTH - 14 - margin)
    places = np.nan_to_num(x.place(figures)).clip(0, x.length).round(1).tolist()

    def row(region: int, line: int) -> Row:
        low, mean, high = figures[region]
        note = f"{names[region]}: {mean:.4g} ({low:.4g} to {high:.4g})"
        return Row(titles[region], note, (line + 1) * _ROW, *places[region])

    count = math.ceil(len(names) / _MOST_ROWS)
    return [
        Panel(x, margin, (len(part) + 1) * _ROW, [row(k, line) for line, k in enumerate(part)])
        for part in np.array_split(np.arange(len(names)), count)
    ]


def _shortened(name: str) -> str:
    """Names in an atlas tend to differ at their ends, so the middle goes."""
    half = _MOST_LETTERS // 2
    return name if len(name) <= _MOST_LETTERS else f"{name[:half]}…{name[1 - half :]}"


def intervals_png(panels: Sequence[Panel]) -> tuple[bytes, tuple[int, int]]:
    """The panels side by side, and that picture's rows and columns."""
    across, height = min(len(panels), _MOST_ACROSS), int(panels[0].height) + 52
    size = across * _WIDTH, math.ceil(len(panels) / across) * height
    picture = Image.new("RGB", size, "white")
    pen, font = ImageDraw.Draw(picture), ImageFont.load_default(12)

    def write(x: float, y: float, text: str, anchor: str) -> None:
        pen.text((x, y), text, "#39424f", font, anchor)

    for index, panel in enumerate(panels):
        left, top = index % across * _WIDTH + panel.margin, index // across * height + 8
        right, bottom = left + panel.x.length, top + panel.height
        for place, text in panel.x.ticks:
            pen.line((left + place, top, left + place, bottom + 4), "#dde1e7")
            write(left + place, bottom + 13, text, "mm")
        write((left + right) / 2, bottom + 30, f"{panel.x.label}, with 95% intervals", "mm")
        for row in panel.rows:
            y = top + row.y
            write(left - 7, y, row.title, "rm")
            pen.line((left, y, right, y), "#eceef2")
            pen.line((left + row.low, y, left + row.high, y), "#6aa6d6", 5)
            pen.line((left + row.mean, y - 4, left + row.mean, y + 4), "#17458f", 2)
        pen.rectangle((left, top, right, bottom), outline="#8c939c")
    file = io.BytesIO()
    picture.save(file, "PNG", compress_level=3)
    return file.getvalue(), size[::-1]
