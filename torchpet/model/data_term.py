"""Choosing the likelihood that suits a scan and its components."""

import warnings

import numpy as np
import torch

from torchpet.errors import InputError, InputWarning
from torchpet.model.data.all_lines import all_lines
from torchpet.model.data.binned import BinnedData
from torchpet.model.data.coverage import check_coverage
from torchpet.model.data.list_identity import holds_for
from torchpet.model.data.list_mode import HistogrammedData, ListModeData
from torchpet.model.data.oblique import ObliqueData
from torchpet.model.data.term import DataTerm, LocalData, Summed
from torchpet.model.forward.model import Parts
from torchpet.model.forward.scatter import with_scatter_of
from torchpet.model.likelihoods import Likelihood, Poisson
from torchpet.model.operators import Operator, Radon
from torchpet.model.revision import LATEST
from torchpet.scan import ObliqueSinograms, Scan

__all__ = ["DataTerm", "data_term_of"]

_AS_GIVEN = (
    "This operator fits only the list's own events, so it cannot be applied to the lines that have "
    "none. The scan's sensitivity is taken to be this operator's back-projection of their factors. "
    "If it is another's, the image is wrong."
)
_NO_LINES = (
    "This likelihood adds counts to every line of the scanner, and the list does not tell what "
    "lines those are. Read it from its event file, with tof_window if it has time of flight, and "
    "with no sensitivity of your own; or give the counts as bins."
)
_NEEDS_BINS = (
    "This {} needs the counts of each of the scanner's lines, the empty ones too, and a list has "
    "only their sum. Give the counts as bins, or make the change with {}."
)


def data_term_of(
    scan: Scan,
    operator: Operator | None = None,
    likelihood: Likelihood | None = None,
    device: str | torch.device = "cpu",
    dtype: torch.dtype = torch.float32,
    *,
    allow_for_pixels: bool = False,
    revision: int = LATEST,
    summed: Summed = lambda values: values,
) -> LocalData:
    """Φ, made of copies of the components. None takes the default."""
    operator, likelihood = operator or Radon(), with_scatter_of(scan, likelihood or Poisson())
    parts = Parts(operator, likelihood, device, dtype, allow_for_pixels, revision)
    is_list = scan.sensitivity is not None
    is_whole = summed(np.ones(1))[0] == 1
    if parts.likelihood.background_sd:
        if not summed(np.array([np.any(scan.background)], float))[0]:
            raise InputError(
                "likelihood.background_sd is set, but the scan has no background to scale. "
                "Give data.background or data.delayeds."
            )
        if is_list and scan.background_total is None:
            raise InputError(
                "likelihood.background_sd needs the background's sum over all lines, which a "
                "list's own values do not tell. Store background and background_total in the "
                "event file."
            )
    data = _of_a_list(scan, parts, is_whole) if is_list else _of_bins(scan, parts)
    check_coverage(data.model, summed, of_events=is_list)
    if isinstance(data, ListModeData):
        data.fix_constant(summed)
    return data


def _of_bins(scan: Scan, parts: Parts) -> LocalData:
    is_fused = type(parts.operator) is Radon and parts.likelihood.has_linear_background
    if is_fused and isinstance(scan.geometry, ObliqueSinograms):
        return ObliqueData(scan, parts)
    return BinnedData(scan, parts)


def _of_a_list(scan: Scan, parts: Parts, is_whole: bool) -> LocalData:
    """The list-mode likelihood where that is exact, and else the events in the scanner's bins."""
    plain = parts._replace(operator=Radon(), likelihood=Poisson())
    of_operator: bool | None = True
    if type(parts.operator) is not Radon:
        of_operator = holds_for(scan, plain._replace(operator=parts.operator), with_lines=False)
    own = of_operator is None or not of_operator and scan.sample is None
    if own:
        warnings.warn(_AS_GIVEN, InputWarning, stacklevel=3)
    likelihood = plain._replace(likelihood=parts.likelihood)
    if (of_operator or own) and (
        parts.likelihood.is_plain
        or not parts.likelihood.additive_terms
        and holds_for(scan, likelihood, with_lines=False)
    ):
        return ListModeData(scan, parts, own=own)

    lines = all_lines(scan)
    sums_up = parts.likelihood.is_plain or holds_for(scan, likelihood, with_lines=True)
    if of_operator and sums_up:
        if lines is None:
            raise InputError(_NO_LINES)
        return ListModeData(scan, parts, lines)
    if not own and is_whole and lines is not None and lines.is_complete:
        return HistogrammedData(scan, parts, lines)
    if sums_up:
        raise InputError(_NEEDS_BINS.format("operator", "an ImageTransform or data.factors"))
    raise InputError(_NEEDS_BINS.format("likelihood", "an AdditiveTerm"))
