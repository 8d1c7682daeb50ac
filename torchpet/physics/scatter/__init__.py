"""Estimating a scan's scatter by single-scatter simulation, as ``docs/scatter.md`` describes.

``compton`` has the cross-section and the energy window, ``body`` the coarse images, and ``pooling``
the scan as a few coarse lines. ``simulation`` makes the bases, and ``estimate`` alternates it with
a quick reconstruction.
"""
