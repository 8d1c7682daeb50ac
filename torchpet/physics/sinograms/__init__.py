"""Fully 3-D sinograms of a cylindrical scanner, in segments of ring differences."""
