"""Additive terms: expected counts that do not come from the image."""

import torch
from torch import Tensor

from torchpet.model.component import Component
from torchpet.scan import Scan


class AdditiveTerm(Component):
    """Counts that add to a scan's background, such as randoms or scatter that it leaves out.

    Give instances to a likelihood as its ``additive`` terms. A subclass writes ``forward``, and
    may keep an :class:`Unknown`. Each block of a scan's bins has its own copy of the term. For a
    list, one more copy is set up on a sample of all the scanner's lines, which gives its total.
    """

    def setup(self, scan: Scan) -> None:
        """``scan.geometry`` has the lines of this copy's bins. An override calls this first."""
        self.grid = scan.grid

    def forward(self) -> Tensor:
        """The expected counts, as ``(chain, *bins)`` or anything that broadcasts to it.

        Where the time of flight is not binned, they are counts per mm of it.
        """
        raise NotImplementedError


class LinearTerm(AdditiveTerm):
    """Σ amplitude · basis, for a few fixed arrays. Oblique sinograms keep their fused pass with it.

    A subclass writes ``bases_for`` and ``amplitudes``, and leaves ``forward`` as it is.
    """

    bases: Tensor

    def setup(self, scan: Scan) -> None:
        super().setup(scan)
        self.register_buffer("bases", self.bases_for(scan), persistent=False)

    def bases_for(self, scan: Scan) -> Tensor:
        """The expected counts at an amplitude of 1, as ``(basis, *bins)``, for this copy's bins."""
        raise NotImplementedError

    def amplitudes(self) -> Tensor:
        """As ``(chain, basis)``, or with one row for all chains."""
        raise NotImplementedError

    def forward(self) -> Tensor:
        return torch.tensordot(self.amplitudes(), self.bases, 1)
