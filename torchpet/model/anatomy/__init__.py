"""Anatomy in the model: outlines, their error, and an MR or CT image."""

from torchpet.model.anatomy.anatomy import Anatomy

__all__ = ["Anatomy"]
