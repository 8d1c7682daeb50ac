"""A scan: a geometry, and the data that were measured along it."""

from torchpet.scan.geometry import Geometry, Lines, ParallelBeam
from torchpet.scan.scan import Scan

__all__ = ["Geometry", "Lines", "ParallelBeam", "Scan"]
