"""The geometry of the report's figures, which ``templates/figures.html`` draws as SVG.

matplotlib would cost every run 1 s to import and 0.2 s for each figure, on one core. Its ticker
alone costs 0.15 s, and would replace only the four lines of ``Axis.ticks`` that choose a step.
"""

import base64
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchpet.reporting.colours import png

_MOST_POINTS = 400


@dataclass(frozen=True)
class Axis:
    """Values from ``start`` to ``stop``, rightward or upward, over ``length`` screen pixels."""

    label: str
    start: float
    stop: float
    length: float

    @classmethod
    def around(cls, label: str, values: np.ndarray, length: float, pad: float = 0.0) -> "Axis":
        """An axis that holds the finite values, with a share ``pad`` to spare at each end."""
        finite = values[np.isfinite(values)]
        low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
        spare = pad * (high - low) if high > low else abs(low) / 10 or 1.0
        return cls(label, low - spare, high + spare, length)

    def place(self, values: np.ndarray) -> np.ndarray:
        """Where values fall, in screen pixels from the start."""
        return (np.asarray(values, float) - self.start) / (self.stop - self.start) * self.length

    @property
    def ticks(self) -> list[tuple[float, str]]:
        """Places and texts of round values."""
        low, high = sorted((self.start, self.stop))
        rough = (high - low) / max(2.5, self.length / 42)
        decade = 10.0 ** math.floor(math.log10(rough))
        step = next(decade * factor for factor in (1, 2, 5, 10) if decade * factor >= rough)
        values = np.arange(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1) * step
        texts = [f"{value:.7g}".replace("-", "−") for value in values]
        return list(zip(self.place(values).round(1).tolist(), texts, strict=True))


@dataclass(frozen=True)
class Picture:
    """An image with axes and a colour bar. ``png`` and ``hatched``, a mask, are data URLs."""

    title: str
    x: Axis
    y: Axis
    bar: Axis
    colours: Sequence[str]
    png: str
    hatched: str | None
    outlines: str = ""  # an SVG path
    cells: tuple[int, ...] = ()  # the rows and columns that are its units


@dataclass(frozen=True)
class Plot:
    """Lines, perhaps over a band and with a dashed line to compare. Each is SVG's ``points``."""

    title: str
    x: Axis
    y: Axis
    lines: Sequence[str]
    band: str = ""
    dashed: str = ""
    legend: Sequence[str] = ()  # a name for each line


def picture(
    title: str,
    values: np.ndarray,
    axes: tuple[Axis, Axis],
    colours: Sequence[str],
    scale: tuple[str, float, float],
    hatched: np.ndarray | None = None,
) -> Picture:
    """Show a 2-D array, first row on top. ``scale`` is the colour bar's label, low and high."""
    mask = None
    if hatched is not None and hatched.any():
        mask = _url(png(hatched, ("black", "white"), 0, 1))
    bar = Axis(*scale, axes[1].length)
    return Picture(title, *axes, bar, colours, _url(png(values, colours, *scale[1:])), mask)


def plot(
    title: str,
    x: tuple[str, np.ndarray],
    y: tuple[str, np.ndarray],
    band: tuple[np.ndarray, np.ndarray] | None = None,
    dashed: np.ndarray | None = None,
) -> Plot:
    """Draw each row of y's values against x's. Both come with their labels."""
    rows = np.atleast_2d(y[1])
    shown = np.vstack([rows, *(band or ()), *([] if dashed is None else [dashed])])
    across, up = Axis.around(*x, 352), Axis.around(y[0], shown, 210, pad=0.05)
    stride = math.ceil(len(x[1]) / _MOST_POINTS) or 1

    def points(values: np.ndarray, direction: int = 1) -> str:
        pairs = np.transpose([across.place(x[1]), up.length - up.place(values)])[::stride]
        pairs = pairs[np.isfinite(pairs).all(1)][::direction]
        return " ".join(f"{a:.1f},{b:.1f}" for a, b in pairs.tolist())

    return Plot(
        title,
        across,
        up,
        lines=[points(row) for row in rows],
        band="" if band is None else f"{points(band[0])} {points(band[1], -1)}",
        dashed="" if dashed is None else points(dashed),
    )


def _url(picture: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(picture).decode()
