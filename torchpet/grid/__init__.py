"""Where pixels lie: a scan's grid, an image from a file, and the way between them."""

from torchpet.grid.grid import Grid

__all__ = ["Grid"]
