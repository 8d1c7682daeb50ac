"""Checks of the fit that are each aimed at one error, and the misfit's size. See docs/fit.md."""

from torchpet.selection.misfit.checks import fit_checks
from torchpet.selection.misfit.size import MisfitSums, misfit_size

__all__ = ["MisfitSums", "fit_checks", "misfit_size"]
