"""Draw docs/images/geometry.png: one line through an image, and its bin in the sinogram."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Arc

from torchpet.scan.line_integrals import line_integrals
from torchpet.simulation.phantoms import phantom, phantom_grid

LINE, AXES = "#c2410c", "#1d4ed8"


def arrow(axes, tip, colour):
    style = {"arrowstyle": "-|>", "color": colour, "lw": 1.6, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", tip, (0, 0), arrowprops=style)


def main():
    image, grid = phantom("brain", 256), phantom_grid("brain", 256)
    half = grid.pixel_size * 128
    degrees, s = 35, 55
    normal = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.8), layout="constrained")

    left.imshow(image, cmap="gray_r", vmax=14, extent=(-half, half, -half, half))
    for name, tip in (("x", (105, 0)), ("y", (0, 105))):
        arrow(left, tip, AXES)
        left.annotate(name, tip, (4, 2), textcoords="offset points", color=AXES, size=13)
    arrow(left, s * normal, LINE)
    left.axline(s * normal, s * normal + normal[::-1] * [-1, 1], color=LINE, lw=2)
    left.add_patch(Arc((0, 0), 70, 70, theta2=degrees, color=LINE, lw=1.4))
    label = {"color": LINE, "size": 12, "bbox": {"fc": "white", "ec": "none", "pad": 1}}
    left.text(37, 4, "angle", **label | {"size": 10})
    left.text(20, 24, "s", **label)
    left.text(-half + 3, half - 3, "row 0, column 0", va="top", size=9)
    left.set(xlim=(-half, half), ylim=(-half, half), title="Image: (row, column)")
    left.set_xlabel("x (mm): columns grow toward the patient's left →")
    left.set_ylabel("← rows grow toward the back; y (mm)")

    angles, positions = np.radians(np.arange(180)), np.arange(-115.0, 116)
    sinogram = line_integrals(image, grid, angles, positions)
    right.imshow(sinogram, cmap="gray_r", aspect="auto", extent=(-115.5, 115.5, 179.5, -0.5))
    right.plot(s, degrees, "o", color=LINE, mec="white", ms=9)
    right.text(s - 6, degrees + 2, "s = x cos(angle) + y sin(angle)", ha="right", **label)
    right.set(xlabel="s (mm)", ylabel="angle (degrees)", title="Sinogram: (view, bin)")
    figure.savefig(Path(__file__).parents[1] / "docs/images/geometry.png", dpi=100)


if __name__ == "__main__":
    main()
