"""What to tell a user about the limits of a table of regions, and how to lift them."""

import os
import shlex

from torchpet.io.runs.result import Result

_OPERATORS = {"torchpet.Matrix": "matrix", "torchpet.TorchRadon": "torch_radon"}
_CARRIED_OVER = (
    ("operator", "path"),
    ("operator", "fwhm"),
    ("operator", "fwhm_sd"),
    ("likelihood", "background_sd"),
    ("anatomy", "image"),
)


def how_to_know_labels(result: Result, labels: object = None) -> str:
    """The end of a sentence, with the command that reconstructs this run's scan with labels.

    It reads the run's own copy of the scan, in which every ``data`` setting has been applied.
    """
    settings, operator = result.settings, result.settings.get("operator", {})
    words = ["torchpet", "run", f"data.path={result.folder / 'scan.npz'}"]
    if choice := _OPERATORS.get(operator.get("_target_")):
        words.append(f"operator={choice}")
    for group, key in _CARRIED_OVER:
        if (value := settings.get(group, {}).get(key)) and isinstance(value, str | int | float):
            words.append(f"{group}.{key}={value}")
    file = os.fspath(labels) if isinstance(labels, str | os.PathLike) else "LABELS.nii.gz"
    advice = f"run `{shlex.join([*words, f'anatomy.labels={file}'])}`"
    if operator.get("fwhm"):
        return f"{advice}."
    return f"{advice}, and add the scanner's resolution as operator.fwhm."


def left_out_of_a_change(with_reference: bool) -> str:
    if with_reference:
        return (
            "A drift of the calibration, decay and the dose cancel in ratios to a reference. The "
            "intervals leave out a change in the reference itself, repositioning that the labels "
            "do not follow, and the biology's own variation from test to retest."
        )
    return (
        "The intervals leave out a drift of the scanner's calibration, decay, a difference in dose "
        "or uptake time, repositioning that the labels do not follow, and the biology's own "
        "variation from test to retest."
    )
