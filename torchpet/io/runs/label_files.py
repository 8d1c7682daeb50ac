"""A run's own copy of its labels."""

import json
from pathlib import Path

import numpy as np

from torchpet.grid.fine import Cells, factors_of
from torchpet.grid.grid import Grid
from torchpet.grid.labels import Labels
from torchpet.io.files import writing
from torchpet.io.images.nifti import read_nifti, write_nifti

IMAGE, RECORD, TABLE = "labels.nii.gz", "labels.json", "regions.csv"


def write_labels(folder: Path, labels: Labels, grid: Grid) -> None:
    """The image overlays the run's maps in a viewer."""
    cells = Cells.dividing(grid, factors_of(labels.values.shape, grid.shape))
    write_nifti(folder / IMAGE, labels.values, cells)
    with writing(folder / RECORD) as path:
        record: dict[str, object] = {"names": labels.names, "outside": labels.outside}
        record |= {"groups": labels.groups} if labels.groups else {}
        path.write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")


def read_label_image(path: Path, grid: Grid) -> np.ndarray:
    values = np.ascontiguousarray(read_nifti(path).values, np.int32)
    values = values.reshape(values.shape[-len(grid.shape) :])
    if np.mod(values.shape, grid.shape).any():
        raise ValueError("its shape is not this run's")
    return values


def read_label_record(path: Path) -> tuple[dict[int, str], dict[int, float], dict[str, list[int]]]:
    """The names, the shares that lay outside the grid, and the groups."""
    record = json.loads(path.read_text(encoding="utf-8"))
    names = {int(label): str(name) for label, name in record["names"].items()}
    outside = {int(label): float(share) for label, share in record["outside"].items()}
    groups = {name: list(map(int, labels)) for name, labels in record.get("groups", {}).items()}
    return names, outside, groups
