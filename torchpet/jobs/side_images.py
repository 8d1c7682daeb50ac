"""Reading the images that components ask for, or taking them from a stored run."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import nn

from torchpet.grid import Grid
from torchpet.grid.labels import Labels
from torchpet.io.images.fine import read_fine_image, read_fine_labels
from torchpet.jobs.inputs import on_grid
from torchpet.model.side_images import FineImage, FineLabels, SideImage


def with_images(
    components: Mapping[str, Any],
    grid: Grid,
    stored: Mapping[str, np.ndarray] | None = None,
    labels: Labels | None = None,
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Copies of the components with their side images in place, and those images by name.

    ``labels`` are the anatomy's, if they have been read. They are not among those images.
    """
    filled, images = dict(components), {}
    for group, component in components.items():
        if isinstance(component, nn.Module) and _asked_for(component, group):
            filled[group] = copy.deepcopy(component)
            for name, image in _asked_for(filled[group], group).items():
                if labels and group == "anatomy" and image is filled[group].label_image:
                    image.fill(labels.values)
                    continue
                images[name] = stored[name] if stored and name in stored else _read(image, grid)
                image.fill(images[name])
    return filled, images


def images_in(components: Mapping[str, nn.Module]) -> dict[str, np.ndarray]:
    """The side images that are in place, as ``with_images`` takes them for ``stored``."""
    return {
        name: image.values.cpu().numpy()
        for group, component in components.items()
        for name, image in _asked_for(component, group).items()
        if image.values.numel()
    }


def _read(image: SideImage, grid: Grid) -> np.ndarray:
    if isinstance(image, FineLabels):
        return read_fine_labels(image.source, grid).values
    if isinstance(image, FineImage):
        return read_fine_image(image.source, grid)
    return on_grid(image.source, grid)


def _asked_for(component: nn.Module, group: str) -> dict[str, SideImage]:
    parts = component.named_modules(prefix=group)
    return {name: part for name, part in parts if isinstance(part, SideImage)}
