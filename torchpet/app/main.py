"""The ``torchpet`` command line. Nothing heavy is imported until a command needs it."""

import argparse
import gc
import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

from torchpet import __version__
from torchpet.app import commands
from torchpet.app.messages import Terminated, outcome, plain_warnings
from torchpet.app.ranks import carry_out
from torchpet.errors import InputError

_RUN_EXAMPLES = """examples:
  torchpet run                          simulate a brain, and reconstruct it
  torchpet run data.path=scan.npz       reconstruct your own scan
  torchpet run data.path=scan.npz operator.fwhm=4.5 anatomy.labels=labels.nii.gz
  torchpet run prior.tv_weight=auto engine.target_ess=1000 hydra.run.dir=runs/tv
  torchpet run -m seed=1,2 hydra/launcher=joblib
  torchpet run --cfg job                show every setting

groups, the default first:
  operator           radon, matrix, torch_radon
  reparametrization  softplus, erf, exp
  prior              matern, tv_gaussian
  likelihood         poisson
  sampler            hmc, pcn, pcnl, pd_pcn
  experiment         none, or paper

anatomy, all optional:
  anatomy.labels     a label image that the posterior is to know; the run writes regions.csv
  anatomy.error      the rms error of its outlines, in the scan's unit; 0 if they are exact
  anatomy.names      a FreeSurfer look-up table or a BIDS dseg.tsv
  anatomy.groups     composite regions: a file of them, or {name:[label,label]}
  anatomy.image      an MR or CT image to guide the prior"""

_REGIONS_EXAMPLES = """examples:
  torchpet regions RUN --reference 8 47      a run that had anatomy.labels
  torchpet regions RUN --groups cerebellum=8,47 cortex=3,42 --reference cerebellum
  torchpet regions RUN --mtv-threshold 2.5   an absolute threshold, such as an SUV
  torchpet regions RUN labels.nii.gz         any run, but with partial volume"""

_COMPARE_EXAMPLES = """Both runs need anatomy.labels, with the same numbers, and the same units.
The intervals leave out calibration drift, decay, dose, repositioning and test-retest variation.

examples:
  torchpet compare before after --threshold 0.3 --out change.csv
  torchpet compare before after --threshold 0.3 --figure peak"""

_TABULATE_EXAMPLES = """examples:
  torchpet tabulate runs/sweep --out runs.csv
  torchpet tabulate runs/cohort --regions --reference 8 47 --out uptake.csv"""

_SIMULATE_EXAMPLES = """examples:
  torchpet simulate out=scan.npz simulation.phantom=body simulation.counts=1e6
  torchpet simulate out=scan.npz simulation.image=activity.nii.gz
  torchpet simulate out=events.npz simulation.events=true simulation.tof_fwhm=60
  torchpet simulate --cfg job           show every setting"""

_ESTIMATE_EXAMPLES = """The overrides are those of `torchpet run`, as far as the method uses them.

examples:
  torchpet estimate osem data.path=scan.npz operator.fwhm=4.5 --fwhm 5 --out osem.nii.gz
  torchpet estimate map data.path=scan.npz prior.tv_weight=auto --out map.nii.gz"""

