"""A scan: a geometry, and the data that were measured along it."""

from torchpet.scan.events import Events
from torchpet.scan.geometry import Geometry, Lines, ParallelBeam
from torchpet.scan.oblique import ObliqueSinograms
from torchpet.scan.scan import Scan

__all__ = ["Events", "Geometry", "Lines", "ObliqueSinograms", "ParallelBeam", "Scan"]
