"""How often the intervals of large regions hold, in scans with scatter.

Each folder has an ``events.npz``, a ``mu.nii.gz`` in 1/mm and a ``truth/image.npy`` in Bq/mL. Its
events are dealt into independent scans. The regions are the thirds, along the axis, of the voxels
that lie well within the body's most usual level of activity.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import binary_erosion

import torchpet as tp
from experiments.scatter.accuracy import acquisition_of, scan_of
from experiments.speed.clinical import truth_of
from experiments.speed.events import row

_UNIFORM = 0.2  # the most by which a region's voxel differs from the usual level


def coarsened(truth: np.ndarray, by: int) -> np.ndarray:
    """Cubes need not divide the truth, since the regions keep clear of its edges."""
    shape = [-(-n // by) for n in truth.shape]
    return torch.nn.functional.adaptive_avg_pool3d(torch.from_numpy(truth)[None], shape)[0].numpy()


def regions_of(truth: np.ndarray) -> list[np.ndarray]:
    level = np.median(truth[truth > 0.1 * np.percentile(truth, 99)])
    inside = binary_erosion(np.abs(truth / level - 1) < _UNIFORM)
    plane = np.indices(truth.shape)[0]
    third = np.digitize(plane, np.quantile(plane[inside], [1 / 3, 2 / 3]))
    return [inside & (third == k) for k in np.unique(third[inside])]


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.scatter.coverage", description=__doc__)
    add = parser.add_argument
    add("folders", type=Path, nargs="+")
    add("--parts", type=int, default=5, help="independent scans from each folder")
    add("--coarser", type=int, default=1, help="so many times the truth's voxels")
    add("--first", type=int, help="run only so many of each folder's parts")
    add("--draws", type=int, default=60)
    options = parser.parse_args()
    row("scan", "part", "region", "error", "95% interval", "holds")
    row(*["---"] * 6)
    held = []
    for folder in options.folders:
        truth = coarsened(truth_of(folder), options.coarser) / options.parts
        raw, events = acquisition_of(folder, image_size=truth.shape[1:], image_planes=len(truth))
        for part in range(options.first or options.parts):
            scan = scan_of(replace(raw, truth=None), events.where(slice(part, None, options.parts)))
            with tempfile.TemporaryDirectory() as out:
                engine = tp.Engine(draws=options.draws)
                result = tp.reconstruct(scan[0], out=Path(out) / "run", engine=engine, seed=part)
                draws = np.asarray(result.draws).reshape(-1, *truth.shape)
            for number, region in enumerate(regions_of(truth)):
                errors = draws[:, region].mean(1) / truth[region].mean() - 1
                low, high = np.quantile(errors, [0.025, 0.975])
                held.append(low < 0 < high)
                cells = f"{errors.mean():+.1%}", f"±{(high - low) / 2:.1%}", str(held[-1])
                row(folder.name, str(part), str(number), *cells)
    print(f"\n{sum(held)} of {len(held)} intervals hold.")


if __name__ == "__main__":
    main()
