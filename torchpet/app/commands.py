"""The commands, each a thin caller of the Python function of its name."""

import inspect
import os
import sys
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torchpet
from torchpet.app.messages import resumable
from torchpet.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_OF_LESIONS = ("max", "volume", "mtv", "tlg")
_LENGTHS = ("engine.draws", "engine.target_ess", "engine.max_seconds", "engine.max_gigabytes")


def run(options: Namespace) -> None:
    from torchpet.app.config import opened
    from torchpet.app.launch import launch

    with opened(options) as command:
        if options.cfg:
            command.show()
        else:
            launch(command)


def simulate(options: Namespace) -> None:
    from torchpet.app.config import Config, opened
    from torchpet.app.scans import simulated, write_events

    with opened(options) as command:
        if options.cfg:
            return command.show()
        config = Config.of(command.compose(command.overrides))
    for key in config.typed:
        if key.partition(".")[0] not in ("simulation", "experiment", "out", "hydra"):
            raise InputError(f"simulate has no use for {key}. It takes out and simulation.*.")
    out = str(config.values["out"] or "scan.npz")
    if config.values["out"] is None and os.path.lexists(out):
        raise InputError(f"{out} exists. Name the file to write, with out=FILE.npz.")
    if config.values["simulation"].get("events") is True:
        return print(write_events(config.values["simulation"], out))
    scan = simulated(config.values["simulation"])
    torchpet.write_scan(scan, out)
    print(f"Wrote {out}: {scan.counts.sum():,.0f} counts in {scan.counts.shape} bins.")


def estimate(options: Namespace) -> None:
    from torchpet.app.config import Config, opened
    from torchpet.app.estimate import write_estimate

    with opened(options) as command:
        if options.cfg:
            return command.show()
        config = Config.of(command.compose(command.overrides))
    print(write_estimate(config, options))


def calibrate(options: Namespace) -> None:
    from torchpet.app.config import Config, opened
    from torchpet.io.scans.options import Options

    with opened(options) as command:
        if options.cfg:
            return command.show()
        config = Config.of(command.compose(command.overrides))
    data, known = config.values["data"], ("path", *Options.declared())
    unknown = [f"data.{key}" for key in data if key not in known]
    for key in unknown + [key for key in config.typed if key.partition(".")[0] != "data"]:
        raise InputError(f"calibrate has no use for {key}. It takes the keys of data.")
    if data.get("path") is None:
        raise InputError("calibrate needs the phantom's scan. Set data.path.")
    calibration = torchpet.calibrate(concentration=options.concentration, **data)
    print(f"Give this with data.quantity:\ndata.calibration={calibration:.5e}")


def check(options: Namespace) -> None:
    given = {k: v for k in ("level", "margin") if (v := getattr(options, k)) is not None}
    findings = torchpet.check(
        options.run, options.image, out=options.out, rescale=options.rescale, **given
    ).findings
    if len(findings):
        shown = findings.drop(columns=["warning", "length_unit"]).head(10)
        _print(shown.to_string(index=False, float_format="%.4g"))
    print(f"Findings: {len(findings)}. See {options.out}.")


def regions(options: Namespace) -> None:
    table = torchpet.regions(options.run, out=options.out, **_for_regions(options))
    _show_regions(table)
    if table.attrs["partial_volume"]:
        print(
            "The intervals leave out partial volume, which biases a region outlined along an edge."
        )


def tabulate(options: Namespace) -> None:
    given = _for_regions(options)
    table = torchpet.tabulate(options.folder, regions=options.regions, out=options.out, **given)
    rows = f"{len(table)} rows of regions from {table['run'].nunique()}" if "run" in table else ""
    print(f"Wrote {options.out}, with {rows or len(table)} runs.")
    if left_out := table.attrs["left_out"]:
        print(f"Left out: {len(left_out)}. The warnings say why.")


