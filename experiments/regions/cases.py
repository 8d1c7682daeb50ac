"""Score one run on files: a scan, its labels, and a table of each label's true mean.

    python -m experiments.regions.cases SCAN LABELS TRUTH.csv [key=value ...]

TRUTH.csv has the columns label and mean. LABELS may be none, and then only the image is scored.
The keys are fwhm, fwhm_sd, error, image (an MR or CT file), erase (a label that the run is not
told of), draws and threads.
"""

import argparse
import dataclasses

import numpy as np
import pandas as pd

import torchpet as tp
from experiments.regions.objects import FINE
from experiments.regions.scanner import block_mean
from experiments.regions.scores import score
from torchpet.analysis.maps import in_object, psnr
from torchpet.grid.grid import subsampled
from torchpet.io.images import read_image

_KEYS = {"fwhm": float, "fwhm_sd": float, "error": float, "image": str}
_KEYS |= {"erase": int, "draws": int, "threads": int}


def read_fine(path: str, grid: tp.Grid, *, labels: bool = False) -> np.ndarray:
    """An image on the subdivision of the grid that is nearest to its own voxels."""
    sizes = np.array(read_image(path).voxel_size or grid.spacing)
    across = int(np.clip(round(grid.pixel_size / sizes[-2:].min()), 1, FINE))
    deep = int(np.clip(round(grid.plane_spacing / sizes[0]), 1, FINE)) if grid.shape[:-2] else 1
    step = 1 / np.array([across, across, deep])
    shape = np.multiply(grid.shape, (deep, across, across)[-len(grid.shape) :]).tolist()
    placement = subsampled(grid.affine, (step - 1) / 2, step)
    fine = tp.Grid(shape, grid.pixel_size / across, grid.plane_spacing / deep, placement)
    return tp.read_on_grid(path, fine, labels=labels)


def score_case(scan_file: str, label_file: str, truth_file: str, options: dict) -> dict:
    """The scores of the regions, and of the image if the scan holds a truth."""
    scan = tp.read_scan(scan_file)
    anatomy, erased = {key: options[key] for key in options.keys() & {"error"}}, None
    if label_file != "none":
        means = pd.read_csv(truth_file, index_col="label")["mean"]
        labels = anatomy["labels"] = read_fine(label_file, scan.grid, labels=True)
        if "erase" in options:
            erased = labels == options["erase"]
            if not erased.any():
                raise SystemExit(f"{label_file} has no label {options['erase']}.")
            labels[erased] = 0
    if "image" in options:
        anatomy["image"] = read_fine(options["image"], scan.grid)
    result = tp.reconstruct(
        dataclasses.replace(scan, truth=None),
        operator=tp.Radon(options.get("fwhm", 0), options.get("fwhm_sd", 0)),
        anatomy=tp.Anatomy(**anatomy) if anatomy else None,
        engine=tp.Engine(draws=options.get("draws"), target_ess=100),
        threads=options.get("threads"),
    )
    row = {}
    if label_file != "none":
        present = np.unique(labels[labels != 0])
        draws = result.unknowns["region_mean"].reshape(-1, len(present))
        scores = score(draws, means[present].to_numpy())
        row = {"regions": len(present), "coverage": scores["held"].mean()}
        row |= {"median error": np.median(np.abs(scores["error"])), "spread": scores["z"].std()}
        row["missed"] = present[~scores["held"]].tolist()
    if (truth := scan.truth) is not None:
        held = (result.hpdi_low <= truth) & (truth <= result.hpdi_high)
        row |= {"psnr": psnr(result.mean, truth), "pixel coverage": held[in_object(truth)].mean()}
        if erased is not None:
            shares = block_mean(erased, truth.shape)
            row["erased, recovered"] = (shares * result.mean).sum() / (shares * truth).sum()
    return row | {key: result.summary[key] for key in ("seconds", "converged", "ess_min")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("scan", "labels", "truth"):
        parser.add_argument(name)
    parser.add_argument("options", nargs="*", metavar="key=value")
    arguments, options = parser.parse_args(), {}
    for option in arguments.options:
        key, _, value = option.partition("=")
        try:
            options[key] = _KEYS[key](value)
        except (KeyError, ValueError):
            parser.error(f"cannot read {option}. The keys are {', '.join(_KEYS)}.")
    row = score_case(arguments.scan, arguments.labels, arguments.truth, options)
    row = {key: round(float(x), 3) if isinstance(x, float) else x for key, x in row.items()}
    print(arguments.scan, *arguments.options, row)


if __name__ == "__main__":
    main()
