"""STIR's OSEM on the span-11 sinogram of an event file from a cylindrical scanner.

STIR is only timed. It is given no normalisation, attenuation, background or resolution model,
which would each take it longer. It is installed by

    micromamba create -p stir-env -c conda-forge stir
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchpet.physics.sinograms.layout import Segment
from torchpet.scan.geometry import ranges

SPAN, ITERATIONS, SUBSETS = 11, 3, 21

_HEADER = """!INTERFILE :=
!imaging modality := PT
name of data file := {data}
originating system := userdefined
!version of keys := STIR6.0
!type of data := PET
imagedata byte order := LITTLEENDIAN
!PET data type := Emission
applied corrections := {{None}}
!number format := float
!number of bytes per pixel := 4
number of dimensions := 4
matrix axis label [4] := segment
!matrix size [4] := {segments}
matrix axis label [3] := axial coordinate
!matrix size [3] := {{{sizes}}}
matrix axis label [2] := view
!matrix size [2] := {ring.views}
matrix axis label [1] := tangential coordinate
!matrix size [1] := {ring.bins}
minimum ring difference per segment := {{{lows}}}
maximum ring difference per segment := {{{highs}}}
Scanner parameters :=
Scanner type := userdefined
Number of rings := {ring.rings}
Number of detectors per ring := {ring.detectors}
Inner ring diameter (cm) := {diameter}
Average depth of interaction (cm) := 0
Distance between rings (cm) := {spacing}
Default bin size (cm) := {bin_size}
View offset (degrees) := 0
Maximum number of non-arc-corrected bins := {ring.bins}
Default number of arc-corrected bins := {ring.bins}
Number of blocks per bucket in transaxial direction := 1
Number of blocks per bucket in axial direction := 1
Number of crystals per block in axial direction := 1
Number of crystals per block in transaxial direction := 1
Number of detector layers := 1
Number of crystals per singles unit in axial direction := 1
Number of crystals per singles unit in transaxial direction := 1
{scanner_keys}End scanner parameters :=
{exam_keys}number of time frames := 1
!END OF INTERFILE :=
"""
_PARAMETERS = """OSMAPOSLParameters :=
objective function type := PoissonLogLikelihoodWithLinearModelForMeanAndProjData
PoissonLogLikelihoodWithLinearModelForMeanAndProjData Parameters :=
input file := prompts.hs
zoom := {zoom}
xy output image size (in pixels) := {side}
End PoissonLogLikelihoodWithLinearModelForMeanAndProjData Parameters :=
output filename prefix := osem
number of subsets := {subsets}
number of subiterations := {updates}
save estimates at subiteration intervals := {updates}
End :=
"""


class Ring(NamedTuple):
    """A cylinder of crystals. Lengths are in mm."""

    rings: int
    detectors: int
    radius: float
    spacing: float

    @classmethod
    def of(cls, crystals: np.ndarray) -> "Ring":
        heights = np.unique(crystals[:, 2].round(2))
        radius, spacing = np.hypot(*crystals.T[:2]).mean(), np.diff(heights).mean()
        return cls(len(heights), len(crystals) // len(heights), float(radius), float(spacing))

    @property
    def views(self) -> int:
        return self.detectors // 2

    @property
    def bins(self) -> int:
        """Those of each crystal's lines to the opposite half of the ring."""
        return self.detectors // 4 * 2 - 1

    @property
    def bin_size(self) -> float:
        return np.pi * self.radius / self.detectors

    def segments(self) -> list[Segment]:
        """All that have a whole span of ring differences, from the most negative."""
        half = SPAN // 2
        most = max((self.rings - 1 - half) // SPAN, 0) * SPAN
        return [
            Segment(2 * (self.rings - max(abs(middle) - half, 0)) - 1, middle - half, middle + half)
            for middle in range(-most, most + 1, SPAN)
        ]


def sinogram(first: np.ndarray, second: np.ndarray, ring: Ring) -> np.ndarray:
    """The counts of these lines as ``(sinogram, view, bin)``, flattened."""
    along, middle = second - first, (first + second) / 2
    angle = -np.arctan2(along[:, 0], -along[:, 1])  # STIR's y points down
    s = middle[:, 0] * np.cos(angle) - middle[:, 1] * np.sin(angle)
    turns, view = np.divmod(np.floor(angle / np.pi * ring.views + 0.25).astype(int), ring.views)
    sign = 1 - 2 * (turns % 2)  # half a turn swaps the ends
    column = np.rint(sign * np.arcsin((s / ring.radius).clip(-1, 1)) * ring.detectors / np.pi)
    sizes = np.array([segment.size for segment in ring.segments()])
    number = np.rint(sign * along[:, 2] / ring.spacing / SPAN).astype(int) + len(sizes) // 2
    kept = (np.abs(column) <= ring.bins // 2) & (number >= 0) & (number < len(sizes))
    centres = np.cumsum(sizes) - sizes // 2 - 1
    axial = centres[number[kept]] + np.rint(2 * middle[kept, 2] / ring.spacing).astype(int)
    shape = (sizes.sum(), ring.views, ring.bins)
    index = np.ravel_multi_index(
        (axial, view[kept], column[kept].astype(int) + ring.bins // 2), shape
    )
    return np.bincount(index, minlength=np.prod(shape))


def header(
    data: str, ring: Ring, segments: list[Segment], scanner_keys: str = "", exam_keys: str = ""
) -> str:
    """The Interfile header of the sinograms in the file ``data``. Further keys are whole lines."""
    sizes, lows, highs = (",".join(map(str, x)) for x in zip(*segments, strict=True))
    lengths = {"diameter": 2 * ring.radius, "spacing": ring.spacing, "bin_size": ring.bin_size}
    lengths = {name: mm / 10 for name, mm in lengths.items()}
    axial = {"segments": len(segments), "sizes": sizes, "lows": lows, "highs": highs}
    keys = {"scanner_keys": scanner_keys, "exam_keys": exam_keys}
    return _HEADER.format(data=data, ring=ring, **axial, **lengths, **keys)


def environment(program: Path) -> dict[str, str]:
    """Conda's STIR must be told where its own files are, unless its environment is active."""
    own = next(program.parents[1].glob("share/STIR-*/config"), None)
    return {"STIR_CONFIG_DIR": str(own)} if own else {}


def prepare(events: Path, folder: Path) -> Path:
    """Write the prompts' sinogram and OSEM's parameters into ``folder``, and return the latter.

    STIR's image has the file's pixels, and a plane for each half of a ring, as its projector needs.
    """
    with np.load(events) as file:
        crystals, pairs = file["crystals"], file["pairs"]
        if "delayed" in file:
            pairs = pairs[~file["delayed"]]
        side, pixel_size = int(np.max(file["image_size"])), float(file["pixel_size"])
    ring = Ring.of(crystals)
    counts = sum(sinogram(*crystals[pairs[part].T], ring) for part in ranges((len(pairs),)))
    np.asarray(counts, "<f4").tofile(folder / "prompts.s")
    (folder / "prompts.hs").write_text(header("prompts.s", ring, ring.segments()))
    # STIR needs subsets of equal size.
    subsets = max(n for n in range(1, SUBSETS + 1) if ring.views % n == 0)
    settings = {"subsets": subsets, "updates": ITERATIONS * subsets, "side": side | 1}
    (parameters := folder / "osem.par").write_text(
        _PARAMETERS.format(zoom=ring.bin_size / pixel_size, **settings)
    )
    return parameters
