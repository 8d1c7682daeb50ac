"""Checks of the fit that are each aimed at one error of the model. See docs/fit.md."""

from torchpet.selection.misfit.checks import fit_checks

__all__ = ["fit_checks"]
