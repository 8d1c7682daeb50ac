"""What the user's options say of a span: whether its pairs of rings are summed or averaged."""

from pathlib import Path

from torchpet.io.files import split_key
from torchpet.io.scans.options import Options
from torchpet.io.scans.stir.projection_data import ProjectionData, is_interfile
from torchpet.physics.sinograms.spans import check_span


def interfile_of(source: object) -> Path | None:
    """The header that an option names, if it names one."""
    if isinstance(source, str | Path) and is_interfile(path := split_key(source)[0]):
        return path
    return None


def sums_ring_pairs(options: Options) -> bool:
    """Whether their number must multiply the factors. Those of an ``.hs`` file hold it."""
    return options.span == "summed" or not (options.span or interfile_of(options.factors))


def check_span_options(prompts: ProjectionData, options: Options) -> None:
    path = interfile_of(options.factors)
    factors = None if path is None else ProjectionData(path, options.bin_size)
    check_span(prompts, factors, sums_ring_pairs(options), str(prompts.path))
