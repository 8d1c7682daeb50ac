"""Ordered-subsets expectation maximisation (Hudson and Larkin, 1994).

For each subset k of the bins in turn, u ← u Aₖᵀ(factors y / θ) / Aₖᵀ factors. Here u is the image,
Aₖ the projection to the subset's bins, y their counts and θ the counts that u leads us to expect.
"""

import contextlib
import itertools
import math
import warnings
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchpet.errors import InputError, InputWarning, integer
from torchpet.model.data_term import DataTerm
from torchpet.scan import Scan

MakeTerm = Callable[[Scan], DataTerm]

_USUAL_SUBSETS = 8
#: An update sets a pixel to 0 for good if none of the subset's counts cross it. Where this many
#: are expected to, the chance of that is exp(-10).
_FEWEST_CROSSINGS = 10
_ROUNDING = 1e-3  # relative: an operator that cannot be split is off by far more


def number_of_subsets(scan: Scan, wanted: int | None) -> int:
    """The number that was asked for, once it is checked, or else one that suits the scan."""
    # A line crosses about one row's length of pixels.
    crossings = scan.total_prompts() * max(scan.grid.shape[-2:]) / math.prod(scan.grid.shape)
    supported = max(int(crossings / _FEWEST_CROSSINGS), 1)
    if wanted is None:
        return min(_USUAL_SUBSETS, scan.max_subsets, supported)
    wanted = integer("subsets", wanted, least=1)
    if wanted > scan.max_subsets:
        raise InputError(
            f"subsets is {wanted:,}, but the scan has only {scan.max_subsets:,} "
            f"{scan.geometry.subset_unit}. Use fewer."
        )
    if wanted > supported:
        warnings.warn(
            f"With {wanted:,} subsets, only about {crossings / wanted:.2g} counts of each cross a "
            f"pixel, and OSEM sets a pixel that none cross to 0. Use at most {supported:,}.",
            InputWarning,
            stacklevel=4,
        )
    return wanted


def osem_image(scan: Scan, make: MakeTerm, iterations: int, subsets: int) -> Tensor:
    """The image after so many iterations."""
    return next(itertools.islice(osem_images(scan, make, subsets), iterations - 1, None))


def osem_images(scan: Scan, make: MakeTerm, subsets: int) -> Iterator[Tensor]:
    """The image after each iteration from a flat one, as a batch of one, without end.

    ``make`` gives the data term of a scan or a subset.

    A pixel that no line of a subset crosses keeps its value in that subset's update, and a subset
    with no counts from the image is passed over. A pixel that no line at all crosses is zero.
    """
    whole = make(scan)
    sensitivity = whole.sensitivity()
    image = (sensitivity > 0) * (whole.total_counts() / sensitivity.sum())
    terms = [whole] if subsets == 1 else _subset_terms(scan, make, subsets, whole, image)
    del whole
    sensitivities = [term.sensitivity() for term in terms]
    while True:
        for term, own in zip(terms, sensitivities, strict=True):
            emitted = image * term.back_projected_ratio(image)
            if emitted.any():
                image = torch.where(own > 0, emitted / own, image)
        yield image


def _subset_terms(
    scan: Scan, make: MakeTerm, subsets: int, whole: DataTerm, image: Tensor
) -> list[DataTerm]:
    """The data terms of the subsets that have counts.

    An operator that takes its bins from the scan projects only a subset's. One with fixed bins,
    such as a system matrix, fails on a subset or gives other sums than for the whole scan. It
    projects all bins for each subset, with the others masked: the same image, but more slowly.
    """

    def terms(masked: bool) -> list[DataTerm]:
        made, refusals = [], []
        for k in range(subsets):
            subset = scan.subset(k, subsets, masked=masked)
            try:
                made.append(make(subset))
            except InputError as error:  # as for a subset with no counts on the image
                refusals.append(error)
        if not made:
            raise InputError(f"This model cannot be cut into subsets; use one. {refusals[0]}")
        return made

    with warnings.catch_warnings(action="ignore", category=InputWarning):  # ``whole`` gave them
        with contextlib.suppress(InputError, RuntimeError, ValueError, IndexError, AssertionError):
            cut = terms(masked=False)
            if _sum_to(whole, cut, image, are_all=len(cut) == subsets):
                return cut
        return terms(masked=True)


def _sum_to(whole: DataTerm, parts: list[DataTerm], image: Tensor, are_all: bool) -> bool:
    """A subset that is left out for having no counts adds to the sensitivity alone."""

    def agree(sum_of: Callable[[DataTerm], Tensor]) -> bool:
        wanted = sum_of(whole)
        return bool((wanted - sum(map(sum_of, parts))).norm() <= _ROUNDING * wanted.norm())

    ratios_agree = agree(lambda term: term.back_projected_ratio(image))
    return ratios_agree and (not are_all or agree(lambda term: term.sensitivity()))