def _for_regions(options: Namespace) -> dict[str, Any]:
    """The arguments of ``torchpet.regions`` that were given, each under its own name."""
    names = inspect.signature(torchpet.regions).parameters.keys() - {"run", "out"}
    return {key: x for key, x in vars(options).items() if key in names and x is not None}


def compare(options: Namespace) -> None:
    given = _for_regions(options) | {"figure": options.figure or "mean"}
    table = torchpet.compare(
        options.a, options.b, threshold=options.threshold, out=options.out, **given
    )
    _show_regions(table.drop(columns="threshold"))
    print(
        f"The {given['figure']} in B against A. p_increase and p_decrease are for a change "
        f"of more than {100 * options.threshold:g}%.\n{table.attrs['leaves_out']}"
    )


def export(options: Namespace) -> None:
    series = torchpet.export(options.run, options.out, like=options.like, scatter=options.scatter)
    if options.scatter:
        return print(f"Wrote the expected scatter in each bin to {series['scatter']}.")
    print(f"Wrote {', '.join(series)} to {options.out}, as DICOM PET series for research.")
    if options.like is None:
        print("To overlay them on a CT or MR series, name it with --like.")


def _print(text: str) -> None:
    """A name or a unit may not fit the terminal's encoding."""
    code = sys.stdout.encoding
    print(text.encode(code, "replace").decode(code) if code else text)


def _show_regions(table: "pd.DataFrame") -> None:
    """Names go beside their labels, and the units and each warning go once below the table.

    The figures of lesions have a table of their own, with only their intervals.
    """
    table = table.assign(label=table["label"].astype("string").fillna(""))
    first = [column for column in ("label", "name") if column in table]
    units = [column for column in ("unit", "total_unit") if column in table]
    figures = [c for c in table.columns[: table.columns.get_loc("unit")] if c != "warning"]
    shown = table[list(dict.fromkeys(first + figures))]
    _print(shown.to_string(index=False, float_format="%.4g", na_rep="-"))
    _print("Unit: " + "; of the totals: ".join(table[units].iloc[0]))
    row = table.iloc[0]
    if "tlg" in table:
        lesions = [name + end for name in _OF_LESIONS for end in ("", "_hpdi_low", "_hpdi_high")]
        shown = table[first + lesions].rename(columns=lambda name: name.rpartition("_")[2])
        _print("\n" + shown.to_string(index=False, float_format="%.4g", na_rep="-"))
        _print(f"Unit of volume and mtv: {row['volume_unit']}; of tlg: {row['tlg_unit']}")
    if "mtv_threshold" in table:
        _print(f"Threshold of mtv and tlg: {row['mtv_threshold']}")
    keys = table["label"].where(table["label"] != "", table.get("name"))
    for words, labels in keys.groupby(table["warning"], sort=False):
        if words:
            which = "All labels" if len(labels) == len(table) else f"Label {', '.join(labels)}"
            _print(f"{which}: {words}")


def resume(options: Namespace) -> None:
    lengths: dict[str, Any] = {}
    for override in options.overrides:
        key, _, value = override.partition("=")
        if key not in _LENGTHS:
            raise InputError(f"resume cannot change {key}. It takes {', '.join(_LENGTHS)}.")
        if (key, value) == ("engine.max_seconds", "auto"):
            lengths["max_seconds"] = value
            continue
        try:
            lengths[key.removeprefix("engine.")] = int(value) if value.isdecimal() else float(value)
        except ValueError:
            raise InputError(f"{key} must be a number; got {value!r}.") from None
    with resumable(Path(options.run).expanduser()):
        result = torchpet.resume(options.run, observers=[torchpet.ProgressBar()], **lengths)
    print(f"See {result.folder / 'report.html'}")


def merge(options: Namespace) -> None:
    result = torchpet.merge(options.runs, options.out)
    torchpet.ProgressBar().on_finish(result.summary, result.maps)
    print(f"See {result.folder / 'report.html'}")
