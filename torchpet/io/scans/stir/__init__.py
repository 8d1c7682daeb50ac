"""STIR's sinograms: rebinned to planes, or in full 3-D."""
