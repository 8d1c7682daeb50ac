"""Images that a component needs beside the counts, such as an MR image."""

import os
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


class SideImage(nn.Module):
    """An image for a component to keep as an attribute: a file, or an array on the grid.

    Before the component's ``setup``, it is put on the scan's grid as ``values``. The run stores
    it, and so resumes without the file.
    """

    values: Tensor

    def __init__(self, source: str | os.PathLike[str] | Any) -> None:
        super().__init__()
        self.source = source
        self.register_buffer("values", torch.zeros(0), persistent=False)

    def fill(self, values: np.ndarray) -> None:
        self.values = torch.tensor(values)


class FineImage(SideImage):
    """Kept at its own resolution: each axis of ``values`` is a whole multiple of the grid's."""


class FineLabels(FineImage):
    """The same for labels, which are whole numbers. 0 is no label."""
