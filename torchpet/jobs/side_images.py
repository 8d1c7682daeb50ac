"""Reading the images that components ask for, or taking them from a stored run."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import nn

from torchpet.grid import Grid
from torchpet.jobs.inputs import on_grid
from torchpet.model.side_images import SideImage


def with_images(
    components: Mapping[str, Any], grid: Grid, stored: Mapping[str, np.ndarray] | None = None
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Copies of the components with their side images in place, and those images by name."""
    filled, images = dict(components), {}
    for group, component in components.items():
        if isinstance(component, nn.Module) and _asked_for(component, group):
            filled[group] = copy.deepcopy(component)
            for name, image in _asked_for(filled[group], group).items():
                known = stored is not None and name in stored
                images[name] = stored[name] if stored and known else on_grid(image.source, grid)
                image.fill(images[name])
    return filled, images


def _asked_for(component: nn.Module, group: str) -> dict[str, SideImage]:
    parts = component.named_modules(prefix=group)
    return {name: part for name, part in parts if isinstance(part, SideImage)}