_CALIBRATE_EXAMPLES = """The overrides are the data.* keys of `torchpet run`.

example:
  torchpet calibrate --concentration 5200 data.path=cylinder.l.hdr data.norm=norm.n \\
      data.mu_map=cylinder_mu.nii.gz data.mu_unit=1/cm"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchpet", description="Bayesian PET reconstruction with error bars.")
    parser.add_argument("--version", action="version", version=f"torchpet {__version__}")
    choices = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, does: str, examples: str | None = None) -> argparse.ArgumentParser:
        layout = argparse.RawDescriptionHelpFormatter
        return choices.add_parser(
            name, help=does, description=does, epilog=examples, formatter_class=layout
        )

    run = command("run", "Reconstruct a scan, or a built-in phantom.", _RUN_EXAMPLES)
    run.add_argument("-m", "--multirun", action="store_true", help="sweep over values: key=1,2")
    topics = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")
    run.add_argument("-i", "--info", nargs="?", const="all", choices=topics, help="Hydra's --info")
    simulate = command("simulate", "Make a scan file of a phantom or an image.", _SIMULATE_EXAMPLES)
    estimate = command("estimate", "Write OSEM or another point estimate.", _ESTIMATE_EXAMPLES)
    estimate.add_argument("method", choices=("osem", "mlem", "fbp", "map", "admm"))
    estimate.add_argument("--out", required=True, metavar="FILE.nii.gz", help="the image to write")
    estimate.add_argument("--iterations", type=int, metavar="N", help="for all but fbp")
    estimate.add_argument("--subsets", type=int, metavar="N", help="for osem")
    estimate.add_argument("--fwhm", type=float, help="a Gaussian filter after osem, mlem or fbp")
    estimate.add_argument("--tolerance", type=float, help="for map and admm")
    calibrate = command(
        "calibrate", "Find data.calibration from a uniform phantom's scan.", _CALIBRATE_EXAMPLES
    )
    calibrate.add_argument(
        "--concentration", type=float, required=True, help="the phantom's Bq/mL at time 0"
    )
    for app in (run, simulate, estimate, calibrate):
        config = "simulate" if app is simulate else "config"
        app.add_argument(
            "overrides", nargs="*", default=[], metavar="key=value", help="Hydra overrides"
        )
        app.add_argument("-c", "--cfg", choices=("job", "hydra", "all"), help="show the settings")
        app.add_argument("--resolve", action="store_true", help="with --cfg: resolve ${...}")
        app.add_argument("-p", "--package", metavar="KEY", help="with --cfg: show only this part")
        folder = ("-cd", "--config-dir", "-cp", "--config-path")
        app.add_argument(*folder, metavar="DIR", help="a folder of your own YAML")
        app.add_argument(
            "-cn", "--config-name", default=config, metavar="NAME", help="a main config in it"
        )

    check = command("check", "Test any reconstruction for artifacts, against a run's posterior.")
    regions = command(
        "regions", "Give the uptake in labelled regions, with its uncertainty.", _REGIONS_EXAMPLES
    )
    compare = command("compare", "Give each region's change from run A to B.", _COMPARE_EXAMPLES)
    tabulate = command(
        "tabulate", "Write one table of many runs, or of their regions.", _TABULATE_EXAMPLES
    )
    resume = command("resume", "Go on with a stopped run, or lengthen a finished one.")
    export = command("export", "Write a run's maps as DICOM PET series, for research.")
    for question in (check, regions, resume, export):
        question.add_argument("run", metavar="RUN", help="a run's folder")

    for long in (run, resume):
        long.add_argument(
            "--ranks",
            action=argparse.BooleanOptionalAction,
            help="share the scan among the tasks of srun; the default under torchrun",
        )

    check.add_argument("image", metavar="IMAGE", help="the reconstruction to test")
    check.add_argument("--out", required=True, metavar="DIR", help="where the findings go")
    check.add_argument("--level", type=float, help="the chance that a draw gives no finding")
    check.add_argument("--margin", type=float, help="the share of typical activity to overlook")
    check.add_argument("--rescale", action="store_true", help="bring IMAGE to the run's units")

    regions.add_argument(
        "labels",
        nargs="?",
        metavar="LABELS",
        help="a label image, DICOM SEG or RT structure set; by default, the run's",
    )
    tabulate.add_argument("folder", metavar="FOLDER", help="a sweep's folder, or any with runs")
    tabulate.add_argument("--regions", action="store_true", help="a row for each run and region")
    tabulate.add_argument("--labels", metavar="FILE", help="for all runs; by default, each one's")
    for uptake in (regions, tabulate):
        uptake.add_argument(
            "--reference",
            nargs="+",
            metavar="LABEL",
            help="add ratios to this region: numbers or names",
        )

    compare.add_argument("a", metavar="A", help="the folder of the first run")
    compare.add_argument("b", metavar="B", help="that of the second")
    compare.add_argument(
        "--threshold", type=float, default=0.0, help="the relative change that matters: 0.3 is 30%%"
    )
    compare.add_argument(
        "--reference",
        nargs="+",
        metavar="LABEL",
        help="compare ratios to this region: numbers or names",
    )
    compare.add_argument(
        "--figure", help="mean (the default), total, peak, max, volume, mtv or tlg"
    )
    for table in (regions, compare, tabulate):
        table.add_argument("--names", metavar="FILE", help="a FreeSurfer LUT or a BIDS dseg.tsv")
        table.add_argument(
            "--groups",
            nargs="+",
            action="extend",
            metavar="GROUP",
            help="composite regions: NAME=LABEL,LABEL, or a file with a row for each",
        )
        table.add_argument(
            "--mtv-threshold",
            metavar="LEVEL",
            help="that of mtv and tlg: an activity, or a percentage of the maximum (default 40%%)",
        )
        table.add_argument(
            "--out", required=table is tabulate, metavar="FILE.csv", help="where the table goes"
        )

    export.add_argument("--out", required=True, metavar="DIR", help="where the series go")
    export.add_argument(
        "--like", metavar="SERIES", help="DICOM to copy the patient and frame of reference from"
    )
    export.add_argument(
        "--scatter", action="store_true", help="write the scatter estimate instead, as scatter.npz"
    )

    resume.add_argument(
        "overrides",
        nargs="*",
        default=[],
        metavar="key=value",
        help="engine.draws=N (the total), engine.target_ess=N, engine.max_seconds=N "
        "or engine.max_gigabytes=N",
    )

    merge = command("merge", "Pool the chains of runs of one posterior.")
    merge.add_argument("runs", nargs="+", metavar="RUN", help="folders of runs that differ in seed")
    merge.add_argument("--out", required=True, metavar="DIR", help="a new folder")
    return parser


def execute(arguments: Sequence[str]) -> int:
    """Carry out one command line, and return its exit status."""
    with outcome() as result, plain_warnings():
        parser = _parser()
        options, rest = parser.parse_known_args(arguments)
        if options.command == "regions" and options.labels is None and rest and rest[0][:1] != "-":
            options.labels = rest.pop(0)  # argparse misses an optional positional after a flag
        if rest and ("overrides" not in options or any(word[:1] == "-" for word in rest)):
            raise InputError(f"Cannot use {' '.join(rest)}. See `torchpet {options.command} -h`.")
        if rest:  # overrides that came after a flag
            options.overrides = [*options.overrides, *rest]
        carry_out(getattr(commands, options.command), options)
    return result.status


def _terminate(*_: object) -> NoReturn:
    raise Terminated


def main() -> NoReturn:
    signal.signal(signal.SIGTERM, _terminate)
    status = execute(sys.argv[1:] or ["--help"])
    try:
        sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    gc.freeze()  # collecting PyTorch's objects would only delay the exit
    sys.exit(status)
