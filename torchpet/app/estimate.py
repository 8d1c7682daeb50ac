"""``torchpet estimate``: from a composed config to one image in a NIfTI file."""

import inspect
import os
import sys
from argparse import Namespace
from collections.abc import Collection
from typing import Any

import torch

from torchpet.app.components import build
from torchpet.app.config import Config
from torchpet.app.scans import scan_of
from torchpet.errors import InputError, integer
from torchpet.io.images.nifti import write_nifti
from torchpet.jobs import estimates, machine
from torchpet.jobs.identity import MODEL
from torchpet.jobs.inputs import destination

_FLAGS = ("iterations", "subsets", "fwhm", "tolerance")
_FOR_ANY_METHOD = ("data", "simulation", "experiment", "threads", "hydra")


def write_estimate(config: Config, options: Namespace) -> str:
    """Compute the estimate, write it, and say what was written."""
    method, values = options.method, config.values
    function = getattr(estimates, "map_estimate" if method == "map" else method)
    taken = inspect.signature(function).parameters
    groups = [group for group in MODEL if group in taken and values.get(group) is not None]
    given = _flags(options, taken)
    for key in config.typed:
        if (group := key.partition(".")[0]) not in (*_FOR_ANY_METHOD, *groups, *config.referred):
            usable = ", ".join(f"{name}.*" for name in ("data", "simulation", *groups))
            raise InputError(f"{method} has no use for {group}. It takes {usable}.")
    if not options.out.lower().endswith((".nii", ".nii.gz")):
        raise InputError(f"--out {options.out}: a NIfTI file's name ends in .nii or .nii.gz.")
    out = destination(options.out, folder=False)
    if os.getcwd() not in sys.path:  # for the user's own classes
        sys.path.append(os.getcwd())
    for group in groups:  # a mistake in a setting is reported before the scan is read
        build(config, group)
    threads = torch.get_num_threads() if values.get("threads") is None else values["threads"]
    with machine.threads(integer("threads", threads, least=1, most=1024)):
        scan = scan_of(config)[0]
        image = function(scan, **{name: build(config, name, scan.grid) for name in groups}, **given)
    write_nifti(out, image.astype("float32"), scan.grid, scan.activity_unit)
    notes = [f"Note: {note}" for note in scan.notes]
    return "\n".join([*notes, f"Wrote {options.out}: the {method} image, in {scan.activity_unit}"])


def _flags(options: Namespace, taken: Collection[str]) -> dict[str, Any]:
    given = {name: value for name in _FLAGS if (value := getattr(options, name)) is not None}
    for name in given:
        if name not in taken:
            usable = ", ".join(f"--{flag}" for flag in _FLAGS if flag in taken)
            raise InputError(f"{options.method} has no --{name}. It takes {usable}.")
    return given
